"""Shrinkage of undecimated Haar wavelets."""

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch.denoisers import lapped
from dtmp_torch.denoisers.base import KnownDivergence, per_sample
from dtmp_torch.denoisers.sliding_dct import smooth_threshold


def _split(x: Tensor, gap: int, dim: int) -> tuple[Tensor, Tensor]:
    low = x.lerp(x.roll(gap, dim), 0.5)
    return low, x - low


def _merge(low: Tensor, high: Tensor, gap: int, dim: int) -> Tensor:
    return (low + high).lerp((low - high).roll(-gap, dim), 0.5)


class Wavelet(KnownDivergence):
    """Keep the Haar wavelet coefficients, at every shift, that stand above the noise.

    Args:
        threshold: the coefficient size, in standard deviations of the noise, that is halved.
        levels: how many scales are shrunk.
    """

    def __init__(self, threshold: float = 2.9, levels: int = 4) -> None:
        super().__init__()
        self.threshold = checks.number("threshold", threshold, above=True)
        self.levels = checks.integer("levels", levels, 1, 8)

    @public
    def with_divergence(self, x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        level, margin = per_sample(x, sigma) * self.threshold, 2**self.levels
        inside = (..., slice(margin, -margin), slice(margin, -margin))
        low, details = lapped.pad(x, margin, margin, margin, margin), []
        alpha = x.new_full((len(x),), 4.0**-self.levels)
        for scale in range(self.levels):
            smooth, rough = _split(low, 2**scale, -2)
            low, across = _split(smooth, 2**scale, -1)
            bands = torch.stack([across, *_split(rough, 2**scale, -1)])
            gain, slope = smooth_threshold(bands * (2 ** (scale + 1) / level))
            details.append(bands * gain)
            alpha = alpha + slope[inside].mean((2, 3, 4)).sum(0) / 4 ** (scale + 1)
        for scale, (across, down, diagonal) in reversed(list(enumerate(details))):
            low = _merge(_merge(low, across, 2**scale, -1), _merge(down, diagonal, 2**scale, -1), 2**scale, -2)
        return low[inside], alpha
