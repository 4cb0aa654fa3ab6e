"""The spectrum of a small Gram matrix, with a gradient that stays finite."""

from typing import Any

import torch
from torch import Tensor

from dtmp_torch._support.tensors import wide

# Eigenvalues closer than this share of the largest count as equal.
RESOLUTION = 1e-10


def inverse_gaps(values: Tensor) -> Tensor:
    """`1 / (values[j] - values[i])` at [i, j], falling smoothly to 0 where the two meet."""
    top = values[..., :1, None].clamp_min(1e-100)
    gap = (values[..., None, :] - values[..., :, None]) / top
    return gap / (gap.square() + RESOLUTION**2) / top


class _Eigen(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gram: Tensor) -> tuple[Tensor, Tensor]:
        # LAPACK raises on NaN. Passing it on instead lets the solver name the denoiser that made it.
        vectors, values, _ = torch.linalg.svd(gram.nan_to_num(0, 0, 0))
        vectors = vectors * torch.where(vectors.sum(-2, keepdim=True) < 0, -1, 1)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        inner = inverse_gaps(values) * (vectors.mT @ grads[1]) + torch.diag_embed(grads[0])
        gradient: Tensor = vectors @ inner @ vectors.mT
        return (gradient + gradient.mT) / 2


def spectrum(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Falling eigenvalues (..., k) and eigenvectors (..., k, k) of positive semi-definite matrices, in float64."""
    if gram.shape[-1] == 1:
        return wide(gram[..., 0]), torch.ones_like(wide(gram))
    values, vectors = _Eigen.apply(wide(gram))
    return values, vectors
