"""Separate a whole clip at once."""

from torch import Tensor

from dtmp_torch import methods
from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.io.footage.region import Region, region_of
from dtmp_torch.operators.binding import bindable
from dtmp_torch.pipeline import clip, gaps, output, problem, trust
from dtmp_torch.priors import BandNet
from dtmp_torch.results import Callback, Result, restrict_to_region, without_blank_fits

__all__ = ["separate"]


@public
def separate(
    y: Tensor,
    op: object,
    method: methods.Choice = "fast",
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
    roi: Region | None = None,
    mask_weights: PathLike | None = None,
    fixed_camera: bool | None = None,
    video_denoiser: Denoiser | None = None,
) -> Result:
    """Recover a clip, its background, its foreground and a mask from `y = op.A(background + foreground) + noise`.

    It runs on the device and in the dtype of `y`. A keyword that is left out keeps the method's own setting.

    Args:
        y: the measurements, as `op.A` gives them.
        op: the operator that took them: one of ours, or any object with `A` and `A_adjoint`.
        method: a name, the settings from `dtmp_torch.methods` that a name stands for, or a prior of your own.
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
        roi: the region of interest, outside which nothing is foreground: a box (left, top, right, bottom), or a
            picture (H, W) or its file, in which it is white.
        mask_weights: a file from `teach_mask` or `dtmp train --network mask`, in place of the shipped weights.
        fixed_camera: the camera never pans or zooms, though it may shake.
        video_denoiser: any `denoiser(x, sigma)` of clips (B, C, T, H, W), with `sigma` (B, T), for "fast" and "best".
    """
    settings = {"rank": rank, "noise_std": noise_std, "iterations": iterations, "tolerance": tolerance}
    parts = {
        "image_denoiser": image_denoiser,
        "video_denoiser": video_denoiser,
        "prior": prior,
        "mask_threshold": mask_threshold,
        "mask_weights": mask_weights,
        "fixed_camera": fixed_camera,
    }
    chosen = methods.resolve(method, settings | parts, "offline")
    start, callback = checks.integer("start", start, 0), checks.function("callback", callback)
    present, own, lost, kept = gaps.drop_empty_frames(y, problem.match_channels(bindable(op), y), lost)
    linear = problem.prepare_clip(chosen, present, own, start, lost)
    trust.tell_findings(linear)
    region = None if roi is None else region_of(roi, linear.sensing.shape)
    result = output.to_user_layout(clip.solve_clip(chosen, linear, callback)[1], linear)
    if not trust.check_fit(result.fit, own, present, linear, start):
        trust.check_sign(result.frames)
    if kept is not None:
        result = gaps.fill_gaps(result, kept, y.shape[-2 - linear.sensing.colour], start, chosen.mask_threshold)
    return restrict_to_region(without_blank_fits(result), region)
