"""Snapshot video cameras, which sum several frames behind changing patterns."""

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.tensors import is_tracing
from dtmp_torch.operators.sensing import GeneralSensing, Sensing


class CodedExposure:
    """Measure each B frames as one snapshot: their sum, each frame times its pattern.

    Args:
        masks: (B, H, W), binary or grey. Every snapshot is taken with the same ones.

    >>> CodedExposure(torch.ones(4, 24, 32)).A(torch.ones(12, 24, 32)).shape
    torch.Size([3, 24, 32])
    """

    @public
    def __init__(self, masks: Tensor) -> None:
        self.masks = masks = checks.finite("masks", checks.real(masks))
        count, height, width = checks.sizes("the shape of masks", masks.shape, "B, H, W")
        if not is_tracing() and not masks.any():
            raise ValueError("the masks are all zero, and let no light through")
        self.shape, self.rate = (height, width), 1 / count

    def __repr__(self) -> str:
        return f"CodedExposure(<{'x'.join(map(str, self.masks.shape))} masks>)"

    @public
    def A(self, x: Tensor) -> Tensor:
        """Measure frames (S·B, H, W) as snapshots (S, H, W). Integers are scaled to [0, 1] by their type."""
        x, count = checks.pixels("x", x), len(self.masks)
        if x.shape[1:] != self.shape or len(x) % count:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but {self} takes frames of {self.shape}, {count} at a time"
            )
        return _expose(x, self.masks.to(x))

    @public
    def A_adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose of `A`."""
        return _spread(self._snapshots(checks.finite("y", y)), self.masks.to(y))

    def _snapshots(self, y: Tensor) -> Tensor:
        if y.ndim > 3 or y.shape[-2:] != self.shape:
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} gives snapshots of {self.shape}")
        return y.reshape(-1, *self.shape)

    def bind(self, y: Tensor, start: int) -> tuple[Tensor, Sensing]:
        sensing = _Exposed(self.masks.to(y), len(self._snapshots(y)))
        return y.reshape(1, -1) / sensing.scale, sensing


def _expose(x: Tensor, masks: Tensor) -> Tensor:
    return (x.reshape(-1, *masks.shape) * masks).sum(1)


def _spread(y: Tensor, masks: Tensor) -> Tensor:
    return (y.reshape(-1, 1, *masks.shape[1:]) * masks).flatten(0, 1)


class _Exposed(GeneralSensing):
    """No two readings share a pixel, so A Aᵀ is diagonal."""

    well_mixing, local = False, True

    def __init__(self, masks: Tensor, shots: int) -> None:
        light = masks.square().sum(0).flatten()
        super().__init__((shots * len(masks), *masks.shape[1:]), 1, shots * len(light))
        self.scale, self.shots = light.mean().sqrt(), shots
        self.masks, self.spectrum = masks / self.scale, light / light.mean()
        self.density = torch.full_like(light, 1 / len(light))

    def forward(self, x: Tensor) -> Tensor:
        return _expose(x, self.masks).view(1, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return _spread(y, self.masks)

    def solve(self, y: Tensor, ridge: Tensor) -> Tensor:
        return (y.view(self.shots, -1) / (self.spectrum + ridge)).view(y.shape)
