"""Shrinkage of the DCT of overlapping patches."""

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.modules import uses_cpu_kernels
from dtmp_torch._support.tensors import assemble_each, constant, pieces
from dtmp_torch.denoisers import lapped
from dtmp_torch.denoisers.base import KnownDivergence, per_sample

# How sharply the gain turns from 0 to 1 at the threshold. Infinity would be a hard threshold.
_SHARPNESS = 5


def smooth_threshold(ratio: Tensor) -> tuple[Tensor, Tensor]:
    """The gain for coefficients at `ratio` times their threshold, and the derivative of coefficient times gain."""
    loss = (1 + ratio.square().clamp_max(1e6) ** _SHARPNESS).reciprocal()
    gain = 1 - loss
    return gain, gain * (1 + 2 * _SHARPNESS * loss)


@constant
def _lines(stride: int) -> tuple[Tensor, ...]:
    cpu = torch.device("cpu")
    return *(line.float().contiguous() for line in lapped.lines(stride)), lapped.atoms(stride, torch.float32, cpu).share


def _shrink_on_cpu(x: Tensor, level: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    output, alpha = kernels.patches.sliding_dct(_lines(stride), stride, x, x.mean((2, 3), True), level)
    return output, alpha.mean(1)


@kernels.reference_for(_shrink_on_cpu)
def _shrink(x: Tensor, level: Tensor, stride: int) -> tuple[Tensor, ...]:
    # A patch's mean is worth keeping long before its detail is.
    favour = torch.where(torch.arange(lapped.PATCH**2, device=x.device) == 0, 2, 1)

    def part(run: slice) -> tuple[Tensor, ...]:
        mean = x[run].mean((2, 3), keepdim=True)
        coefficients = lapped.analyse(x[run] - mean, stride)
        gain, slope = smooth_threshold(coefficients * (favour / level[run, ..., None]))
        alpha = slope.mean((1, 2, 3)) @ lapped.atoms(stride, x.dtype, x.device).share
        return mean + lapped.synthesise(coefficients * gain, stride, x[run].shape), alpha

    return assemble_each(part, pieces(len(x), x[0].numel() * (4 // stride) ** 2, x.device), 0)


@uses_cpu_kernels
class SlidingDCT(KnownDivergence):
    """Keep the DCT coefficients of overlapping 8×8 patches that stand above the noise. Smooth, and quick.

    Args:
        threshold: the coefficient size, in standard deviations of the noise, that is halved.
        stride: pixels between patches: 1, 2 or 4. Halving it costs four times as much.
    """

    def __init__(self, threshold: float = 2.8, stride: int = 2) -> None:
        super().__init__()
        self.stride = checks.integer("stride", stride, 1)
        if self.stride not in (1, 2, 4):
            raise ValueError(f"stride must be 1, 2 or 4, got {stride!r}")
        self.threshold = checks.number("threshold", threshold, above=True)

    @public
    def with_divergence(self, x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        output, alpha = _shrink(x, per_sample(x, sigma) * self.threshold, self.stride)
        return output, alpha
