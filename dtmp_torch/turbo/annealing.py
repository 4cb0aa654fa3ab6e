"""The loop for operators that do not spread an error as white noise, such as block cameras and coded exposures.

There the residual does not tell how noisy a message is, nor a prior's mean derivative how much of the noise it passed.
So the messages are taken as if both halves passed one half, which is ADMM, and the noise level follows a schedule. The
start is a smooth linear estimate. A few readings are left out until the last iteration, to measure the error by.
"""

from collections.abc import Callable
from typing import Generic

import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import NamedTuple

from dtmp_torch._support.tensors import power
from dtmp_torch.operators.krylov import conjugate_gradients
from dtmp_torch.turbo.history import Iteration, Progress
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task, hold
from dtmp_torch.turbo.messages import Memory, Message

STEPS = 3  # of ADMM in one iteration
_REACH = 1.6  # over-relaxation: how far past the readings each step goes
_SPACING = 31.618  # one reading in so many is left out; no width of a picture divides it
# What the prior removes builds up to the residual over the ridge. This keeps that under the noise it expects.
_STRENGTH = 1.3
_DOUBT = 2.2  # noise levels: by how much a clipped reading is expected to pass its prediction
_HEEDED = 0.4  # the share of a given noise that the steps allow for. With all of it, they would smooth too much
_CLEARLY = 0.95  # how much of the error the trial with noise may leave, to count as better
_NOISY, _SURELY = 0.6, 0.8  # the share of the error that is taken for noise: on trial, and after winning it
_LEAST_LEVEL = 2.0  # the variance that the prior is told of stays this many times above the likely noise
_USUAL_KURTOSIS, _MOST_UNEVEN = 2.5, 4.0  # of a picture's values; a higher one means that much of it is empty
# The start: the power of a picture falls as this power of the frequency, from the knee on (cycles a pixel). This
# share of it stays the same from frame to frame.
_FALL, _KNEE, _LASTING = 2.4, 0.015, 0.8
_START_STEPS, _START_RIDGE = 30, 0.01

# Takes the noisy clip, its last answer, the share of the schedule that is done, and its own memory, which is None at
# first. Gives the denoised clip and that memory.
Refiner = Callable[[Message, Tensor, float, Memory | None], tuple[Tensor, Memory]]


class Schedule(NamedTuple):
    """The first and the last noise level, against the contrast of the start."""

    first: float = 0.9
    last: float = 0.09

    def at(self, done: float) -> float:
        return self.first ** (1 - done) * self.last**done


def _left_out(y: Tensor) -> Tensor:
    """The places of those readings. Ordered patterns have their strongest at an end, which is spared."""
    count = y.shape[-1]
    places = torch.arange(max(1, int(count / _SPACING)), device=y.device)
    return places * int(1000 * _SPACING) // 1000 + min(16, count // 2)


def smooth_start(linear: LinearStep, base: Tensor, used: Tensor) -> Tensor:
    """The linear estimate from the readings that are `used`, if the clip differs from `base` as pictures do."""
    sensing, (height, width) = linear.sensing, base.shape[-2:]
    down = torch.fft.fftfreq(height, dtype=base.dtype, device=base.device)
    across = torch.fft.rfftfreq(width, dtype=base.dtype, device=base.device)
    spectrum = (down[:, None].square() + across.square() + _KNEE**2).pow(-_FALL / 2)
    spectrum = spectrum / spectrum.mean()

    def spread(weights: Tensor) -> Tensor:
        x = sensing.adjoint(weights.view(linear.y.shape))
        x = x.lerp(x.mean(-3, keepdim=True), _LASTING)
        return torch.fft.irfft2(torch.fft.rfft2(x) * spectrum, (height, width))

    def covariance(weights: Tensor) -> Tensor:
        return (sensing.forward(spread(weights)) * used).flatten(-2).add(weights, alpha=_START_RIDGE)

    # The brightness comes first, since it can be any number of times the contrast.
    flat = torch.ones_like(base)
    flat = flat * (torch.arange(3, device=base.device) == 0).view(3, 1, 1, 1) if sensing.colour else flat
    residual, seen = linear.residual(base) * used, sensing.forward(flat) * used
    level = (residual * seen).sum((-2, -1), keepdim=True) / (seen.square().sum((-2, -1), keepdim=True) + 1e-6)
    weights = conjugate_gradients(covariance, (residual - level * seen).flatten(-2), _START_STEPS)
    return base + level[..., None] * flat + spread(weights)


def start_error(linear: LinearStep) -> Tensor:
    """The mean square by which the start misses the readings that are left out."""
    places = _left_out(linear.y)
    start = smooth_start(linear, linear.blank(), torch.ones_like(linear.y).index_fill(-1, places, 0))
    return linear.residual(start).index_select(-1, places).square().mean()


def _mean_square(x: Tensor) -> Tensor:
    return x.square().mean((-2, -1), keepdim=True)[..., None]


