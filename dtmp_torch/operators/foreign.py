"""A user's own operator: any object with `A` and `A_adjoint`."""

import inspect
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import checks, random
from dtmp_torch._support.tensors import is_tracing, power, wide
from dtmp_torch.operators.colour import from_rgb, to_rgb
from dtmp_torch.operators.krylov import conjugate_gradients, lanczos
from dtmp_torch.operators.sensing import STRONGEST, GeneralSensing, Sensing

_KRYLOV_STEPS = 24  # products with A Aᵀ for one solve; ample for a condition number of 30
_POWER_STEPS = 5  # to find a direction that is far stronger than the rest


class Foreign:
    """Finds out what an operator is like by trying it."""

    def __init__(self, op: Any) -> None:
        if not (callable(getattr(op, "A", None)) and callable(getattr(op, "A_adjoint", None))):
            hint = "; wrap a matrix as DenseOperator(matrix, shape)" if hasattr(op, "shape") else ""
            raise TypeError(f"op must have the methods A and A_adjoint, got a {type(op).__name__}{hint}")
        self.op, self.name = op, type(op).__name__
        is_python = inspect.isfunction(op.A) or inspect.ismethod(op.A)
        self.numbered = is_python and "start" in inspect.signature(op.A).parameters

    def bind(self, y: Tensor, start: int, present: Tensor | None = None) -> tuple[Tensor, Sensing]:
        """`present` has the shape of `y`, and is 0 where a reading is to be left out."""
        sensing = _Tried(self, y, start, present)
        return sensing.weighed(y), sensing

    def call(self, method: str, argument: Tensor, start: int) -> Tensor:
        return getattr(self.op, method)(argument, **({"start": start} if self.numbered else {}))

    def wants_axis(self, y: Tensor, start: int) -> bool:
        """Whether the readings of one step need an axis of frames before them, or are taken as they stand."""

        def taken(y: Tensor) -> bool:
            try:
                back = self.call("A_adjoint", y, start)
                return _clip_axes(back.shape) is not None and self.call("A", back, start).shape == y.shape
            except (RuntimeError, IndexError, ValueError, AssertionError, AttributeError):
                return False

        with torch.no_grad():
            return taken(y[None]) or not taken(y)


def _clip_axes(shape: torch.Size) -> tuple[int, bool] | None:
    """The frames in pictures of this shape, and whether they are in colour."""
    match tuple(shape[:-2]):
        case () if len(shape) == 2:
            return 1, False
        case (frames, 3) | (1, 3, frames):
            return frames, True
        case (frames,) | (frames, 1) | (1, frames) | (1, 1, frames):
            return frames, False
    return None


