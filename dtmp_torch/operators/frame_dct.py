"""The operator of a camera that measures each frame with a new pattern."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dtmp_torch import _checks
from dtmp_torch._fusion import fusable
from dtmp_torch._tensors import assemble, pieces
from dtmp_torch.operators import dct, patterns
from dtmp_torch.operators.sensing import Sensing


class FrameDCT:
    """Measure frame t as `y_t = P_t DCT2(s_t * x_t)`, with random signs `s_t` and a random choice of rows `P_t`.

    The rows are orthonormal. The operator holds no tensors: it works on the device and in the dtype of its input.

    Args:
        shape: (H, W) of a frame.
        rate: measurements per pixel, in (0, 1].
        seed: with the frame's number, it fixes the pattern on every device and in every release.

    >>> op = FrameDCT((24, 32), rate=0.25)
    >>> op.A(torch.ones(5, 24, 32)).shape
    torch.Size([5, 192])
    """

    def __init__(self, shape: Sequence[int], rate: float = 0.1, seed: int = 0) -> None:
        self.shape = _checks.sizes("shape", shape, "H, W")
        self.m = patterns.measurement_count(self.shape[0] * self.shape[1], rate)
        self.rate = float(rate)
        self.seed = _checks.integer("seed", seed, 0, patterns.LARGEST_SEED)

    def __repr__(self) -> str:
        return f"FrameDCT({self.shape}, rate={self.rate}, seed={self.seed})"

    def A(self, x: Tensor, start: int = 0) -> Tensor:
        """Measure frames (T, H, W) as (T, m), or one frame (H, W) as (m,). The first frame has number `start`."""
        if _checks.finite("x", x).shape[-2:] != self.shape:
            raise ValueError(f"x has shape {tuple(x.shape)}, but {self} measures frames of {self.shape}")
        if x.ndim == 2:
            return self.A(x[None], start)[0]
        runs = pieces(x.shape[-3], x.numel() // x.shape[-3], x.device)
        return assemble(lambda run: self._piece(start, run, x).forward(x[..., run, :, :]), runs, -2)

    def A_adjoint(self, y: Tensor, start: int = 0) -> Tensor:
        """Apply the transpose of `A` to (T, m), giving (T, H, W), or to (m,), giving (H, W)."""
        if _checks.finite("y", y).shape[-1:] != (self.m,):
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} takes {self.m} measurements a frame")
        if y.ndim == 1:
            return self.A_adjoint(y[None], start)[0]
        runs = _runs(self, y.shape[-2], y)
        return assemble(lambda run: self._piece(start, run, y).adjoint(y[..., run, :]), runs, -3)

    def _piece(self, start: int | Tensor, run: slice, like: Tensor) -> "DrawnDCT":
        if not isinstance(start, Tensor):  # a stream counts in a tensor, so that one graph serves all its frames
            _checks.integer("start", start, 0, patterns.LAST_FRAME + 1 - run.stop)
        frames = start + torch.arange(run.start, run.stop, device=like.device)
        return DrawnDCT.draw(self.seed, frames, self.shape, self.m, like.dtype)

    def _check_clip(self, y: Tensor) -> None:
        if y.ndim < 2 or y.shape[-1] != self.m:
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} gives (frames, {self.m})")

    def _bind(self, y: Tensor, start: int | Tensor) -> tuple[Tensor, Sensing]:
        """Draw, once, the patterns of the frames that gave `y`."""
        self._check_clip(y)
        runs = _runs(self, y.shape[-2], y)
        parts = [self._piece(start, run, y) for run in runs]
        return y, parts[0] if len(parts) == 1 else _Pieces(runs, parts, self.m)


def _runs(op: FrameDCT, frames: int, y: Tensor) -> list[slice]:
    return pieces(frames, y.shape[:-2].numel() * op.shape[0] * op.shape[1], y.device)


@fusable
def _drawn(
    seed: int, frames: Tensor, shape: tuple[int, ...], count: int, dtype: torch.dtype
) -> tuple[Tensor, dct.Taps]:
    height, width = shape
    signs, rows = patterns.draw(seed, frames, height * width, count, dtype)
    # A clip's patterns are kept for the whole solve, so they are kept small.
    signs = signs.reshape(-1, height, width)
    return signs.to(torch.int8) if len(signs) > 1 else signs, dct.taps(rows, height, width, dtype)


class DrawnDCT(Sensing):
    """The patterns of a few frames, ready to apply."""

    def __init__(self, signs: Tensor, taps: dct.Taps) -> None:
        super().__init__(tuple(signs.shape), len(signs), taps.weight.shape[-1])
        self.signs, self.taps = signs, taps

    @classmethod
    def draw(cls, seed: int, frames: Tensor, shape: tuple[int, ...], count: int, dtype: torch.dtype) -> "DrawnDCT":
        """Draw the patterns of the frames numbered `frames`."""
        return cls(*_drawn(seed, frames, shape, count, dtype))

    def forward(self, x: Tensor) -> Tensor:
        return dct.sample(x * self.signs, self.taps)

    def adjoint(self, y: Tensor) -> Tensor:
        return dct.spread(y, self.taps, *self.shape[-2:]) * self.signs

    def adjoint_onto(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.addcmul(x, dct.spread(y, self.taps, *self.shape[-2:]), self.signs)


class _Pieces(Sensing):
    """A long clip, measured a few frames at a time."""

    def __init__(self, runs: list[slice], parts: Sequence[Sensing], count: int) -> None:
        super().__init__((runs[-1].stop, *parts[0].shape[1:]), runs[-1].stop, count)
        self.runs = runs
        self.parts = {run.start: part for run, part in zip(runs, parts, strict=True)}

    def forward(self, x: Tensor) -> Tensor:
        return assemble(lambda run: self.parts[run.start].forward(x[..., run, :, :]), self.runs, -2)

    def adjoint(self, y: Tensor) -> Tensor:
        return assemble(lambda run: self.parts[run.start].adjoint(y[..., run, :]), self.runs, -3)

    def adjoint_onto(self, x: Tensor, y: Tensor) -> Tensor:
        return assemble(
            lambda run: self.parts[run.start].adjoint_onto(x[..., run, :, :], y[..., run, :]), self.runs, -3
        )
