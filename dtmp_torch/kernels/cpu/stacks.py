"""The bindings to src/match.cpp and src/stacks.cpp."""

import torch
from torch import Tensor

from dtmp_torch.kernels.cpu.calling import run


def _references(shape: torch.Size, stride: int, group: int) -> tuple[int, ...]:
    if min(shape[-2:]) < 8 or not (1 <= stride <= 8 and 1 <= group <= 32):
        raise ValueError(f"cannot stack {group} patches of 8x8 every {stride} pixels of {tuple(shape[-2:])}")
    return shape[0], *(-(-(side - 8) // stride) + 1 for side in shape[-2:]), group


def match(guide: Tensor, stride: int, group: int, likeness: float) -> Tensor:
    count, height, width = guide.shape
    out = _references(guide.shape, stride, group)
    return run("match", count, height, width, stride, group, likeness, (guide, guide.shape), out)[0]


def filtered(
    noisy: Tensor, pilot: Tensor | None, matches: Tensor, stride: int, level: float, lines: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    count, channels, height, width = shape = noisy.shape
    group, tables = matches.shape[-1], zip(lines, ((8, 8), (8, 8), (8,)), strict=True)
    inputs = (matches, _references(shape, stride, group)), (noisy, shape), None if pilot is None else (pilot, shape)
    sizes = count, channels, height, width, stride, group
    pictures, gains = run("filter_stacks", *sizes, level, *tables, *inputs, shape, shape)
    return pictures, gains
