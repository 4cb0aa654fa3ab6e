"""BM3D (Dabov, Foi, Katkovnik and Egiazarian): shrink stacks of similar patches together, twice."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dtmp_torch import kernels
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.modules import uses_cpu_kernels
from dtmp_torch._support.tensors import HOST, constant, pieces, readable_without_sync
from dtmp_torch.denoisers import lapped, matching
from dtmp_torch.denoisers.base import per_sample, probed
from dtmp_torch.denoisers.lapped import PATCH


class Stage(NamedTuple):
    """The settings of one of the two stages."""

    stride: int  # pixels between reference patches
    group: int  # the most patches in a stack
    likeness: float  # the largest mean squared distance within a stack, in noise variances
    # The threshold, in standard deviations of the noise. In the second stage it is the variance that the pilot is
    # weighed against, which is less than the noise's, since the pilot has lost energy.
    level: float
    wavelets: bool  # whether patches get the biorthogonal 1.5 wavelets, or the DCT


HARD = Stage(stride=3, group=16, likeness=5.0, level=2.7, wavelets=True)
WIENER = Stage(stride=4, group=32, likeness=1.0, level=0.8, wavelets=False)
# With its matches and gains held, BM3D is linear, and its divergence is about the mean gain. But both follow the noise
# too. The mean gain plus the first of these, to the power of the second, fits a probe from sigma 0.003 to 1.
_CHOSEN, _ADAPTED = 0.002, 0.71
_SMOOTHING = (3, -3, -22, 22, 128, 128, 22, -22, -3, 3)  # those wavelets' low-pass filter, over 128


def _wavelets(size: int) -> Tensor:
    """Their periodic transform down to one mean, with rows of any length."""
    impulses = torch.eye(size, dtype=torch.float64, device=HOST)
    if size == 1:
        return impulses
    smooth = torch.stack([tap * impulses.roll(4 - k, 0)[::2] for k, tap in enumerate(_SMOOTHING)]).sum(0)
    return torch.cat([_wavelets(size // 2) @ smooth, impulses[::2] - impulses[1::2]])


@constant
def _lines(wavelets: bool, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Along one axis of a patch: the analysis, the synthesis with the window in it, and the window."""
    analysis = F.normalize(_wavelets(PATCH)) if wavelets else lapped.dct_matrix(PATCH, torch.float64, HOST)
    window = torch.kaiser_window(PATCH, periodic=False, beta=2.0, dtype=torch.float64, device=HOST)
    lines = analysis, window[:, None] * torch.linalg.inv_ex(analysis).inverse, window
    return tuple(line.to(device, dtype).contiguous() for line in lines)


