"""The doors to src/match.cpp and src/stacks.cpp."""

import torch
from torch import Tensor

from dtmp_torch.kernels.library import fresh, given, run


def _references(shape: torch.Size, stride: int, group: int) -> tuple[int, ...]:
    if min(shape[-2:]) < 8 or not (1 <= stride <= 8 and 1 <= group <= 32):
        raise ValueError(f"cannot stack {group} patches of 8x8 every {stride} pixels of {tuple(shape[-2:])}")
    return shape[0], *(-(-(side - 8) // stride) + 1 for side in shape[-2:]), group


def match(guide: Tensor, stride: int, group: int, likeness: float) -> Tensor:
    count, height, width = guide.shape
    out = fresh(_references(guide.shape, stride, group), torch.int32)
    run("match", count, height, width, stride, group, float(likeness), given(guide, guide.shape), out)
    return out.tensor


def filtered(
    noisy: Tensor, pilot: Tensor | None, matches: Tensor, stride: int, level: float, lines: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    count, channels, height, width = shape = noisy.shape
    group, out = matches.shape[-1], (fresh(shape), fresh(shape))
    tables = [given(x, size) for x, size in zip(lines, ((8, 8), (8, 8), (8,)), strict=True)]
    stacks = given(matches, _references(shape, stride, group), torch.int32)
    pictures = given(noisy, shape), None if pilot is None else given(pilot, shape)
    run("filter_stacks", count, channels, height, width, stride, group, float(level), *tables, stacks, *pictures, *out)
    return out[0].tensor, out[1].tensor
