"""Matrix-free methods for symmetric, positive maps. Each row of a batch (..., n) is its own problem."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dtmp_torch._support.tensors import is_tracing, wide

_MOST_UNROLLED = 5  # steps. Through more, a gradient can overflow, so it is that of the exact solution


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


class _Implicit(torch.autograd.Function):
    """Zero, with the derivative of a linear solve."""

    @staticmethod
    def forward(context: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        context.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        size = gradients[0].detach().abs().amax(-1, keepdim=True) + torch.finfo(gradients[0].dtype).tiny
        return context.solve(gradients[0] / size) * size, None


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], target: Tensor, steps: int, tolerance: float = 0.0
) -> Tensor:
    """Solve `apply(x) = target` from zero. Only a `tolerance` on the relative residual makes it wait for the device."""
    if steps > _MOST_UNROLLED and target.requires_grad and torch.is_grad_enabled():
        solve = functools.partial(conjugate_gradients, apply, steps=steps, tolerance=tolerance)
        with torch.no_grad():
            x = solve(target)
        return x + _Implicit.apply(target - apply(x), solve)
    info = torch.finfo(target.dtype)
    x, residual, direction = torch.zeros_like(target), target, target
    size = _dot(target, target)
    converged = size * max(tolerance, 10 * info.eps) ** 2 + info.tiny
    for _ in range(steps):
        going = size > converged
        if tolerance and not is_tracing() and not going.any():
            break
        image = apply(direction)
        step = going * size / torch.where(going, _dot(direction, image) + info.tiny, 1)
        x, residual = torch.addcmul(x, step, direction), torch.addcmul(residual, -step, image)
        size, before = _dot(residual, residual), size
        direction = torch.addcmul(residual, going * size / torch.where(going, before, 1), direction)
    return x


def lanczos(apply: Callable[[Tensor], Tensor], probe: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights (..., steps) of a quadrature for the density of the map's eigenvalues."""
    vector, previous = probe / probe.norm(dim=-1, keepdim=True), torch.zeros_like(probe)
    diagonal, beside = [], [probe.new_zeros(*probe.shape[:-1], 1)]
    for _ in range(steps):
        image = apply(vector) - beside[-1] * previous
        diagonal.append(_dot(vector, image))
        image = image - diagonal[-1] * vector
        beside.append(image.norm(dim=-1, keepdim=True))
        vector, previous = image / (beside[-1] + torch.finfo(probe.dtype).tiny), vector
    lower = torch.diag_embed(torch.cat(diagonal, -1)) + torch.diag_embed(torch.cat(beside, -1)[..., 1:-1], -1)
    nodes, vectors = torch.linalg.eigh(wide(lower))
    return nodes.clamp_min(0).to(probe), vectors[..., 0, :].square().to(probe)
