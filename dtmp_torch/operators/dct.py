"""Chosen coefficients of the orthonormal 2-D DCT-II, from one real FFT.

With the even pixels first and the odd ones reversed along both axes (Makhoul's reordering), every DCT coefficient
is the real part of a weighted sum of two entries of the picture's `rfft2`. Only those entries are touched.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import HOST, constant, readable_without_sync


class Taps(NamedTuple):
    """Where each chosen coefficient lies in the half spectrum, viewed as a flat array of real numbers."""

    where: Tensor  # (..., 4 m): the real and imaginary parts of two entries
    weight: Tensor  # (..., 4, m)
    back: Tensor  # (..., 1, m): undoes irfft2's 1/n, and its counting of most columns twice
    weight_back: Tensor | None = None  # the product of the two, where there is room to keep it


class _Axis(NamedTuple):
    cos: Tensor
    sin: Tensor


def _twiddles(size: int, dtype: torch.dtype, device: torch.device) -> _Axis:
    k = torch.arange(size, dtype=torch.float64, device=HOST)
    norm = (1 + k.clamp_max(1)).div(size).sqrt()
    angle = math.pi * k / (2 * size)
    return _Axis((norm * angle.cos()).to(device, dtype), (norm * angle.sin()).to(device, dtype))


@constant
def twiddle_table(size: int, device: torch.device) -> Tensor:
    """Their cosines and sines (size, 2), for the GPU's kernels."""
    return torch.stack(_twiddles(size, torch.float32, device), 1)


@constant
def _tables(height: int, width: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The factors of each tap that depend on the row alone, and those that depend on the column alone."""
    columns = width // 2 + 1
    k, j = torch.arange(height, device=device), torch.arange(width, device=device)
    down, across = _twiddles(height, dtype, device), _twiddles(width, dtype, device)
    mirrored = j >= columns  # read from the conjugate entry
    flip = 1 - 2 * mirrored.to(dtype)
    # In the Nyquist column the two entries are conjugates. Equal weights keep the adjoint's spectrum Hermitian,
    # which irfft2 requires.
    edge = (j == 0) | (2 * j == width)
    sine = torch.where(edge, 0, across.sin * flip)
    rows = torch.stack([k, k, -k % height, -k % height])
    row_index = 2 * columns * rows + (torch.arange(4, device=device) % 2)[:, None]
    row_cos = torch.stack([down.cos, down.sin, down.cos, -down.sin]) / 2
    row_sin = torch.stack([-down.sin, down.cos, down.sin, down.cos]) / 2
    back = torch.where(edge, 2, 1).to(dtype) * (height * width / 2)
    column_index = 2 * torch.where(mirrored, width - j, j)
    return row_index, torch.cat([row_cos, row_sin]), column_index, torch.stack([across.cos, sine, back])


@constant
def _order(height: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The reordering of a flat picture, and its inverse."""

    def along(size: int) -> tuple[Tensor, Tensor]:
        i = torch.arange(size, device=device)
        return torch.where(2 * i < size, 2 * i, 2 * (size - i) - 1), torch.where(i % 2 == 0, i // 2, size - 1 - i // 2)

    (rows, rows_back), (columns, columns_back) = along(height), along(width)
    return (rows[:, None] * width + columns).flatten(), (rows_back[:, None] * width + columns_back).flatten()


def _reorder(x: Tensor, order: Tensor) -> Tensor:
    flat = x.flatten(-2)
    return flat.gather(-1, order.expand_as(flat)).view(x.shape)


def taps(rows: Tensor, height: int, width: int, dtype: torch.dtype) -> Taps:
    """Prepare to read the coefficients whose flat indices are `rows`, of shape (..., m)."""
    row_index, row_factors, column_index, column_factors = _tables(height, width, dtype, rows.device)
    k = (rows // width)[..., None, :]
    j = rows[..., None, :].sub(k, alpha=width)

    def look_up(table: Tensor, index: Tensor) -> Tensor:
        return table.expand(*rows.shape[:-1], -1, -1).gather(-1, index.expand(*rows.shape[:-1], len(table), -1))

    index = look_up(row_index, k) + look_up(column_index[None], j)
    (row_cos, row_sin), (cos, sin, back) = look_up(row_factors, k).chunk(2, -2), look_up(column_factors, j).chunk(3, -2)
    return Taps(index.flatten(-2), torch.addcmul(row_cos * cos, row_sin, sin), back.clone() if len(rows) > 1 else back)


def sample(x: Tensor, chosen: Taps) -> Tensor:
    """The chosen DCT coefficients of pictures (..., H, W), as (..., m)."""
    height, width = x.shape[-2:]
    spectrum = torch.view_as_real(torch.fft.rfft2(_reorder(x, _order(height, width, x.device)[0]))).flatten(-3)
    entries = spectrum.gather(-1, chosen.where.long().expand(*x.shape[:-2], -1))
    return (entries.unflatten(-1, (4, -1)) * chosen.weight).sum(-2)


def spread(y: Tensor, chosen: Taps, height: int, width: int) -> Tensor:
    """The adjoint of `sample`: the pictures whose DCT is `y` where chosen and zero elsewhere."""
    weight = chosen.weight * chosen.back if chosen.weight_back is None else chosen.weight_back
    entries = (y[..., None, :] * weight).flatten(-2)
    index = chosen.where.long().expand_as(entries)
    size = height * (width // 2 + 1) * 2
    if readable_without_sync(y):
        spectrum = y.new_zeros(*y.shape[:-1], size).scatter_add_(-1, index, entries)
    else:
        # Atomic adds land in any order. Each half sends at most two terms to an entry, and two terms commute.
        spectrum = y.new_zeros(*y.shape[:-1], 2, size)
        spectrum = spectrum.scatter_add_(-1, index.unflatten(-1, (2, -1)), entries.unflatten(-1, (2, -1))).sum(-2)
    x = torch.fft.irfft2(torch.view_as_complex(spectrum.view(*y.shape[:-1], height, -1, 2)), (height, width))
    return _reorder(x, _order(height, width, y.device)[1])
