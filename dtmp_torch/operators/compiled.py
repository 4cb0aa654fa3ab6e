"""The patterns of `FrameDCT` and `FrameHadamard`, drawn and applied by the CPU kernels."""

from typing import Any

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import random
from dtmp_torch.kernels.operators import Patterns, Transform
from dtmp_torch.operators.sensing import Sensing


def draw(seed: int, frames: Tensor, pixels: int, count: int, channel: int) -> Patterns:
    """What `patterns.draw` gives, with the signs left as bits."""
    return kernels.operators.draw(random.key_of(seed, random.Purpose.PATTERN, channel), frames, pixels, count)


class _Linear(torch.autograd.Function):
    """A transform or its adjoint. Each is the other's gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, transform: Transform, adjoint: bool) -> Tensor:
        ctx.transform, ctx.adjoint = transform, adjoint
        return transform.spread(x) if adjoint else transform.sample(x)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(grads[0], ctx.transform, not ctx.adjoint), None, None


class CompiledSensing(Sensing):
    """Takes float32 on the CPU."""

    def __init__(self, transform: Transform, fill: float = 1.0) -> None:
        frames, count = transform.patterns.rows.shape
        super().__init__((frames, *transform.shape), frames, count)
        self.transform, self.fill = transform, fill

    def forward(self, x: Tensor) -> Tensor:
        return _Linear.apply(x, self.transform, False) if x.requires_grad else self.transform.sample(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _Linear.apply(y, self.transform, True) if y.requires_grad else self.transform.spread(y)

    def adjoint_onto(self, x: Tensor, y: Tensor) -> Tensor:
        return x + self.adjoint(y) if x.requires_grad or y.requires_grad else self.transform.spread(y, x)