@constant
def _haars(group: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A Haar matrix, padded with zeros, for each size of stack."""
    haars = [torch.ones(1, 1, dtype=dtype, device=device)]
    while 2 * len(haars[-1]) <= group:
        pairs = torch.eye(len(haars[-1]), dtype=dtype, device=device)
        halves = torch.stack([pairs, -pairs], -1).flatten(1)
        haars.append(torch.cat([haars[-1].repeat_interleave(2, 1), halves]) / 2**0.5)
    return torch.stack([F.pad(haar, (0, group - len(haar), 0, group - len(haar))) for haar in haars])


def _accumulate(total: Tensor, index: Tensor, values: Tensor) -> None:
    if readable_without_sync(total):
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


def _filter_one(noisy: Tensor, pilot: Tensor | None, matches: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
    (channels, height, width), device = noisy.shape, noisy.device
    analysis, synthesis, window = (torch.kron(line, line) for line in _lines(stage.wavelets, noisy.dtype, device))
    down, across = (matching.references(n, stage.stride, device) for n in (height, width))
    own, codes = (down[:, None] * width + across).view(-1, 1), matches.flatten(0, 1).long()
    moves = (codes // matching.SIDE - matching.REACH) * width + codes % matching.SIDE - matching.REACH
    places, sizes = own + moves * (codes >= 0), ((codes >= 0).sum(1).float() + 0.5).log2().long()
    total, weights = noisy.new_zeros(height * width, channels, PATCH**2), noisy.new_zeros(height * width, 2 * channels)
    for run in pieces(len(places), 32 * stage.group, device):
        corners, haar = places[run], _haars(stage.group, noisy.dtype, device).index_select(0, sizes[run])
        spectra = haar @ (matching.patches_at(noisy, corners) @ analysis.T)
        if pilot is None:
            gain = (spectra.abs() > stage.level).to(noisy.dtype)
        else:
            energy = (haar @ (matching.patches_at(pilot, corners) @ analysis.T)).square()
            gain = energy / (energy + stage.level)
        gain = gain.flatten(-2)
        gain = torch.cat([torch.ones_like(gain[..., :1]), gain[..., 1:]], -1).view_as(spectra)  # keep the stack's mean
        weight = gain.square().sum((-2, -1)).reciprocal()[..., None]
        patches = ((haar.mT * weight[..., None]) @ (spectra * gain)) @ synthesis.T
        _accumulate(total, corners.flatten(), patches.flatten(1, 2).transpose(0, 1))
        members = (haar[:, 0] > 0).to(noisy.dtype)
        passed = gain.mean(-1).sum(-1, keepdim=True) / members.sum(-1, keepdim=True)
        _accumulate(weights, corners.flatten(), (torch.cat([weight, weight * passed]) * members).flatten(1).T)
    cover, gains = _fold(weights[..., None] * window, noisy.shape).chunk(2)
    return _fold(total, noisy.shape) / cover, gains / cover


def _filtered_on_cpu(noisy: Tensor, pilot: Tensor | None, matches: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
    lines = _lines(stage.wavelets, noisy.dtype, noisy.device)
    return kernels.stacks.filtered(noisy, pilot, matches, stage.stride, stage.level, lines)


@kernels.reference_for(_filtered_on_cpu)
def filtered(noisy: Tensor, pilot: Tensor | None, matches: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
    """One stage on pictures (B, C, H, W) with noise of unit variance: a threshold, or with a pilot Wiener's gains.

    Also gives, for each pixel, the mean gain of the stacks that cover it.
    """
    pilots = [None] * len(noisy) if pilot is None else pilot.unbind()
    each_picture = (_filter_one(*each, stage) for each in zip(noisy, pilots, matches, strict=True))
    pictures, gains = zip(*each_picture, strict=True)
    return torch.stack(pictures), torch.stack(gains)


def _denoised(x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    mean, (height, width) = x.mean((2, 3), keepdim=True), x.shape[-2:]
    colours = lapped.dct_matrix(x.shape[1], x.dtype, x.device)
    unit = (colours @ ((x - mean) / sigma).flatten(2)).view(x.shape)
    unit = lapped.pad(unit, 0, max(0, PATCH - width), 0, max(0, PATCH - height)).contiguous()
    pilot = None
    for stage in (HARD, WIENER):
        matches = matching.match((unit if pilot is None else pilot)[:, 0].detach(), *stage[:3])
        pilot, gains = filtered(unit, pilot, matches, stage)
    assert pilot is not None
    denoised = (colours.T @ pilot[..., :height, :width].flatten(2)).view(x.shape)
    return torch.addcmul(mean, sigma, denoised), (gains.mean((1, 2, 3)) + _CHOSEN).clamp_max(1) ** _ADAPTED


@uses_cpu_kernels
class BM3D(nn.Module):
    """Both stages of BM3D, for pictures of any size and any number of channels.

    Every threshold is in units of `sigma`, so it works at any scale. Channels are decorrelated by a DCT, which for
    RGB is the usual opponent transform, and share their matches.
    """

    @public
    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `x` (B, C, H, W), whose noise has standard deviation `sigma`: a float, or one per sample."""
        return _in_pieces(x, sigma)[0]

    @public
    def with_divergence(self, x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        """Also the mean derivative of an output by its own input, which follows from the gains to within a fifth."""
        if type(self).forward is not BM3D.forward:  # a subclass may do anything
            return probed(self, x, per_sample(x, sigma).flatten())
        return _in_pieces(x, sigma)


def _in_pieces(x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
    """A few pictures at a time, since their matches are several times their size."""
    levels = per_sample(x, sigma)
    parts = [_denoised(x[run], levels[run]) for run in pieces(len(x), x[0].numel(), x.device)]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
