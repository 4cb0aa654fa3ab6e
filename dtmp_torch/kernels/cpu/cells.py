"""The bindings to src/cells.cpp."""

import torch
from torch import Tensor

from dtmp_torch.kernels.cpu.calling import broadcast, run

_KINDS = {"mean": 0, "max": 1, "min": 2}


def _side(size: int) -> int:
    if size not in (2, 4):
        raise ValueError(f"cells have a side of 2 or 4, got {size}")
    return size


def pool(x: Tensor, size: int = 4) -> Tensor:
    *axes, height, width = shape = x.shape
    cells = (*axes, -(-height // _side(size)), -(-width // size))
    return run("pool", shape[:-2].numel(), height, width, size, (x, shape), cells)[0]


def enlarge(cells: Tensor, shape: tuple[int, ...], size: int = 4) -> Tensor:
    *axes, rows, columns = cells.shape
    sides = min(shape[-2], rows * _side(size)), min(shape[-1], columns * size)
    sizes = cells.shape[:-2].numel(), rows, columns, size, *sides
    return run("enlarge", *sizes, (cells, cells.shape), (*axes, *sides))[0]


def squared_error(guesses: Tensor, frames: Tensor) -> Tensor:
    *axes, many, count, height, width = shape = guesses.shape
    sizes, cells = (shape[:-4].numel(), many, count, height, width), (*shape[:-2], -(-height // 4), -(-width // 4))
    return run("squared_error", *sizes, (guesses, shape), (frames, (*axes, count, height, width)), cells)[0]


def mix(first: Tensor, second: Tensor, shares: Tensor) -> Tensor:
    *axes, height, width = shape = first.shape
    cells = broadcast(shares, (*axes, -(-height // 4), -(-width // 4)))
    return run("mix", shape[:-2].numel(), height, width, (first, shape), broadcast(second, shape), cells, shape)[0]


def slide(x: Tensor, kind: str, radius: int, margin: int) -> Tensor:
    if radius < 1 or margin < 0:
        raise ValueError(f"a window needs a radius from 1 and a margin from 0, got {radius} and {margin}")
    *axes, height, width = x.shape
    out = (*axes, height + 2 * (margin - radius), width + 2 * (margin - radius))
    return run("slide", x.shape[:-2].numel(), height, width, _KINDS[kind], radius, margin, (x, x.shape), out)[0]


def weighted_sum(weights: Tensor, clip: Tensor) -> Tensor:
    *axes, frames, height, width = clip.shape
    rank = weights.shape[-4]
    cells, out = (*axes, rank, frames, -(-height // 4), -(-width // 4)), (*axes, rank, height, width)
    sizes = clip.shape[:-3].numel(), rank, frames, height, width
    return run("weighted_sum", *sizes, (weights, cells), (clip, clip.shape), out)[0]


def median(x: Tensor) -> Tensor:
    count, frames, *rest = x.shape
    return run("median", count, frames, x.shape[2:].numel(), (x, x.shape), (count, *rest))[0]


def halve_bytes(frame: Tensor) -> Tensor:
    height, width, channels = frame.shape
    out = min(channels, 3), -(-height // 2), -(-width // 2)
    return run("halve_bytes", height, width, channels, (frame.contiguous().view(torch.bool), frame.shape), out)[0]
