"""The patterns of `FrameDCT` and `FrameHadamard`, drawn and applied by the CPU kernels."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import random
from dtmp_torch.kernels.cpu.operators import Patterns, Transform
from dtmp_torch.operators.sensing import Sensing


def draw(seed: int, frames: Tensor, pixels: int, count: int, channel: int) -> Patterns:
    """What `patterns.draw` gives, with the signs left as bits."""
    return kernels.operators.draw(random.key_of(seed, random.Purpose.PATTERN, channel), frames, pixels, count)


class _Linear(torch.autograd.Function):
    """An operator or its adjoint. Each is the other's gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, sensing: "CompiledSensing", adjoint: bool) -> Tensor:
        ctx.sensing, ctx.adjoint, ctx.shape = sensing, adjoint, x.shape
        return sensing.transform.spread(x) if adjoint else sensing.transform.sample(x)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        if kernels.serve(grads[0], linear=True):
            return _Linear.apply(grads[0], ctx.sensing, not ctx.adjoint), None, None
        # Batched gradients support what autograd does with them, and not every operation of the reference.
        recording, reference = torch.is_grad_enabled(), ctx.sensing.reference()
        with torch.enable_grad():
            x = torch.zeros(ctx.shape, dtype=torch.float32, device="cpu", requires_grad=True)
            output = reference.adjoint(x) if ctx.adjoint else reference.forward(x)
        return torch.autograd.grad(output, x, grads[0], create_graph=recording)[0], None, None


class CompiledSensing(Sensing):
    """Runs on the kernels. For a tensor that they cannot take, such as a batched gradient, it draws its `reference`."""

    def __init__(self, transform: Transform, reference: Callable[[], Sensing], fill: float = 1.0) -> None:
        frames, count = transform.patterns.rows.shape
        super().__init__((frames, *transform.shape), frames, count)
        self.transform, self.reference, self.fill = transform, reference, fill

    def forward(self, x: Tensor) -> Tensor:
        if not kernels.serve(x, linear=True):
            return self.reference().forward(x)
        return _Linear.apply(x, self, False) if x.requires_grad else self.transform.sample(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if not kernels.serve(y, linear=True):
            return self.reference().adjoint(y)
        return _Linear.apply(y, self, True) if y.requires_grad else self.transform.spread(y)

    def adjoint_onto(self, x: Tensor, y: Tensor) -> Tensor:
        return self.transform.spread(y, x) if kernels.serve(x, y) else x + self.adjoint(y)
