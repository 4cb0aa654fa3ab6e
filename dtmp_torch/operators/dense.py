"""An operator given as a matrix."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dtmp_torch._support import checks, private
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.memory import require_memory
from dtmp_torch._support.tensors import is_tracing, wide
from dtmp_torch.operators.sensing import STRONGEST, GeneralSensing, Sensing


class DenseOperator:
    """Measure with any real matrix, Gaussian for instance. Pixels are in row-major order.

    Args:
        matrix: (m, T·H·W) for a whole clip, (T, m, H·W) with one matrix for each frame, or (m, H·W) with the same
            matrix for every frame.
        shape: (T, H, W) in the first case, and (H, W) in the others.
    """

    @public
    def __init__(self, matrix: Tensor, shape: Sequence[int]) -> None:
        matrix = checks.real(matrix)
        shape = checks.listed(shape)
        self._whole = isinstance(shape, Sequence) and len(shape) == 3
        self.shape = checks.sizes("shape", shape, "T, H, W" if self._whole else "H, W")
        pixels = math.prod(self.shape)
        if checks.floating("matrix", matrix).ndim not in (2, 3 - self._whole) or matrix.shape[-1] != pixels:
            raise ValueError(
                f"the matrix has shape {tuple(matrix.shape)}, but shape {self.shape} needs {pixels} columns"
            )
        self.m = matrix.shape[-2]
        self.rate = checks.number("rate (the matrix's rows over its columns)", self.m / pixels, 0, 1, above=True)
        working = 3 * matrix.numel() * matrix.element_size() + 32 * matrix.shape[:-1].numel() * self.m
        what = f"solving with a dense matrix of shape {tuple(matrix.shape)}"
        require_memory(working, what, "it is too large: use FrameDCT, or an object with A and A_adjoint", matrix.device)
        self.matrix = checks.finite("matrix", matrix)
        self._factored: tuple[Tensor, object, tuple[Tensor, Tensor, Tensor]] | None = None

    def __repr__(self) -> str:
        return f"DenseOperator(<{'x'.join(map(str, self.matrix.shape))} matrix>, {self.shape})"

    def _run(self, per_frame: Tensor, start: int, count: int) -> Tensor:
        if self.matrix.ndim == 2:
            return per_frame
        if (start := checks.integer("start", start, 0)) + count > len(per_frame):
            raise ValueError(
                f"{self} has matrices for {len(per_frame)} frames, but frame {start + count - 1} needs one"
            )
        return per_frame[start : start + count]

    @public
    def A(self, x: Tensor, start: int = 0) -> Tensor:
        """Measure clips (..., T, H, W), as (..., m) or (..., T, m). The first frame has number `start`."""
        x = checks.pixels("x", x)
        if x.shape[-len(self.shape) :] != self.shape:
            raise ValueError(f"x has shape {tuple(x.shape)}, but {self} measures {self.shape}")
        flat = x.flatten(-len(self.shape))
        count = flat.shape[-2] if flat.ndim > 1 else 1
        return _times(torch.atleast_2d(flat), self._run(self.matrix, start, count).to(x).mT).view(*flat.shape[:-1], -1)

    @public
    def A_adjoint(self, y: Tensor, start: int = 0) -> Tensor:
        """Apply the transpose of `A`."""
        if checks.finite("y", y).shape[-1:] != (self.m,):
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} takes {self.m} measurements")
        rows = torch.atleast_2d(y)
        return _times(rows, self._run(self.matrix, start, rows.shape[-2]).to(y)).view(*y.shape[:-1], *self.shape)

    def _factor(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A change of basis for `y` that makes the rows orthogonal, the rows in it, and their squared norms."""
        key = like.dtype, like.device, private.version_of(self.matrix), torch.is_inference_mode_enabled()
        known = None if self.matrix.requires_grad else self._factored
        if known is not None and known[0] is self.matrix and known[1] == key:
            return known[2]
        matrix = self.matrix.to(like)
        strength, vectors = torch.linalg.eigh(wide((matrix @ matrix.mT).detach()))
        if not is_tracing() and not bool((strength[..., self.m // 2] > 1e-7 * strength[..., -1] / self.m).all()):
            raise ValueError(f"half or more of the rows of {self} are zero or repeat other rows")
        kept = strength.clamp_min(0).minimum(STRONGEST * strength[..., self.m // 2, None])
        basis = (vectors * (kept / strength.maximum(kept).clamp_min(1e-300)).sqrt()[..., None, :]).to(like)
        factors = basis, basis.mT @ matrix, kept.to(like)
        self._factored = None if is_tracing() or self.matrix.requires_grad else (self.matrix, key, factors)
        return factors

    def bind(self, y: Tensor, start: int) -> tuple[Tensor, Sensing]:
        if y.ndim < 2 - self._whole or y.shape[-1] != self.m:
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} gives {self.m} measurements at a time")
        y = y.unsqueeze(-2) if self._whole else y
        basis, rows, strength = (self._run(factor, start, y.shape[-2]) for factor in self._factor(y))
        shape = self.shape if self._whole else (y.shape[-2], *self.shape)
        sensing = _Orthogonal(shape, y.shape[-2], rows, strength, repeats=rows.ndim == 2 and not self._whole)
        return _times(y, basis) / sensing.scale, sensing


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (..., G, a) by one matrix (a, b), or each by its own (G, a, b)."""
    return vectors @ matrices if matrices.ndim == 2 else (vectors[..., None, :] @ matrices)[..., 0, :]


class _Orthogonal(GeneralSensing):
    """Rows that are orthogonal, though not of one length."""

    well_mixing = None

    def __init__(self, shape: tuple[int, ...], groups: int, rows: Tensor, strength: Tensor, repeats: bool) -> None:
        super().__init__(shape, groups, rows.shape[-2], repeats)
        self.rows, self.scale = rows, strength.mean().sqrt()
        self.coupling = None
        if rows.requires_grad:  # the rows are orthogonal only for this matrix: zeros carry the derivative of that
            gram = rows @ rows.mT
            change = gram - gram.detach()
            strength = strength + change.diagonal(0, -2, -1)
            self.scale = strength.mean().sqrt()
            self.coupling = (change - change.diagonal(0, -2, -1).diag_embed()) / self.scale**2
        self.spectrum, self.density = strength / self.scale**2, torch.full_like(strength, 1 / rows.shape[-2])

    def forward(self, x: Tensor) -> Tensor:
        return _times(x.reshape(*x.shape[:-3], self.groups, -1), self.rows.mT) / self.scale

    def adjoint(self, y: Tensor) -> Tensor:
        return _times(y / self.scale, self.rows).view(*y.shape[:-2], *self.shape)

    def solve(self, y: Tensor, ridge: Tensor) -> Tensor:
        solved = y / (self.spectrum + ridge)
        return solved if self.coupling is None else solved - _times(solved, self.coupling) / (self.spectrum + ridge)
