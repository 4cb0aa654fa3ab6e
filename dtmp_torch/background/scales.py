"""Between the frames' resolution and the mask's own.

The mask's pixels have a `side` of 2 of the frame's, since a compressed frame is hardly sharper than that. In a large
frame it is 4, 8 or more: the network sees only so far, and would take the inside of a large object for a shadow.
"""

import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.tensors import readable_without_sync
from dtmp_torch.kernels import filters

FINE = 2  # the least side. The mask's answers are brought to this one, whichever it works at
_FLAT = 1e-10


def side_for(shape: tuple[int, ...], mask_size: int) -> int:
    """The side at which the shorter edge of frames has fewer than `mask_size` of the mask's pixels."""
    return next(side for k in itertools.count() if min(shape[-2:]) < (side := FINE << k) * mask_size)


def side_of(small: Tensor, shape: tuple[int, ...]) -> int:
    """The side at which frames of a shape became these pictures."""
    return FINE << filters.halvings(shape, small.shape[-2] // 2, small.shape[-1] // 2)


def pad_to_even(small: Tensor) -> Tensor:
    """Pictures with their last row and column repeated, where that makes their sides even."""
    *axes, height, width = small.shape
    if not (height % 2 or width % 2):
        return small
    return F.pad(small.flatten(0, -3), (0, width % 2, 0, height % 2), "replicate").unflatten(0, axes)


def pooled(x: Tensor, side: int) -> Tensor:
    """The means of pictures (..., H, W) over squares of a side that is a power of two."""
    return x if side == 1 else pooled(filters.pool(x, step := min(side, filters.CELL)), side // step)


def enlarged(small: Tensor, shape: tuple[int, ...], side: int) -> Tensor:
    """The way back, to pictures of a shape."""
    if side <= filters.CELL:
        return small if side == 1 else filters.enlarge(small, shape, side)
    return filters.enlarge(enlarged(small, _coarse(shape, filters.CELL), side // filters.CELL), shape)


def _coarse(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    return tuple(-(-length // side) for length in shape[-2:])


def refined(answer: Tensor, shape: tuple[int, ...], side: int, wanted: int = FINE) -> Tensor:
    """A map from a mask that works at this side, as one at `FINE` would have it. On cells, `wanted` is their side."""
    return enlarged(answer, _coarse(shape, wanted), side // FINE)


def downscale(frames: Tensor, lead: torch.Size, side: int) -> Tensor:
    """Frames at the segmenter's resolution: (N, C, T, h, w)."""
    small = pooled(frames, side)
    if small.requires_grad:  # the mask works in units of a frame's contrast, and has no derivative where there is none
        flat = small.detach().std((-2, -1), correction=0, keepdim=True) < _FLAT
        small = small.detach() if readable_without_sync(flat) and flat.all() else small.detach().where(flat, small)
    count, small = small.shape[-3], pad_to_even(small)
    return small.view(math.prod(lead), -1, count, *small.shape[-2:])
