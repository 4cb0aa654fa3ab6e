"""Denoisers of a matrix's singular values. A sample (C, H, W) is the matrix with one column for each of C frames."""

import math

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.tensors import wide
from dtmp_torch.denoisers.base import KnownDivergence, per_sample
from dtmp_torch.denoisers.spectral import RESOLUTION, inverse_gaps, spectrum


def gram(x: Tensor) -> Tensor:
    """The inner products (..., T, T) of frames (..., T, H, W), in float64."""
    columns = wide(x.flatten(-2))
    return columns @ columns.mT


class SpectralDenoiser(KnownDivergence):
    """Scales each singular value by a factor. Only the small Gram matrix is ever decomposed."""

    def _factors(self, energy: Tensor, sigma: Tensor, pixels: int) -> tuple[Tensor, Tensor]:
        """The factor for each squared singular value in `energy` (B, C), and its derivative by that."""
        raise NotImplementedError

    def mixing(self, products: Tensor, sigma: Tensor, pixels: int) -> tuple[Tensor, Tensor]:
        """From a Gram matrix, the matrix (B, C, C) that mixes the frames, and each frame's mean derivative (B, C)."""
        energy, vectors = spectrum(products)
        factor, slope = self._factors(energy, wide(sigma).view(-1, 1), pixels)
        # The divergence of a spectral function (Candès, Sing-Long and Trzasko), split by column. It is written with
        # divided differences of the factors, which become their slope where two values meet.
        met = (energy[:, None, :] - energy[:, :, None]).abs() <= RESOLUTION * energy[:, :1, None]
        divided = torch.where(met, slope[:, None, :], (factor[:, None, :] - factor[:, :, None]) * inverse_gaps(energy))
        freedom = pixels * factor + slope * energy + (energy[:, :, None] * divided).sum(1)
        return (vectors * factor[:, None, :]) @ vectors.mT, (vectors.square() @ freedom[..., None])[..., 0] / pixels

    @public
    def with_divergence(self, x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        sigma = per_sample(x, sigma)
        mixing, alpha = self.mixing(gram(x), sigma, x.shape[-2:].numel())
        return (mixing.to(x) @ x.flatten(-2)).view(x.shape), alpha.to(x)


class _Thresholding(SpectralDenoiser):
    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = checks.number("threshold", threshold)

    def _level(self, energy: Tensor, sigma: Tensor, pixels: int) -> Tensor:
        return sigma * (self.threshold * (math.sqrt(pixels) + math.sqrt(energy.shape[-1])))


class BestRank(_Thresholding):
    """The nearest matrix of the given rank.

    With a `threshold`, it also drops the singular values below that many times the largest of noise alone.
    """

    def __init__(self, rank: int = 2, threshold: float = 0.0) -> None:
        super().__init__(threshold)
        self.rank = checks.integer("rank", rank, 1)

    def _factors(self, energy: Tensor, sigma: Tensor, pixels: int) -> tuple[Tensor, Tensor]:
        leading = torch.arange(energy.shape[-1], device=energy.device) < self.rank
        kept = leading & (energy >= self._level(energy, sigma, pixels).square())
        return kept.to(energy.dtype), torch.zeros_like(energy)


class SoftSVT(_Thresholding):
    """Lower every singular value by `threshold` times the largest that noise alone would have."""

    def __init__(self, threshold: float = 1.0) -> None:
        super().__init__(threshold)

    def _factors(self, energy: Tensor, sigma: Tensor, pixels: int) -> tuple[Tensor, Tensor]:
        level = self._level(energy, sigma, pixels)
        floored = energy.maximum(level.square()).clamp_min(1e-300)
        loss = level * floored.rsqrt()
        return 1 - loss, torch.where(energy > level.square(), loss / (2 * floored), 0)


class HardSVT(_Thresholding):
    """Keep the singular values above `threshold` times the largest that noise alone would have."""

    def __init__(self, threshold: float = 1.3) -> None:
        super().__init__(threshold)

    def _factors(self, energy: Tensor, sigma: Tensor, pixels: int) -> tuple[Tensor, Tensor]:
        return (energy > self._level(energy, sigma, pixels).square()).to(energy.dtype), torch.zeros_like(energy)
