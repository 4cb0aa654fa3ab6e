"""Separate a whole clip at once."""

from torch import Tensor

from dtmp_torch import _solving, methods
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import Method
from dtmp_torch.operators.binding import bindable
from dtmp_torch.priors import BandNet
from dtmp_torch.results import Callback, Result


def separate(
    y: Tensor,
    op: object,
    method: str | Method = "fast",
    *,
    rank: int | None = None,
    noise_std: float | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    image_denoiser: Denoiser | None = None,
    prior: BandNet | None = None,
    callback: Callback | None = None,
    start: int = 0,
    mask_threshold: float | None = None,
    lost: Tensor | None = None,
) -> Result:
    """Recover a clip, its background, its foreground and a mask from `y = op.A(background + foreground) + noise`.

    It runs on the device and in the dtype of `y`. A keyword that is left out keeps the method's own setting.

    Args:
        y: the measurements, as `op.A` gives them.
        op: the operator that took them: one of ours, or any object with `A` and `A_adjoint`.
        method: a name, or the dataclass of settings from `dtmp_torch.methods` that a name stands for.
        rank: how many pictures the backgrounds are combined from.
        noise_std: the standard deviation of the noise on `y`; estimated when absent.
        iterations: the most iterations to run.
        tolerance: stop once an iteration lowers the residual's power by less than this share; 0 never stops early.
        image_denoiser: any `denoiser(x, sigma)`.
        prior: a `priors.BandNet` of your own, for "fast" and "best".
        callback: called with a `Progress` after each iteration.
        start: the number of the first frame, as it was given to `op.A`.
        mask_threshold: the foreground probability above which a pixel is in the mask.
        lost: True where a reading of `y` is missing. Its value there is ignored, and may be NaN.
    """
    settings = {"rank": rank, "noise_std": noise_std, "iterations": iterations, "tolerance": tolerance}
    chosen = methods._resolve(
        method,
        settings | {"image_denoiser": image_denoiser, "prior": prior, "mask_threshold": mask_threshold},
        "offline",
    )
    linear = _solving.clip_step(chosen, y, _solving.suited(bindable(op), y), start, lost)
    return _solving.presented(_solving.solve_clip(chosen, linear, callback)[1], linear)
