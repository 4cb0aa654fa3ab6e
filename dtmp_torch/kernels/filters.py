"""Window filters, and coarse maps with one value for each square cell of pixels: the references of cpu/cells.py."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.tensors import frame_runs, readable_without_sync
from dtmp_torch.kernels.choice import reference_for
from dtmp_torch.kernels.cpu import cells as compiled

CELL = 4


def halvings(shape: tuple[int, ...], rows: int, columns: int) -> int:
    """How often pictures of a shape must be halved to have so many cells. It is 0 if no number will do."""
    counts = ([-(-length // (CELL << k)) for length in shape[-2:]] for k in range(max(shape[-2:]).bit_length()))
    return next((k for k, count in enumerate(counts) if count == [rows, columns]), 0)


@reference_for(compiled.pool)
def pool(x: Tensor, size: int = CELL) -> Tensor:
    """Average pictures (..., H, W) over cells."""
    if readable_without_sync(x) and size == 2 and x.shape[-2] % 2 == x.shape[-1] % 2 == 0:  # beats torch's pooling
        rows = x[..., ::2, :] + x[..., 1::2, :]
        return (rows[..., ::2] + rows[..., 1::2]) / 4
    cells = F.avg_pool2d(x.reshape(-1, 1, *x.shape[-2:]), size, ceil_mode=True)
    return cells.view(*x.shape[:-2], *cells.shape[-2:])


@reference_for(compiled.halve_bytes)
def halve_bytes(frame: Tensor) -> Tensor:
    """Average the first three channels of bytes (H, W, C) over cells of 2×2, as (C, h, w) in [0, 1]."""
    return pool(frame[..., :3].permute(2, 0, 1).float() / 255, 2)


def repeat(cells: Tensor, shape: tuple[int, ...], size: int = CELL) -> Tensor:
    """Give every pixel of a picture of `shape` the value of its cell."""
    rows, columns = cells.shape[-2:]
    spread = cells[..., :, None, :, None].expand(*cells.shape[:-1], size, columns, size)
    pixels = spread.reshape(*cells.shape[:-2], rows * size, columns * size)
    return pixels[..., : shape[-2], : shape[-1]]


@reference_for(compiled.enlarge)
def enlarge(cells: Tensor, shape: tuple[int, ...], size: int = CELL) -> Tensor:
    """Interpolate between the cells' centres, for every pixel of a picture of `shape`."""
    pixels = F.interpolate(cells.reshape(-1, 1, *cells.shape[-2:]), scale_factor=size, mode="bilinear")
    return pixels.view(*cells.shape[:-2], *pixels.shape[-2:])[..., : shape[-2], : shape[-1]]


@reference_for(compiled.squared_error)
def squared_error(guesses: Tensor, frames: Tensor) -> Tensor:
    """Its mean on cells, for k guesses (..., k, T, H, W) at frames (..., T, H, W)."""
    return pool((guesses - frames.unsqueeze(-4)).square())


@reference_for(compiled.mix)
def mix(first: Tensor, second: Tensor, shares: Tensor) -> Tensor:
    """Go from the first pictures toward the second, by shares on cells."""
    return first.lerp(second, enlarge(shares, first.shape))


@reference_for(compiled.weighted_sum)
def weighted_sum(weights: Tensor, clip: Tensor) -> Tensor:
    """Sum a clip (..., T, H, W) over time, once for each of the k sets of weights (..., k, T, rows, columns)."""
    runs = frame_runs(clip, weights.shape[-4])
    parts = ((repeat(weights[..., run, :, :], clip.shape) * clip[..., None, run, :, :]).sum(-3) for run in runs)
    return functools.reduce(torch.add, parts)


@reference_for(compiled.median)
def median(x: Tensor) -> Tensor:
    """The median of (N, T, ...) over T. Of two middle values, it is the lower."""
    # On CUDA, `median` along an axis raises under deterministic algorithms.
    return x.topk((x.shape[1] + 1) // 2, 1, largest=False, sorted=False).values.amax(1)


def extend(x: Tensor, margin: int) -> Tensor:
    """Repeat the edges of pictures (..., H, W) outward."""
    padded = F.pad(x.reshape(-1, *x.shape[-2:]), [margin] * 4, "replicate")
    return padded.view(*x.shape[:-2], *padded.shape[-2:])


@reference_for(compiled.slide)
def slide(x: Tensor, kind: str, radius: int, margin: int) -> Tensor:
    """The "mean", "max" or "min" over the square windows that lie within `extend(x, margin)`."""
    side, padded = 2 * radius + 1, kind == "max" and margin <= radius and not readable_without_sync(x)
    x = extend(x, margin) if margin and not padded else x
    if not readable_without_sync(x):  # in as few launches as can be
        planes = x.reshape(-1, 1, *x.shape[-2:])
        if kind == "mean":
            planes = F.avg_pool2d(planes, side, 1)
        else:
            planes = (
                F.max_pool2d(planes, side, 1, margin * padded) if kind == "max" else -F.max_pool2d(-planes, side, 1)
            )
        return planes.view(*x.shape[:-2], *planes.shape[-2:])
    combine = torch.add if kind == "mean" else torch.maximum if kind == "max" else torch.minimum
    for dim in (-2, -1):  # on a CPU, shifted slices beat torch's pooling several times over
        x = functools.reduce(combine, [x.narrow(dim, shift, x.shape[dim] - 2 * radius) for shift in range(side)])
    return x / side**2 if kind == "mean" else x


def blur(x: Tensor, radius: int = 1) -> Tensor:
    """The mean of pictures (..., H, W) over a square of side `2 * radius + 1`."""
    return slide(x, "mean", radius, radius)


def dilate(x: Tensor, radius: int = 1) -> Tensor:
    """The maximum of pictures (..., H, W) over a square of side `2 * radius + 1`."""
    return slide(x, "max", radius, radius)


def close(x: Tensor, radius: int) -> Tensor:
    """Fill the dips in pictures (..., H, W) that are no wider than `2 * radius`."""
    return slide(slide(x, "max", radius, 2 * radius), "min", radius, 0)
