"""A user's own operator: any object with `A` and `A_adjoint`."""

import inspect
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import checks, random
from dtmp_torch._support.tensors import is_tracing, power
from dtmp_torch.operators.krylov import conjugate_gradients, lanczos
from dtmp_torch.operators.sensing import GeneralSensing, Sensing

_KRYLOV_STEPS = 24  # products with A Aᵀ for one solve; ample for a condition number of 30


class Foreign:
    """Finds out what an operator is like by trying it."""

    def __init__(self, op: Any) -> None:
        if not (callable(getattr(op, "A", None)) and callable(getattr(op, "A_adjoint", None))):
            hint = "; wrap a matrix as DenseOperator(matrix, shape)" if hasattr(op, "shape") else ""
            raise TypeError(f"op must have the methods A and A_adjoint, got a {type(op).__name__}{hint}")
        self.op, self.name = op, type(op).__name__
        self.numbered = inspect.isroutine(op.A) and "start" in inspect.signature(op.A).parameters

    def bind(self, y: Tensor, start: int) -> tuple[Tensor, Sensing]:
        sensing = _Tried(self, y, {"start": start} if self.numbered else {})
        return y.reshape(sensing.groups, -1) / sensing.scale, sensing


class _Tried(GeneralSensing):
    def __init__(self, foreign: Foreign, y: Tensor, keywords: dict[str, int]) -> None:
        self.foreign, self.keywords, self.y_shape = foreign, keywords, y.shape
        self.scale = y.new_ones(())
        with torch.no_grad():
            probe = random.normal(0, random.Purpose.PROBE, (1, *y.shape), y)[0]
            back = self._first_adjoint(probe)
            framewise = y.ndim > 1 and len(y) == len(back) and self._keeps_frames_apart(probe)
            groups = len(back) if framewise else 1
            super().__init__(tuple(back.shape), groups, y.numel() // groups, framewise and self._repeats(probe))
            checks.number(f"the rate of {foreign.name}", self.rate, 0, 1, above=True)
            self._dot_test(probe, back)
            flat = probe.reshape(groups, -1)
            self.scale = (back.square().sum() / probe.square().sum()).sqrt()
            tolerance = 1e3 * torch.finfo(y.dtype).eps ** 2
            self.orthonormal = not is_tracing() and bool(power(self._gram(flat) - flat).mean() < tolerance)
            if not self.orthonormal:
                self.spectrum, self.density = lanczos(self._gram, flat, min(_KRYLOV_STEPS, flat.shape[-1]))

    def _call(self, method: str, argument: Tensor) -> Tensor:
        return getattr(self.foreign.op, method)(argument, **self.keywords)

    def _first_adjoint(self, probe: Tensor) -> Tensor:
        try:
            back = self._call("A_adjoint", probe)
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"{self.foreign.name}.A_adjoint refused y of shape {tuple(probe.shape)}: {error}"
            ) from error
        if checks.finite(f"the result of {self.foreign.name}.A_adjoint", back).ndim != 3:
            raise ValueError(f"{self.foreign.name}.A_adjoint must return a clip (T, H, W), got {tuple(back.shape)}")
        return back

    def _keeps_frames_apart(self, probe: Tensor) -> bool:
        alone = F.pad(probe[:1].flatten(1), (0, 0, 0, len(probe) - 1)).view_as(probe)
        return is_tracing() or not bool(self._call("A_adjoint", alone)[1:].any())

    def _repeats(self, probe: Tensor) -> bool:
        if is_tracing() or len(probe) == 1:
            return not self.foreign.numbered
        back = self._call("A_adjoint", probe[:1].expand_as(probe).contiguous())
        return bool((back[1] - back[0]).norm() < 1e-3 * back[0].norm())

    def _dot_test(self, probe: Tensor, back: Tensor) -> None:
        # Random x finds a wrong pattern, and x = Aᵀy a wrong scale, however large the problem.
        noise = random.normal(1, random.Purpose.PROBE, tuple(back.shape), back)
        for x in (noise, back):
            measured = self._call("A", x)
            if not isinstance(measured, Tensor) or measured.shape != probe.shape:
                found = getattr(measured, "shape", type(measured))
                raise ValueError(f"{self.foreign.name}.A returned {found}, but y has shape {tuple(probe.shape)}")
            left, right = (measured.double() * probe).sum(), (x.double() * back).sum()
            size = left.abs() + measured.norm()
            if not is_tracing() and not bool((left - right).abs() < 1e-3 * size):
                raise ValueError(
                    f"{self.foreign.name} fails the dot test: <A x, y> = {left:.6g} but <x, A_adjoint(y)> = "
                    f"{right:.6g}. A must be linear and not zero, and A_adjoint its exact transpose"
                )

    def _gram(self, y: Tensor) -> Tensor:
        return self.forward(self.adjoint(y))

    def forward(self, x: Tensor) -> Tensor:
        return self._call("A", x.contiguous()).reshape(self.groups, -1) / self.scale

    def adjoint(self, y: Tensor) -> Tensor:
        return self._call("A_adjoint", (y / self.scale).reshape(self.y_shape))

    def solve(self, y: Tensor, ridge: Tensor) -> Tensor:
        return conjugate_gradients(lambda u: self._gram(u) + ridge * u, y, _KRYLOV_STEPS)
