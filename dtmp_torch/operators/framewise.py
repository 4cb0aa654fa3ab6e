"""What the operators of a camera share: each frame is measured on its own, with a pattern drawn from its number."""

import abc
import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from dtmp_torch import kernels
from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.fusion import fusion_wanted
from dtmp_torch._support.tensors import assemble, pieces
from dtmp_torch.operators import patterns
from dtmp_torch.operators.colour import ColourSensing
from dtmp_torch.operators.sensing import Sensing

MOST_FRAME_PIXELS = 2**26  # 8192×8192


class Framewise(abc.ABC):
    """The operator holds no tensors: it works on the device and in the dtype of its input."""

    numbers: tuple[int, ...] | None = None  # of a clip's frames, counted from its start, if some were dropped
    least_noise_std = 0.0  # on its readings, if they come from a file in which they were rounded

    def __init__(self, shape: Sequence[int], rate: float = 0.1, seed: int = 0, *, repeat: bool = False) -> None:
        shape = checks.listed(shape)
        coloured = isinstance(shape, Sequence) and len(shape) == 3
        self.shape = checks.sizes("shape", shape, "3, H, W" if coloured else "H, W")
        if coloured and self.shape[0] != 3:
            raise ValueError(f"shape must be that of one frame, (H, W) or (3, H, W), got {self.shape}")
        pixels = math.prod(self.shape[-2:])
        checks.integer(f"the pixels in a frame of {self.shape}", pixels, 1, MOST_FRAME_PIXELS)
        self.m = patterns.measurement_count(pixels, rate)
        self.rate = float(rate)
        self.seed = checks.integer("seed", seed, 0, patterns.LARGEST_SEED)
        self.repeat = bool(repeat)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, rate={self.rate}, seed={self.seed}{', repeat=True' * self.repeat})"

    @abc.abstractmethod
    def _draw(self, frames: patterns.Frames, channel: int, dtype: torch.dtype) -> Sensing:
        """The patterns of one channel of the frames with these numbers."""

    @abc.abstractmethod
    def draw_compiled(self, frames: Tensor, channel: int) -> Sensing:
        """The same patterns, for the kernels."""

    def draw_on_gpu(self, frames: Tensor, channel: int) -> Sensing:
        """The same for Triton's kernels, where `runs_on_gpu` allows it."""
        raise NotImplementedError

    def runs_on_gpu(self, like: Tensor) -> bool:
        """Whether Triton's kernels apply this operator to such a tensor."""
        return False

    def describe(self) -> dict[str, Any]:
        settings = {"shape": self.shape, "rate": self.rate, "seed": self.seed, "repeat": self.repeat}
        return {"operator": type(self).__name__, **settings}

    def match_channels(self, clip_axes: torch.Size) -> Self:
        """This operator, or its colour form where the axes before the picture's are (T, 3)."""
        if len(self.shape) == 3 or len(clip_axes) != 2 or clip_axes[1] != 3:
            return self
        coloured = copy.copy(self)
        coloured.shape = (3, *self.shape)
        return coloured

    def only(self, numbers: Sequence[int] | None) -> Self:
        """This operator, for a clip that has only the frames with these numbers, counted from its start, or all."""
        fewer = copy.copy(self)
        fewer.numbers = None if numbers is None else tuple(numbers)
        return fewer

    @public
    def A(self, x: Tensor, start: int = 0) -> Tensor:
        """Measure frames (T, H, W) as (T, m), or one frame (H, W) as (m,). The first frame has number `start`.

        Colour (T, 3, H, W) gives (T, 3, m). Axes before T are cameras. Integers are scaled to [0, 1] by their type.
        """
        x, start = checks.pixels("x", x), checks.integer("start", start, 0)
        op = self.match_channels(x.shape[:-2])
        if x.shape[-len(op.shape) :] != op.shape:
            raise ValueError(f"x has shape {tuple(x.shape)}, but {self} measures frames of {self.shape}")
        if x.ndim == len(op.shape):
            return op.A(x[None], start)[0]
        if len(op.shape) == 3:
            return torch.stack([self._measure(plane, start, c) for c, plane in enumerate(x.unbind(-3))], -2)
        return self._measure(x, start, 0)

    @public
    def A_adjoint(self, y: Tensor, start: int = 0) -> Tensor:
        """Apply the transpose of `A`."""
        op, start = self.match_channels(checks.finite("y", y).shape[:-1]), checks.integer("start", start, 0)
        if y.ndim == len(op.shape) - 1:
            return op.A_adjoint(y[None], start)[0]
        op.check_clip(y)
        if len(op.shape) == 3:
            return torch.stack([self._spread(plane, start, c) for c, plane in enumerate(y.unbind(-2))], -3)
        return self._spread(y, start, 0)

    def _runs(self, axes: torch.Size, like: Tensor) -> list[slice]:
        if kernels.serve(like, linear=True):  # they have no temporaries to keep small
            return [slice(0, axes[-1])]
        return pieces(axes[-1], axes[:-1].numel() * self.shape[-2] * self.shape[-1], like.device)

    def _piece(self, start: int | Tensor, run: slice, channel: int, like: Tensor) -> Sensing:
        compiled = kernels.serve(like, linear=True)
        on_gpu = not compiled and self.runs_on_gpu(like)
        if self.numbers is not None:
            frames = start + torch.tensor(self.numbers[run], device=like.device)
        elif isinstance(start, Tensor):  # a compiled stream counts in a tensor, so that one graph serves all its frames
            frames = start.view(1) if run.stop == 1 else start + torch.arange(run.start, run.stop, device=like.device)
        else:
            first = run.start + checks.integer("start", start, 0, patterns.LAST_FRAME + 1 - run.stop)
            if run.stop - run.start == 1 and not (compiled or on_gpu or fusion_wanted()):
                return self._draw(patterns.OneFrame(0 if self.repeat else first, like.device), channel, like.dtype)
            frames = torch.arange(first, first + run.stop - run.start, device=like.device)
        frames = frames * 0 if self.repeat else frames
        if on_gpu:
            return self.draw_on_gpu(frames, channel)
        return self.draw_compiled(frames, channel) if compiled else self._draw(frames, channel, like.dtype)

    def _measure(self, x: Tensor, start: int, channel: int) -> Tensor:
        runs = self._runs(x.shape[:-2], x)
        return assemble(lambda run: self._piece(start, run, channel, x).forward(x[..., run, :, :]), runs, -2)

    def _spread(self, y: Tensor, start: int, channel: int) -> Tensor:
        runs = self._runs(y.shape[:-1], y)
        return assemble(lambda run: self._piece(start, run, channel, y).adjoint(y[..., run, :]), runs, -3)

    def check_clip(self, y: Tensor) -> None:
        each = (*self.shape[:-2], self.m)
        if y.ndim <= len(each) or y.shape[-len(each) :] != each:
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} gives (frames, {', '.join(map(str, each))})")

    def _channel(self, y: Tensor, start: int | Tensor, channel: int) -> Sensing:
        runs = self._runs(y.shape[:-1], y)
        parts = [self._piece(start, run, channel, y) for run in runs]
        sensing = parts[0] if len(parts) == 1 else _Pieces(runs, parts, self.m)
        sensing.repeats = self.repeat
        return sensing

    def bind(self, y: Tensor, start: int | Tensor) -> tuple[Tensor, Sensing]:
        """Draw, once, the patterns of the frames that gave `y`."""
        self.check_clip(y)
        if len(self.shape) == 2:
            return y, self._channel(y, start, 0)
        channels = [self._channel(plane, start, c) for c, plane in enumerate(y.unbind(-2))]
        return y.flatten(-2)[..., None, :, :], ColourSensing(channels, self.m)


class _Pieces(Sensing):
    """A long clip, measured a few frames at a time."""

    def __init__(self, runs: list[slice], parts: Sequence[Sensing], count: int) -> None:
        super().__init__((runs[-1].stop, *parts[0].shape[1:]), runs[-1].stop, count)
        self.runs, self.fill = runs, parts[0].fill
        self.parts = {run.start: part for run, part in zip(runs, parts, strict=True)}

    def forward(self, x: Tensor) -> Tensor:
        return assemble(lambda run: self.parts[run.start].forward(x[..., run, :, :]), self.runs, -2)

    def adjoint(self, y: Tensor) -> Tensor:
        return assemble(lambda run: self.parts[run.start].adjoint(y[..., run, :]), self.runs, -3)

    def adjoint_onto(self, x: Tensor, y: Tensor) -> Tensor:
        return assemble(
            lambda run: self.parts[run.start].adjoint_onto(x[..., run, :, :], y[..., run, :]), self.runs, -3
        )
