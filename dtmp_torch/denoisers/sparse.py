"""Denoisers for a signal whose pixels are mostly zero, and independent of one another."""

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.tensors import wide
from dtmp_torch.denoisers.base import KnownDivergence, per_sample

_KNOT = 2.0  # SURE-LET's kernels bend at this many standard deviations, and at twice as many
_RIDGE = 1e-6  # keeps the fit solvable when no pixel reaches a kernel


class SoftThreshold(KnownDivergence):
    """Move every pixel toward zero by `threshold` standard deviations of the noise."""

    def __init__(self, threshold: float = 1.5) -> None:
        super().__init__()
        self.threshold = checks.number("threshold", threshold)

    @public
    def with_divergence(self, x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        level = per_sample(x, sigma) * self.threshold
        return x - x.clamp(-level, level), (x.abs() > level).to(x.dtype).mean((1, 2, 3))


class SureLet(KnownDivergence):
    """The mix of three piecewise-linear shrinkages that minimises Stein's estimate of the error, for each sample."""

    @public
    def with_divergence(self, x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        scale = per_sample(x, sigma)
        unit = (x / scale).flatten(1)
        inner, outer = unit.clamp(-_KNOT, _KNOT), unit.clamp(-2 * _KNOT, 2 * _KNOT)
        ramp = (outer - inner) / _KNOT
        kernels = torch.stack([inner / _KNOT - ramp, ramp, unit - outer], 1)
        past_inner, past_outer = (wide((unit != bound).sum(1)) / unit.shape[1] for bound in (inner, outer))
        between = past_inner - past_outer
        slopes = torch.stack([(1 - past_inner - between) / _KNOT, between / _KNOT, past_outer], 1)
        precise = wide(kernels)
        normal = precise @ precise.mT / unit.shape[1]
        # The kernels, weighted (knot, 2 knot, 1), add up to the input, which gives their products with it.
        whole = torch.cat([slopes.new_full((1,), weight) for weight in (_KNOT, 2 * _KNOT, 1)])
        ridge = _RIDGE * torch.eye(3, dtype=torch.float64, device=normal.device)
        weights = torch.linalg.solve_ex(normal + ridge, (normal @ whole - slopes)[..., None]).result
        denoised = (weights.mT.to(x) @ kernels).view(x.shape) * scale
        return denoised, (weights[..., 0] * slopes).sum(1).to(x)
