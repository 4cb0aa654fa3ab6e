"""BM3D (Dabov, Foi, Katkovnik and Egiazarian): shrink stacks of similar patches together, twice."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dtmp_torch._support.doors import public
from dtmp_torch._support.tensors import can_ask, constant
from dtmp_torch.denoisers import lapped, matching
from dtmp_torch.denoisers.base import per_sample
from dtmp_torch.denoisers.lapped import PATCH


class _Stage(NamedTuple):
    stride: int  # pixels between reference patches
    group: int  # the most patches in a stack
    likeness: float  # the largest mean squared distance within a stack, in noise variances


_HARD = _Stage(stride=3, group=16, likeness=5.0)
_WIENER = _Stage(stride=4, group=32, likeness=1.0)
_THRESHOLD = 2.85  # of the first stage, in standard deviations of the noise
_WIENER_NOISE = 0.8  # the pilot has lost energy, so the second stage weighs it against less noise than there is


@constant
def _transforms(group: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The DCT of a patch, the aggregation window, and a Haar matrix, padded with zeros, for each size of stack."""
    basis = lapped.dct_matrix(PATCH, dtype, device)
    window = torch.kaiser_window(PATCH, periodic=False, beta=2.0, dtype=dtype, device=device)
    haars = [torch.ones(1, 1, dtype=dtype, device=device)]
    while 2 * len(haars[-1]) <= group:
        pairs = torch.eye(len(haars[-1]), dtype=dtype, device=device)
        halves = torch.stack([pairs, -pairs], -1).flatten(1)
        haars.append(torch.cat([haars[-1].repeat_interleave(2, 1), halves]) / 2**0.5)
    padded = torch.stack([F.pad(haar, (0, group - len(haar), 0, group - len(haar))) for haar in haars])
    patch = (basis[:, None, :, None] * basis[None, :, None, :]).reshape(PATCH**2, -1)
    return patch, (window[:, None] * window).flatten(), padded


def _accumulate(total: Tensor, index: Tensor, values: Tensor) -> None:
    if can_ask(total):
        total.index_add_(0, index, values)
    else:  # atomic adds would land in any order, and the result would vary from run to run
        total.index_put_((index,), values, accumulate=True)


def _fold(table: Tensor, shape: torch.Size) -> Tensor:
    """Add up patches (H·W, C, 64), one row for each pixel at which a patch starts, into pictures (C, H, W)."""
    height, width = shape[-2:]
    rows = table.view(height, width, -1, PATCH, PATCH)
    wide = rows.new_zeros(height + PATCH, width, rows.shape[2], PATCH)
    for i in range(PATCH):
        wide[i : i + height] += rows[:, :, :, i]
    whole = rows.new_zeros(height, width + PATCH, rows.shape[2])
    for j in range(PATCH):
        whole[:, j : j + width] += wide[:height, :, :, j]
    return whole[:, :width].permute(2, 0, 1)


def _filter(noisy: Tensor, pilot: Tensor, stage: _Stage, wiener: bool) -> Tensor:
    """One stage on one picture (C, H, W) with noise of unit variance. Patches are matched on the pilot."""
    channels = len(noisy)
    total, weights = noisy.new_zeros(noisy[0].numel(), channels, PATCH**2), noisy.new_zeros(noisy[0].numel(), channels)
    for corners, distance in matching.match(pilot[0].detach(), stage.stride, stage.group):
        patch, window, haars = _transforms(corners.shape[1], noisy.dtype, noisy.device)
        alike = (distance < stage.likeness).sum(1).clamp_min(1)
        haar = haars.index_select(0, (alike + 0.5).log2().long())
        spectra = haar @ (matching.patches_at(noisy, corners) @ patch.T)
        if wiener:
            energy = (haar @ (matching.patches_at(pilot, corners) @ patch.T)).square()
            gain = energy / (energy + _WIENER_NOISE)
        else:
            gain = (spectra.abs() > _THRESHOLD).to(noisy.dtype)
        gain = gain.flatten(-2)
        gain = torch.cat([torch.ones_like(gain[..., :1]), gain[..., 1:]], -1).view_as(spectra)  # keep the stack's mean
        weight = gain.square().sum((-2, -1)).reciprocal()[..., None]
        filtered = ((haar.mT * weight[..., None]) @ (spectra * gain)) @ (patch * window)
        _accumulate(total, corners.flatten(), filtered.flatten(1, 2).transpose(0, 1))
        _accumulate(weights, corners.flatten(), (weight * (haar[:, 0] > 0)).flatten(1).T)
    return _fold(total, noisy.shape) / _fold(weights[..., None] * window, noisy.shape)


class BM3D(nn.Module):
    """Both stages of BM3D, for pictures of any size and any number of channels.

    Every threshold is in units of `sigma`, so it works at any scale. Channels are decorrelated by a DCT, which for
    RGB is the usual opponent transform, and share their matches.
    """

    @public
    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `x` (B, C, H, W), whose noise has standard deviation `sigma`: a float, or one per sample."""
        scale, mean = per_sample(x, sigma), x.mean((2, 3), keepdim=True)
        height, width = x.shape[-2:]
        colours = lapped.dct_matrix(x.shape[1], x.dtype, x.device)
        unit = torch.einsum("kc,bchw->bkhw", colours, (x - mean) / scale)
        unit = lapped.pad(unit, 0, max(0, PATCH - width), 0, max(0, PATCH - height)).contiguous()
        denoised = []
        for noisy in unit.unbind():
            basic = _filter(noisy, noisy, _HARD, wiener=False).contiguous()
            denoised.append(_filter(noisy, basic, _WIENER, wiener=True)[:, :height, :width])
        return mean + scale * torch.einsum("kc,bkhw->bchw", colours, torch.stack(denoised))
