"""The background of a stream, at full resolution. The mask says where it learns, and how fast."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.kernels import filters
from dtmp_torch.scene.low_rank import LowRank, denoise_basis

# The kernel has these numbers too.
# The background learns from the denoised frame plus this share of what the denoiser took away. Without it,
# detail too faint to pass the shrinkage would never be learnt; with all of it, so would much noise.
_RAW_SHARE = 0.6
_FOLD = 0.1  # the most by which one frame's light is folded into the basis, so that the gain keeps near 1
_LEAST_LIGHT = 0.25  # a gain under this, or above its inverse, is not believed: the frame or the basis is black
FAINT_WEIGHT = 1e-3  # of a covered cell in the fit of the light, so that there is a fit when all are covered


class Background(NamedTuple):
    """What a stream knows of its background."""

    basis: Tensor  # (..., rank, H, W)
    gains: Tensor  # (..., 1, rank): those of the last frame
    weight: Tensor  # (..., 1, rows, columns): how far each cell of the last frame was background
    grain: Tensor  # (..., 1, 1, 1): the variance of the noise learnt since the basis was last denoised


def opened(model: LowRank, rank: int) -> Background:
    """Go on from the background of a clip. Where that has too low a rank, add slopes of light across the picture."""
    basis, gains = model.basis, model.gains[..., -1:, :]
    missing = rank - basis.shape[-3]
    if missing > 0:
        k = torch.arange(missing, device=basis.device)[:, None, None]
        down, across = (torch.linspace(0, math.pi, n, dtype=basis.dtype, device=basis.device) for n in basis.shape[-2:])
        waves = torch.where(k % 2 == 0, across, down[:, None]).mul(k // 2 + 1).cos()
        basis, gains = torch.cat([basis, basis[..., :1, :, :] * waves], -3), F.pad(gains, (0, missing))
    return Background(basis, gains, model.weight[..., -1:, :, :], torch.zeros_like(basis[..., :1, :1, :1]))


def _with_first(basis: Tensor, first: Tensor) -> Tensor:
    return first if basis.shape[-3] == 1 else torch.cat([first, basis[..., 1:, :, :]], -3)


@kernels.twin_of(kernels.scene.follow)
def followed(
    basis: Tensor,
    gains: Tensor,
    grain: Tensor,
    frame: Tensor,
    noisy: Tensor,
    variance: Tensor,
    background: Tensor,
    clear: Tensor,
    rate: Tensor,
) -> tuple[Tensor, ...]:
    """Go toward a frame as a `Sighting` says. Gives the fields of the `Background`, and the frame less that.

    Only the first basis image learns. The others have small gains, and would grow into whatever passes by.
    """

    def raw(rate: Tensor) -> Tensor:  # at a high rate, raw noise would swamp the background
        return torch.rsub(rate, _RAW_SHARE, alpha=2 * _RAW_SHARE).relu()

    typical = frame_mean(rate)
    rate = rate.maximum(clear * typical)  # where most is new, so is what happens to look as before
    most = typical.clamp_max(_FOLD / 4)  # nothing of a glitch, which the mask holds back
    fold = gains[..., :1, None].clamp(torch.rsub(most, 1, alpha=4), torch.rsub(most, 1, alpha=-4))
    first, gain = basis[..., :1, :, :] * fold, gains[..., :1, None] / fold
    light, share, change = (
        gain.clamp(_LEAST_LIGHT, 1 / _LEAST_LIGHT),
        filters.enlarge(rate, frame.shape),
        frame - background,
    )
    step = torch.addcmul(change, raw(share), noisy - frame).addcmul(gain - light, first) * (share / light)
    grain = torch.addcmul(((1 - typical) * fold).square() * grain, (typical * raw(typical) / light).square(), variance)
    gains = gain[..., 0] if gains.shape[-1] == 1 else torch.cat([gain[..., 0], gains[..., 1:]], -1)
    return (
        _with_first(basis, first + step),
        gains,
        clear + FAINT_WEIGHT,
        grain,
        torch.addcmul(change, gain, step, value=-1),
    )


def believed(gains: Tensor) -> Tensor:
    """Gains that still hold once the basis has learnt. Against a black basis, the first could be of any size."""
    return torch.cat([gains[..., :1].clamp(-1 / _LEAST_LIGHT, 1 / _LEAST_LIGHT), gains[..., 1:]], -1)


def polish(known: Background, denoiser: Denoiser) -> Background:
    """Denoise the first basis image of what noise it has learnt since the last time."""
    first, _ = denoise_basis(known.basis[..., :1, :, :], known.grain[..., 0, 0].sqrt(), denoiser)
    return known._replace(basis=_with_first(known.basis, first), grain=torch.zeros_like(known.grain))
