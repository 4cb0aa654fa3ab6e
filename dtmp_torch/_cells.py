"""Coarse maps over a frame: one value for each square cell of pixels."""

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

CELL = 4


def pool(x: Tensor, size: int = CELL) -> Tensor:
    """Average pictures (..., H, W) over cells."""
    if size == 2 and x.shape[-2] % 2 == x.shape[-1] % 2 == 0:  # faster than torch's pooling
        rows = x[..., ::2, :] + x[..., 1::2, :]
        return (rows[..., ::2] + rows[..., 1::2]) / 4
    cells = F.avg_pool2d(x.reshape(-1, 1, *x.shape[-2:]), size, ceil_mode=True)
    return cells.view(*x.shape[:-2], *cells.shape[-2:])


def repeat(cells: Tensor, shape: tuple[int, ...], size: int = CELL) -> Tensor:
    """Give every pixel of a picture of `shape` the value of its cell."""
    rows, columns = cells.shape[-2:]
    wide = torch.stack([cells] * size, -1).view(*cells.shape[:-2], rows, 1, columns * size)
    pixels = wide.expand(*cells.shape[:-1], size, -1).reshape(*cells.shape[:-2], rows * size, -1)
    return pixels[..., : shape[-2], : shape[-1]]


def enlarge(cells: Tensor, shape: tuple[int, ...], size: int = CELL) -> Tensor:
    """Interpolate between the cells' centres, for every pixel of a picture of `shape`."""
    pixels = F.interpolate(cells.reshape(-1, 1, *cells.shape[-2:]), scale_factor=size, mode="bilinear")
    return pixels.view(*cells.shape[:-2], *pixels.shape[-2:])[..., : shape[-2], : shape[-1]]


def _slide(x: Tensor, radius: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Combine over square windows that lie within `x`. Shifted slices beat torch's pooling several times over."""
    for dim in (-2, -1):
        size = x.shape[dim] - 2 * radius
        x = functools.reduce(combine, [x.narrow(dim, shift, size) for shift in range(2 * radius + 1)])
    return x


def extend(x: Tensor, margin: int) -> Tensor:
    """Repeat the edges of pictures (..., H, W) outward."""
    padded = F.pad(x.reshape(-1, *x.shape[-2:]), [margin] * 4, "replicate")
    return padded.view(*x.shape[:-2], *padded.shape[-2:])


def blur(x: Tensor, radius: int = 1) -> Tensor:
    """The mean of pictures (..., H, W) over a square of side `2 * radius + 1`."""
    return _slide(extend(x, radius), radius, torch.add) / (2 * radius + 1) ** 2


def dilate(x: Tensor, radius: int = 1) -> Tensor:
    """The maximum of pictures (..., H, W) over a square of side `2 * radius + 1`."""
    return _slide(extend(x, radius), radius, torch.maximum)


def close(x: Tensor, radius: int) -> Tensor:
    """Fill the dips in pictures (..., H, W) that are no wider than `2 * radius`."""
    return _slide(_slide(extend(x, 2 * radius), radius, torch.maximum), radius, torch.minimum)