class _Tried(GeneralSensing):
    well_mixing = None

    def __init__(self, foreign: Foreign, y: Tensor, start: int, present: Tensor | None) -> None:
        self.foreign, self.start, self.y_shape, self.present = foreign, start, y.shape, present
        self.scale = y.new_ones(())
        self.strongest: Tensor | None = None  # a direction of each group's readings, scaled by how far it is cut down
        self.diagonal: Tensor | None = None  # of A Aᵀ, if it has nothing else
        with torch.no_grad():
            probe = random.normal(0, random.Purpose.PROBE, (1, *y.shape), y)[0]
            back, (frames, self.colour) = self._first_adjoint(probe)
            self.x_shape, channels = back.shape, 3 if self.colour else 1
            framewise = y.ndim > 1 and len(y) == len(back) == frames and self._keeps_frames_apart(probe)
            groups = frames if framewise else 1
            super().__init__((frames, *back.shape[-2:]), groups, 0, framewise and self._repeats(probe))
            self.rate = y.numel() / (channels * math.prod(self.shape))
            if self.rate > 1 or (self.repeats and present is not None):
                self.rate, self.well_mixing = min(self.rate, 1), False
            self._dot_test(probe, back)
            self._examine(self._flat(probe))

    def _first_adjoint(self, probe: Tensor) -> tuple[Tensor, tuple[int, bool]]:
        name = self.foreign.name
        try:
            back = self._call("A_adjoint", probe)
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"{name}.A_adjoint refused y of shape {tuple(probe.shape)}: {error}") from error
        axes = _clip_axes(checks.finite(f"the result of {name}.A_adjoint", back).shape)
        if axes is None:
            raise ValueError(f"{name}.A_adjoint must return a clip (T, H, W) or (T, C, H, W), got {tuple(back.shape)}")
        return back, axes

    def _call(self, method: str, argument: Tensor) -> Tensor:
        return self.foreign.call(method, argument, self.start)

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
            left, right = (wide(measured) * wide(probe)).sum(), (wide(x) * wide(back)).sum()
            size = left.abs() + wide(measured.norm())
            if not is_tracing() and not bool((left - right).abs() < 1e-3 * size):
                raise ValueError(
                    f"{self.foreign.name} fails the dot test: <A x, y> = {left:.6g} but <x, A_adjoint(y)> = "
                    f"{right:.6g}. A must be linear and not zero, and A_adjoint its exact transpose"
                )

    def _normalise(self, probe: Tensor) -> None:
        self.scale = self.scale * (self.adjoint(probe).square().sum() / probe.square().sum()).sqrt()

    def _examine(self, probe: Tensor) -> None:
        """Scale the rows, and find the quickest way to invert A Aᵀ."""
        self._normalise(probe)
        if not is_tracing():
            image, sums = self._gram(probe), self._gram(torch.ones_like(probe))
            tolerance = 1e3 * torch.finfo(probe.dtype).eps ** 2
            self.orthonormal = bool(power(image - probe).mean() < tolerance)
            if self.orthonormal:
                return
            if power(image - sums * probe).mean() < tolerance:
                self.diagonal = self.spectrum = sums.clamp_min(0)
                self.density, self.local = torch.full_like(sums, 1 / sums.shape[-1]), True
                return
            self._cut_down_strongest(probe, image)
        self.spectrum, self.density = lanczos(self._gram, probe, min(_KRYLOV_STEPS, probe.shape[-1]))

    def _cut_down_strongest(self, probe: Tensor, image: Tensor) -> None:
        for _ in range(_POWER_STEPS):
            direction = F.normalize(image, dim=-1)
            image = self._gram(direction)
        rest = F.normalize(probe - direction * (direction * probe).sum(-1, keepdim=True), dim=-1)
        usual = (rest * self._gram(rest)).sum(-1, keepdim=True)
        kept = (STRONGEST * usual / image.norm(dim=-1, keepdim=True)).nan_to_num(1).clamp(0, 1).sqrt()
        if probe.shape[-1] > 1 and (kept < 1).any():
            self.strongest = direction * (1 - kept).sqrt()
            self._normalise(probe)

    def _flat(self, y: Tensor) -> Tensor:
        return y.reshape(*[1] * self.colour, self.groups, -1)

    def _evened(self, y: Tensor) -> Tensor:
        cut = self.strongest
        return (y if cut is None else y - cut * (cut * y).sum(-1, keepdim=True)) / self.scale

    def weighed(self, y: Tensor) -> Tensor:
        """The user's readings as the solver has them."""
        return self._evened(self._flat(y if self.present is None else y * self.present))

    def _gram(self, y: Tensor) -> Tensor:
        return self.forward(self.adjoint(y))

    def forward(self, x: Tensor) -> Tensor:
        if self.colour:
            x = to_rgb(x).transpose(0, 1) if len(self.x_shape) == 5 else to_rgb(x)
        return self.weighed(self._call("A", x.contiguous().view(self.x_shape)))

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._evened(y).reshape(self.y_shape)
        x = self._call("A_adjoint", y if self.present is None else y * self.present)
        if not self.colour:
            return x.reshape(self.shape)
        return from_rgb(x[0].transpose(0, 1) if x.ndim == 5 else x)

    def solve(self, y: Tensor, ridge: Tensor) -> Tensor:
        if self.diagonal is not None:
            return y / (self.diagonal + ridge)
        return conjugate_gradients(lambda u: self._gram(u) + ridge * u, y, _KRYLOV_STEPS)
