"""The background of a stream, at full resolution. The mask says where it learns, and how fast.

The solver's background is to predict the next frame, so it takes in whatever stands still. What that hides of the empty
scene is kept beside it: their sum is what users see, and it is given back when the object leaves.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import random
from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.background.low_rank import LowRank
from dtmp_torch.denoisers import base
from dtmp_torch.kernels import constants as K, filters


class Background(NamedTuple):
    """What a stream knows of its background."""

    basis: Tensor  # (..., rank, H, W)
    gains: Tensor  # (..., 1, rank): those of the last frame
    weight: Tensor  # (..., 1, rows, columns): how far each cell of the last frame was background
    grain: Tensor  # (..., 1, 1, 1): the variance of the noise learnt since the basis was last denoised
    hidden: Tensor  # (..., 1, H, W): the empty scene less the first basis image


def from_clip(model: LowRank, rank: int) -> Background:
    """Go on from the background of a clip. Where that has too low a rank, add slopes of light across the picture."""
    basis, gains = model.basis, model.gains[..., -1:, :]
    missing = rank - basis.shape[-3]
    if missing > 0:
        k = torch.arange(missing, device=basis.device)[:, None, None]
        down, across = (torch.linspace(0, math.pi, n, dtype=basis.dtype, device=basis.device) for n in basis.shape[-2:])
        waves = torch.where(k % 2 == 0, across, down[:, None]).mul(k // 2 + 1).cos()
        basis, gains = torch.cat([basis, basis[..., :1, :, :] * waves], -3), F.pad(gains, (0, missing))
    grain, hidden = torch.zeros_like(basis[..., :1, :1, :1]), torch.zeros_like(basis[..., :1, :, :])
    return Background(basis, gains, model.weight[..., -1:, :, :], grain, hidden)


def _with_first(basis: Tensor, first: Tensor) -> Tensor:
    return first if basis.shape[-3] == 1 else torch.cat([first, basis[..., 1:, :, :]], -3)


def _example() -> tuple[Tensor, ...]:
    """Three cameras of an odd size, with random pictures and rates."""
    basis, hidden, frame, noisy, background, *maps = random.example(8, 3, 1, 37, 50)
    clear, rate, settle = (x[..., ::4, ::4] for x in maps)
    gains, grain, variance = (x[..., :1, :1].exp() for x in maps)
    rates = clear.sigmoid(), (rate - 3).sigmoid(), settle.tanh()
    return basis, gains[..., 0], grain, hidden, frame, noisy, variance, background, *rates


@kernels.reference_for(
    kernels.scene.update_background,
    gpu=kernels.OnTriton(
        "the background", kernels.gpu.stream.update_background, _example, lambda basis, *_: basis.shape[-3] == 1
    ),
)
def update(
    basis: Tensor,
    gains: Tensor,
    grain: Tensor,
    hidden: Tensor,
    frame: Tensor,
    noisy: Tensor,
    variance: Tensor,
    background: Tensor,
    clear: Tensor,
    rate: Tensor,
    settle: Tensor,
) -> tuple[Tensor, ...]:
    """Learn from a frame at its `UpdateRates`. Gives the fields of the `Background`, and the frame minus it.

    Only the first basis image learns. The others have small gains, and would grow into whatever passes by.
    """

    def raw(rate: Tensor) -> Tensor:  # at a high rate, raw noise would swamp the background
        return torch.rsub(rate, K.RAW_SHARE, alpha=2 * K.RAW_SHARE).relu()

    typical = frame_mean(rate)
    rate = rate.maximum(clear * typical)  # where most is new, so is what happens to look as before
    most = typical.clamp_max(K.MAX_FOLD / 4)  # nothing of a glitch, which the mask holds back
    fold = gains[..., :1, None].clamp(torch.rsub(most, 1, alpha=4), torch.rsub(most, 1, alpha=-4))
    fold = fold.maximum(K.MIN_GAIN * gains[..., :1, None].abs())  # a huge gain would magnify what is learnt
    first, gain = basis[..., :1, :, :] * fold, gains[..., :1, None] / fold
    light = gain.clamp(K.MIN_GAIN, 1 / K.MIN_GAIN)
    share, settle = filters.enlarge(rate, frame.shape), filters.enlarge(settle, frame.shape)
    change = frame - background
    step = torch.addcmul(change, raw(share), noisy - frame).addcmul(gain - light, first) * (share / light)
    grain = torch.addcmul(((1 - typical) * fold).square() * grain, (typical * raw(typical) / light).square(), variance)
    gains = gain[..., 0] if gains.shape[-1] == 1 else torch.cat([gain[..., 0], gains[..., 1:]], -1)
    hidden = torch.addcmul(hidden, hidden, share, value=-1) * fold
    moved = settle * torch.where(settle > 0, change / light, -hidden)
    step = step + moved
    change = torch.addcmul(change, gain, step, value=-1)
    return _with_first(basis, first + step), gains, clear + K.COVERED_WEIGHT, grain, hidden - moved, change


def uncover(background: Tensor, gains: Tensor, hidden: Tensor) -> Tensor:
    """The empty scene, from the solver's background for a frame and those fields of the `Background`."""
    return torch.addcmul(background, gains[..., :1, None], hidden)


def clamp_gains(gains: Tensor) -> Tensor:
    """Gains that still hold once the basis has learnt. Against a black basis, the first could be of any size."""
    return torch.cat([gains[..., :1].clamp(-1 / K.MIN_GAIN, 1 / K.MIN_GAIN), gains[..., 1:]], -1)


def denoise(known: Background, denoiser: base.Denoiser) -> Background:
    """Denoise the first basis image of what noise it has learnt since the last time."""
    first, sigma = known.basis[..., :1, :, :], known.grain.sqrt().flatten()
    first = base.denoise(denoiser, first.reshape(-1, 1, *first.shape[-2:]), sigma).view(first.shape)
    return known._replace(basis=_with_first(known.basis, first), grain=torch.zeros_like(known.grain))
