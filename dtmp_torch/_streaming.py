"""A stream as pure functions of its state."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from dtmp_torch import _solving, masks
from dtmp_torch._fusion import fusable
from dtmp_torch._tensors import scalar
from dtmp_torch.methods.base import Method
from dtmp_torch.operators import FrameDCT
from dtmp_torch.operators.colour import grey
from dtmp_torch.results import Callback, Result
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.noise import white_floor
from dtmp_torch.turbo.scene import Sighting

_NOISE_ROWS = 96  # of each frame; over that many frames they are plenty
_NOISE_FRAMES = 64  # the time over which a stream averages its estimate of the noise


class Noise(NamedTuple):
    """A running estimate of the noise on `y`."""

    variance: Tensor  # (..., 1, 1, 1); it can be negative
    certainty: Tensor  # the sum of the weights behind it, in units of the last frame's weight
    sampled: Message  # the last noisy frame, which the next is compared with


class State(NamedTuple):
    """All that a stream remembers."""

    method: Any
    watch: masks.Watch
    noise: Noise


def _last_sampled(solution: Solution) -> Message:
    mean, variance = solution.observed
    if mean.shape[-3] > 1:
        mean, variance = mean[..., -1:, :, :], variance[..., -1:, :, :]
    return Message(mean[..., :_NOISE_ROWS, :], (variance - solution.noise).relu_())


def _updated(noise: Noise, sampled: Message, floor: Tensor) -> Noise:
    # An estimate's error is in proportion to the sampling variance, so a busy frame counts for less.
    ratio = ((sampled.variance + floor) / (noise.sampled.variance + floor)).clamp_max(1e3)
    certainty = torch.addcmul(scalar(1, floor), noise.certainty * ratio, ratio, value=1 - 1 / _NOISE_FRAMES).clamp_max(
        1e4
    )
    found = grey(white_floor(noise.sampled, sampled), floor)
    return Noise(noise.variance.lerp(found, certainty.reciprocal()), certainty, sampled)


def begin(method: Method, linear: LinearStep, callback: Callback | None) -> tuple[State, Result]:
    """Solve a clip offline, and make the state in which a stream goes on from it."""
    _solving.check_batch(method, linear)
    solution, result, spread = _solving.solve_clip(method._opener(), linear, callback)
    age = torch.full_like(solution.noise, solution.frames.shape[-3] - 1)
    variance = solution.noise if method.noise_std is None else _solving.given_noise(method, linear)
    noise = Noise(variance, age.clamp_max(16), _last_sampled(solution))
    state = State(
        method._open_stream(solution, result.foreground),
        masks.Watch(spread, age, masks.per_fine_cell(result.probability[..., -1:, :, :])),
        noise,
    )
    # Copies, so that the slices do not keep the whole clip alive.
    return tree_map_only(Tensor, lambda x: x.detach().clone(), state), _solving.presented(result, linear)


def advance(
    method: Method, state: State, linear: LinearStep, callback: Callback | None, frozen: bool = False
) -> tuple[State, Result]:
    """Solve the next frame, as a clip of one."""
    noise = state.noise.variance.clamp_min(0)
    solution = method._solve_frame(
        Task(
            linear, noise, False, method.frame_iterations, method.frame_tolerance, _solving.watching(callback, linear)
        ),
        state.method,
    )
    # The history's length varies from frame to frame, and would have `_digest` compiled for each.
    known = _solving.doubt(method, solution, linear), linear.floor, _solving.fits_noise(method, linear), frozen
    state, result = _digest(method, state, solution._replace(history=[]), *known)
    result = Result(
        result.frames, result.background, result.foreground, result.mask, solution.history, result.probability
    )
    return state, _solving.presented(result, linear)


@fusable
def _digest(
    method: Method, state: State, solution: Solution, doubt: Tensor, floor: Tensor, fit_noise: bool, frozen: bool
) -> tuple[State, Result]:
    """Find a solved frame's mask, and learn from it."""
    watch, youth = masks.frame_probability(solution.denoised, solution.background, doubt, state.watch)
    chance = watch.chance
    if frozen:
        watch = state.watch._replace(chance=chance)
        youth = watch.youth
    noise = _updated(state.noise, _last_sampled(solution), floor) if fit_noise else state.noise
    memory = method._learn(state.method, solution, Sighting(masks.per_cell(chance), youth, frozen))
    state = State(memory, watch, noise)
    if solution.frames.requires_grad:
        state = tree_map_only(Tensor, Tensor.detach, state)
    return state, _solving.result_of(solution, chance, method)


@fusable
def whole_step(
    method: Method, state: State, op: FrameDCT, y: Tensor, frame: Tensor, frozen: bool
) -> tuple[State, Result]:
    """A step from its pattern to its mask as one graph, with static shapes and nothing that waits for the device."""
    return advance(method, state, LinearStep(*op._bind(y, frame)), None, frozen)
