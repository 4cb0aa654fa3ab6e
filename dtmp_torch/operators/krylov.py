"""Matrix-free methods for symmetric, positive maps. Each row of a batch (..., n) is its own problem."""

from collections.abc import Callable

import torch
from torch import Tensor

from dtmp_torch._support.tensors import is_tracing, wide


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], target: Tensor, steps: int, tolerance: float = 0.0
) -> Tensor:
    """Solve `apply(x) = target` from zero. Only a `tolerance` on the relative residual makes it wait for the device."""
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
