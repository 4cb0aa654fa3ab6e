"""The tiles of a stream's frame in which nothing has changed, and which need neither a transform nor the network.

A tile is eight patches along a row. Where it is quiet, the frame is a blend: the background, a share of the
prediction, and a share of each patch's mean that those two leave.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.tensors import constant, frame_mean, readable_without_sync
from dtmp_torch.kernels import constants as K, filters
from dtmp_torch.turbo.messages import Message

_LEAST_RATE = 0.07


class Limits(NamedTuple):
    """A patch is quiet up to these. A tile is if its own patches are, and all that touch them."""

    energy: float = 1.75  # of what the blend leaves, in noise variances
    # Of that remainder's mean, and of its likeness to the background's slopes, as when the camera shifts slightly.
    deviations: float = 3.7
    prediction: float = 0.03  # its energy, in noise variances
    kept: float = 0.5  # the share of the prediction in the blend


def limits_at(rate: float) -> Limits | None:
    """The noise is the frame's error over the rate. At a low rate it hides real changes, so no tile is skipped."""
    return Limits() if rate >= _LEAST_RATE else None


class Tiles(NamedTuple):
    """What `find` tells of each patch, as maps (..., 1, rows, columns)."""

    busy: Tensor  # 1, or 0 if it is quiet
    mean: Tensor  # what a quiet one adds to the background and the prediction
    alpha: Tensor  # (..., 1, 1, 1): the mean derivative of that by the noisy frame


def _patch_sums(x: Tensor) -> Tensor:
    """Over each patch's part of pictures (N, H, W)."""
    if not readable_without_sync(x):  # in one launch
        return F.avg_pool2d(x, 8, 4, 4, ceil_mode=True, divisor_override=1)
    rows = F.pad(x, (4, 4 + -x.shape[-1] % 4, 4, 4 + -x.shape[-2] % 4)).unflatten(1, (-1, 4)).sum(2)
    return (rows[:, 1:] + rows[:, :-1]).unfold(2, 8, 4).sum(3)


@constant
def _bounds(
    energy: float, deviations: float, prediction: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """A matrix and a bias from the seven sums of `find` to five margins, but for the squares of the first three."""
    each, bound = torch.eye(7, dtype=dtype, device=device), deviations**2
    matrix = torch.stack([0 * each[0], -bound * each[5], -bound * each[6], each[3], each[4]])
    return matrix, -64 * (bound * each[0] + energy * each[3] + prediction * each[4])[:5, None]


def find(observed: Message, background: Tensor, prediction: Tensor, limits: Limits) -> Tiles:
    """Tell the busy patches of frames (..., 1, H, W) from the quiet ones."""
    sigma, shape = observed.variance.sqrt(), observed.mean.shape
    miss = torch.sub(observed.mean - background, prediction, alpha=limits.kept)
    padded = filters.extend(background.detach(), 1)
    slopes = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    unit = torch.stack([miss, prediction, *slopes]) / sigma
    # If there is only noise, the first three sums are Gaussian, and 64 and the last two are their variances.
    sums = _patch_sums(torch.cat([unit[:1], unit[2:] * unit[:1], unit * unit]).view(-1, *shape[-2:]))
    (rows, columns), flat = sums.shape[-2:], sums.detach().view(7, -1)
    matrix, bias = _bounds(limits.energy, limits.deviations, limits.prediction, flat.dtype, flat.device)
    margins = torch.addmm(bias, matrix, flat)
    margins[:3].addcmul_(flat[:3], flat[:3])

    beside = F.pad(margins.amax(0).view(-1, rows, columns), (1, 1 + -columns % K.QUIET_TILE, 1, 1))
    worst = F.max_pool2d(beside, (3, K.QUIET_TILE + 2), (1, K.QUIET_TILE))
    tiles = worst.le(0).repeat_interleave(K.QUIET_TILE, -1)[..., :columns]
    quiet = tiles.to(miss.dtype).view(*shape[:-2], rows, columns)
    total = sums.view(7, *quiet.shape)[0] * quiet
    power = total.square().sum((-2, -1), keepdim=True) / (quiet.sum((-2, -1), keepdim=True) + 1)
    gain = torch.rsub(power.clamp_min(64).reciprocal(), 1 / 64)  # Wiener's, over a patch's pixels
    return Tiles(1 - quiet, total * (gain * sigma), gain * frame_mean(quiet))
