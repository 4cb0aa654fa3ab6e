"""A DCT of overlapping, windowed 8×8 patches, and its inverse."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
import torch_dct
from torch import Tensor

from dtmp_torch._support.products import convolve
from dtmp_torch._support.tensors import HOST, constant

PATCH = 8
# A sine window squared sums to a constant. A quarter of that goes to analysis, where a flatter window keeps an
# edge in fewer coefficients, and the rest to synthesis, where a steeper one hides the seams.
_ANALYSIS_POWER = 0.5


@constant
def dct_matrix(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The orthonormal DCT-II, one basis vector a row."""
    basis: Tensor = torch_dct.dct(torch.eye(size, dtype=torch.float64, device=HOST), norm="ortho")
    return basis.T.to(device, dtype)


class Atoms(NamedTuple):
    """The transform's constants for one stride."""

    analysis: Tensor  # (64 pixels, 64 coefficients); unit columns, so white noise keeps its variance
    synthesis: Tensor  # the inverse with its overlap-add, as a convolution's kernel
    share: Tensor  # (64,): how much of a pixel passes through each coefficient; sums to 1


@constant
def lines(stride: int) -> tuple[Tensor, Tensor]:
    """The analysis and the synthesis along one axis, in float64 on the CPU, with one atom a row."""
    window = torch.sin(math.pi * (torch.arange(PATCH, dtype=torch.float64, device=HOST) + 0.5) / PATCH)
    basis = dct_matrix(PATCH, torch.float64, HOST)
    forward = basis * window**_ANALYSIS_POWER
    norm = forward.norm(dim=1, keepdim=True)
    return forward / norm, basis * window ** (2 - _ANALYSIS_POWER) * norm * (2 * stride / PATCH)


@constant
def atoms(stride: int, dtype: torch.dtype, device: torch.device) -> Atoms:
    """Build the transform for a stride of 1, 2 or 4."""
    return atoms_of(*lines(stride), stride, dtype, device)


def atoms_of(forward: Tensor, back: Tensor, stride: int, dtype: torch.dtype, device: torch.device) -> Atoms:
    """The transform that has these `lines` along both axes."""
    forward, back = ((a[:, None, :, None] * a[None, :, None, :]).reshape(PATCH**2, -1) for a in (forward, back))
    laps = PATCH // stride
    kernel = back.view(-1, laps, stride, laps, stride).permute(2, 4, 0, 1, 3).flatten(0, 1).flip(2, 3)
    kernel = kernel.to(device, dtype).contiguous(memory_format=torch.channels_last)
    shares = (forward * back).sum(1) / stride**2
    return Atoms(forward.T.to(device, dtype).contiguous(), kernel, shares.to(device, dtype))


def pad(x: Tensor, left: int, right: int, top: int, bottom: int) -> Tensor:
    """Extend pictures (..., H, W) by reflection, or by repeating the edge where they are too small to reflect."""
    height, width = x.shape[-2:]
    mode = "reflect" if max(left, right) < width and max(top, bottom) < height else "replicate"
    padded = F.pad(x.reshape(-1, height, width), (left, right, top, bottom), mode)
    return padded.view(*x.shape[:-2], *padded.shape[-2:])


def analyse(x: Tensor, stride: int, own: Atoms | None = None) -> Tensor:
    """Transform pictures (..., H, W) into coefficients (..., rows, columns, 64), by `atoms` or by one's `own`."""
    height, width = x.shape[-2:]
    margin = PATCH - stride
    padded = pad(x, margin, margin + -width % stride, margin, margin + -height % stride)
    patches = padded.unfold(-2, PATCH, stride).unfold(-2, PATCH, stride)
    return patches.flatten(-2) @ (atoms(stride, x.dtype, x.device) if own is None else own).analysis


def synthesise(coefficients: Tensor, stride: int, shape: tuple[int, ...], own: Atoms | None = None) -> Tensor:
    """Invert `analyse` for pictures whose last two sizes are those of `shape`."""
    kernel = (atoms(stride, coefficients.dtype, coefficients.device) if own is None else own).synthesis
    cells = convolve(coefficients.reshape(-1, *coefficients.shape[-3:]).permute(0, 3, 1, 2), kernel)
    rows, columns = cells.shape[-2:]
    pixels = cells.permute(0, 2, 3, 1).unflatten(-1, (stride, stride)).transpose(2, 3)
    return pixels.reshape(*coefficients.shape[:-3], rows * stride, columns * stride)[..., : shape[-2], : shape[-1]]
