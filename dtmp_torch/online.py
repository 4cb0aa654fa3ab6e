"""Separate a stream frame by frame."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from dtmp_torch import _checks, _solving, masks, methods
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import Method
from dtmp_torch.operators import FrameDCT, patterns
from dtmp_torch.results import Callback, Result
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.noise import white_floor
from dtmp_torch.turbo.scene import Sighting

_NOISE_FRAMES = 64  # the time over which a stream averages its estimate of the noise


class _State(NamedTuple):
    """All that a stream remembers."""

    method: Any
    watch: masks.Watch
    sampled: Message  # the last noisy frame, which the next is compared with to estimate the noise
    noise: Tensor  # its variance; an estimate can be negative
    certainty: Tensor  # the sum of the weights behind that estimate, in units of the last frame's weight


def _last_sampled(solution: Solution) -> Message:
    mean, variance = solution.observed
    return Message(mean[..., -1:, :, :], (variance[..., -1:, :, :] - solution.noise).clamp_min(0))


class OnlineSeparator:
    """Separate frames as their measurements arrive, in constant memory.

    Each frame starts from the one before it. Gradients reach the measurements and the denoiser of the current
    call, and stop at what the stream remembers.

    Args:
        op: an operator that measures each frame on its own.
        method: a name, or the dataclass of settings from `dtmp_torch.methods` that a name stands for.
        iterations: the most iterations for one frame: the method's `frame_iterations`.
        tolerance: the method's `frame_tolerance`.
        start: the number of the first frame to come, as it was given to `op.A`.

    The other arguments are those of `separate`.
    """

    def __init__(
        self,
        op: object,
        method: str | Method = "fast",
        *,
        rank: int | None = None,
        noise_std: float | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        image_denoiser: Denoiser | None = None,
        callback: Callback | None = None,
        start: int = 0,
    ) -> None:
        if not isinstance(op, FrameDCT):
            raise TypeError(
                f"a stream needs an operator that measures each frame on its own, such as FrameDCT; got {op!r}"
            )
        settings = {"rank": rank, "noise_std": noise_std, "frame_iterations": iterations, "frame_tolerance": tolerance}
        self._op = op
        self._method = methods._resolve(method, settings | {"image_denoiser": image_denoiser})
        self._callback = callback
        self._next = _checks.integer("start", start, 0, patterns.LAST_FRAME)
        self._seen = 0
        self._state: _State | None = None

    @property
    def next_frame(self) -> int:
        """The number of the frame that the next call takes."""
        return self._next

    def warm_up(self, y: Tensor) -> Result:
        """Solve the next frames (T, m) offline, and go on from them. Whatever was learnt before is dropped."""
        linear = _solving.linear_step(y, self._op, self._next)
        _solving.check_rank(self._method, linear)
        return self._open(linear)

    def step(self, y: Tensor) -> Result:
        """Separate the next frame from its measurements (m,). If it raises, the stream is as it was."""
        if _checks.floating("y", y).shape != (self._op.m,):
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self._op} gives ({self._op.m},) for one frame")
        linear = _solving.linear_step(y[..., None, :], self._op, self._next)
        result = self._open(linear) if self._state is None else self._advance(linear, self._state)
        return result._frame(0)

    def _open(self, linear: LinearStep) -> Result:
        solution, result, spread = _solving.solve_clip(self._method, linear, self._callback)
        count = solution.frames.shape[-3]
        certainty = solution.noise.new_full(solution.noise.shape, min(count - 1, 16))
        watch = masks.Watch(spread, torch.full_like(certainty, count - 1))
        state = _State(self._method._open_stream(solution), watch, _last_sampled(solution), solution.noise, certainty)
        # Copies, so that the slices do not keep the whole clip alive.
        self._state = tree_map_only(Tensor, lambda x: x.detach().clone(), state)
        self._next, self._seen = self._next + count, count
        return result

    def _advance(self, linear: LinearStep, state: _State) -> Result:
        method, y = self._method, linear.y
        if (y.dtype, y.device) != (state.noise.dtype, state.noise.device):
            raise ValueError(
                f"y is {y.dtype} on {y.device}, but the stream is {state.noise.dtype} on {state.noise.device}"
            )
        task = Task(
            linear, state.noise.clamp_min(0), False, method.frame_iterations, method.frame_tolerance, self._callback
        )
        memory = method._tidy(state.method, self._seen)
        solution = method._solve_frame(task, memory)
        _solving.check_solved(solution, method)
        variance = solution.observed.variance
        chance, watch = masks.frame_probability(solution.denoised, solution.background, variance, state.watch)
        sampled, noise, certainty = _last_sampled(solution), state.noise, state.certainty
        if _solving.fits_noise(method, linear):
            # An estimate's error is in proportion to the sampling variance, so a busy frame counts for less.
            ratio = (sampled.variance + linear.floor) / (state.sampled.variance + linear.floor)
            certainty = (certainty * ratio.square()).clamp_max(1e4) * (1 - 1 / _NOISE_FRAMES) + 1
            noise = noise.lerp(white_floor(state.sampled, sampled), 1 / certainty)
        memory = method._learn(memory, solution, Sighting(masks.per_cell(chance), watch.youth))
        learnt = _State(memory, watch, sampled, noise, certainty)
        self._state = tree_map_only(Tensor, Tensor.detach, learnt)
        self._next, self._seen = self._next + 1, self._seen + 1
        return _solving.result_of(solution, chance)