def _contrast(linear: LinearStep, start: Tensor) -> tuple[Tensor, Tensor]:
    """A clip's variance where there is something to see, and how many times its plain variance that is."""
    start = start.detach()[..., :1, :, :, :] if linear.sensing.colour else start.detach()
    axes, floor = (-3, -2, -1), linear.floor.mean(-3, keepdim=True)
    squares = (start - start.mean(axes, keepdim=True)).square()
    variance = squares.mean(axes, keepdim=True) + floor
    uneven = ((squares / variance).square().mean(axes, keepdim=True) / _USUAL_KURTOSIS).clamp(1, _MOST_UNEVEN)
    return variance * uneven, uneven


class _State(NamedTuple, Generic[Memory]):
    estimate: Tensor
    removed: Tensor  # from the noisy clip, by the prior
    memory: Memory | None
    variance: Tensor  # that the prior was last told of
    noise: Tensor  # that the readings were allowed


def _of_each(linear: LinearStep, noise: Tensor) -> Tensor:
    """The variance of each reading, or one for all, from their mean variance."""
    shot = linear.sensing.shot_noise
    return noise[..., 0] if shot is None else noise[..., 0] * (shot / shot.mean())


def _step(
    linear: LinearStep, refine: Refiner[Memory], state: _State[Memory], used: Tensor, done: float
) -> _State[Memory]:
    estimate, removed, memory, variance, noise = state
    ridge = _STRENGTH * (linear.sensing.rate * _of_each(linear, noise) / variance[..., 0]).sqrt()
    residual = linear.residual(estimate - removed, _DOUBT * variance[..., 0].sqrt())
    noisy = estimate + removed.lerp(linear.pseudo_inverse(residual * used, ridge), _REACH)
    estimate, memory = refine(_message(noisy, variance), estimate, done, memory)
    return _State(estimate, noisy - estimate, memory, variance, noise)


def _message(noisy: Tensor, variance: Tensor) -> Message:
    return Message(noisy, variance.expand(*variance.shape[:-3], noisy.shape[-3], 1, 1))


def anneal(task: Task, refine: Refiner[Memory], base: Tensor, schedule: Schedule) -> Solution[None]:
    """Solve for a clip that is expected to be like `base`. The background is left to the caller.

    Noise on the readings looks like detail that was missed. So unless it is given, they are first taken at their word.
    Then a few steps take most of the error for noise, and they stand if they predict the unseen readings better.
    """
    linear, history, total = task.linear, [], STEPS * task.iterations
    if linear.sensing.shot_noise is not None:
        task = task._replace(noise=task.noise + linear.sensing.shot_noise.mean(), fit_noise=False)
    sensing, places, floor = linear.sensing, _left_out(linear.y), linear.floor.mean(-3, keepdim=True)
    used = torch.ones_like(linear.y).index_fill(-1, places, 0)
    start = smooth_start(linear, base, used if sensing.clipped is None else used * ~sensing.clipped)
    contrast, uneven = _contrast(linear, start)
    state: _State[Memory] = _State(start, torch.zeros_like(start), None, contrast, _HEEDED * task.noise)

    def errors(state: _State[Memory]) -> Tensor:
        return linear.residual(state.estimate.detach()).detach().index_select(-1, places)

    def corrected(state: _State[Memory]) -> Tensor:
        ridge = _of_each(linear, noise) / (_mean_square(missed) - noise).maximum(floor)[..., 0]
        return state.estimate + linear.pseudo_inverse(linear.residual(state.estimate), ridge)

    missed, noise, least = errors(state), task.noise, _LEAST_LEVEL * state.noise
    for index in range(task.iterations):
        last = 0 < index == task.iterations - 1
        if last and task.fit_noise:
            likely = _NOISY * uneven * _mean_square(missed) + floor
            wary = state._replace(variance=_LEAST_LEVEL * likely, noise=likely)
            for _ in range(total // 4):
                wary = _step(linear, refine, wary, used, 1)
            better = _mean_square(errors(wary)) < _CLEARLY * _mean_square(missed)
            state = hold(better.view(()), wary, state)
            missed, least = errors(state), better * wary.variance
            noise = better * (_SURELY * _mean_square(missed))
        for step in range(STEPS * index, STEPS * (index + 1)):
            state = state._replace(variance=(contrast * schedule.at(step / (total - 1)) ** 2).maximum(least))
            state = _step(linear, refine, state, torch.ones_like(used) if last else used, step / (total - 1))
        missed = missed if last else errors(state)
        root, std = power(missed).sqrt(), (noise[..., 0, 0, 0].sqrt() * sensing.scale).detach()
        half = torch.full_like(root, 0.5)
        history.append(Iteration(root, state.variance[..., 0, 0].expand_as(root), half, half, std))
        if task.callback is not None:
            noisy = state.estimate + state.removed
            task.callback(Progress(index + 1, task.iterations, corrected(state), noisy, history[-1]))
    misfit = None if sensing.shots == 1 else F.adaptive_avg_pool1d(missed.square(), sensing.shots)[..., 0, :].sqrt()
    observed = _message(state.estimate + state.removed, state.variance)
    return Solution(corrected(state), base, state.estimate, observed, noise, None, history, misfit=misfit)
