"""Plug-and-play ADMM, for operators that do not spread an error as white noise: block cameras and coded exposures.

There the residual does not tell how noisy a message is, nor a prior's mean derivative how much of the noise it passed,
and those are what the turbo loop steers by. A step of ADMM, with the prior D and the pseudo-inverse A⁺, is

    noisy    = estimate + reach × A⁺(y − A(estimate − dual))
    estimate = D(noisy, variance)
    dual     = noisy − estimate

with reach 1. A⁺ has a ridge, the `penalty`, where y is noisy. Here a learned schedule anneals the variance, and sets
the reach, a momentum and the shares of the dual. The start is a smooth linear estimate. A few readings are left out
until the last iteration, to measure the error by.
"""

from collections.abc import Callable
from typing import Generic

import torch
import torch.nn.functional as F
from torch import Tensor
from typing_extensions import NamedTuple

from dtmp_torch._support.tensors import power
from dtmp_torch.operators.krylov import conjugate_gradients
from dtmp_torch.turbo import schedule
from dtmp_torch.turbo.history import Iteration, Progress
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task, hold
from dtmp_torch.turbo.messages import Memory, Message
from dtmp_torch.turbo.steps import line_search

_SPACING = 31.618  # one reading in so many is left out; no width of a picture divides it
_BRIGHTNESS = 8.0  # a reading of the brightness has at least this many times the mean power for a white clip
_LEAD_IN = 3  # steps before a clip's first iteration. Its frames are still too alike to look for motion
_CLEARLY = 0.95  # how much of the error the trial with noise may leave, to count as better
_LONE = 2.0  # times that error is tried as the noise of a single picture, which has no neighbours to shed it on
_RECENT = 0.15  # the weight of a step in a running mean of that picture's estimates
_SURELY = 0.8  # the share of the error that is reported as noise, if that trial is won
_USUAL_KURTOSIS, _MOST_UNEVEN = 2.5, 4.0  # of a picture's values; a higher one means that much of it is empty
# The start: the power of a picture falls as this power of the frequency, from the knee on (cycles a pixel). This
# share of it stays the same from frame to frame.
_FALL, _KNEE, _LASTING = 2.4, 0.015, 0.8
_START_STEPS, _LOCAL_START_STEPS, _START_RIDGE = 30, 3, 0.01  # local readings show the coarse picture almost at once


class Plan(NamedTuple):
    """How a method anneals."""

    table: Tensor  # of the schedule
    steps: int  # in an iteration
    denoised: int  # in how many iterations, at the end, each step ends with the image denoiser
    streams: bool = False
    contrast: float = 1.0  # a factor on the variance that the start shows

    def before(self, iteration: int) -> int:
        """How many steps there are before an iteration."""
        return _LEAD_IN * (not self.streams) + self.steps * iteration


class ScheduledStep(NamedTuple):
    """What a prior is told of the step that it serves."""

    blends: schedule.Blends
    number: int
    done: float  # the share of the solve
    begins: bool  # whether it is the first of an iteration, which is the time to look for motion
    denoised: bool


# Takes the noisy clip, its last answer, the step, and its own memory, which is None at first. Gives the denoised clip
# and that memory.
Refiner = Callable[[Message, Tensor, ScheduledStep, Memory | None], tuple[Tensor, Memory]]


def _left_out(linear: LinearStep) -> Tensor:
    """The places of those readings. Ordered patterns have their strongest at an end, which is spared.

    So is one that measures the brightness, such as a block's sum, which no other could stand in for.
    """
    count = linear.y.shape[-1]
    places = torch.arange(max(1, int(count / _SPACING)), device=linear.y.device)
    places = places * int(1000 * _SPACING) // 1000 + min(16, count // 2)
    if linear.sensing.local:
        return places
    white = linear.sensing.forward(torch.ones_like(linear.blank())).detach().square().flatten(0, -2).mean(0)
    return (places + (white.index_select(0, places) > _BRIGHTNESS * white.mean())) % count


def smooth_start(linear: LinearStep, guess: Tensor, used: Tensor, steps: int = _START_STEPS) -> Tensor:
    """The linear estimate from the readings that are `used`, if the clip differs from `guess` as pictures do."""
    sensing, (height, width) = linear.sensing, guess.shape[-2:]
    down = torch.fft.fftfreq(height, dtype=guess.dtype, device=guess.device)
    across = torch.fft.rfftfreq(width, dtype=guess.dtype, device=guess.device)
    spectrum = (down[:, None].square() + across.square() + _KNEE**2).pow(-_FALL / 2)
    spectrum = spectrum / spectrum.mean()

    def spread(weights: Tensor) -> Tensor:
        x = sensing.adjoint(weights.view(linear.y.shape) * used)
        x = x.lerp(x.mean(-3, keepdim=True), _LASTING)
        return torch.fft.irfft2(torch.fft.rfft2(x) * spectrum, (height, width))

    def covariance(weights: Tensor) -> Tensor:
        return (sensing.forward(spread(weights)) * used).flatten(-2).add(weights, alpha=_START_RIDGE)

    # The brightness comes first, since it can be any number of times the contrast.
    flat = torch.ones_like(guess)
    flat = flat * (torch.arange(3, device=guess.device) == 0).view(3, 1, 1, 1) if sensing.colour else flat
    residual, seen = linear.residual(guess) * used, sensing.forward(flat) * used
    level = (residual * seen).sum((-2, -1), keepdim=True) / (seen.square().sum((-2, -1), keepdim=True) + 1e-6)
    weights = conjugate_gradients(covariance, (residual - level * seen).flatten(-2), steps)
    return guess + level[..., None] * flat + spread(weights)


def start_error(linear: LinearStep) -> Tensor:
    """The mean square by which the start misses the readings that are left out."""
    places = _left_out(linear)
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
    previous: Tensor  # the estimate before that
    dual: Tensor  # what the prior removed from the noisy clip
    memory: Memory | None
    variance: Tensor  # that the prior was last told of
    noise: Tensor  # that the readings are taken to have


def _of_each(linear: LinearStep, noise: Tensor) -> Tensor:
    """The variance of each reading, or one for all, from their mean variance."""
    shot = linear.sensing.shot_noise
    return noise[..., 0] if shot is None else noise[..., 0] * (shot / shot.mean(-1, keepdim=True))


def _root(x: Tensor) -> Tensor:
    """With a derivative of 0 at 0, and not infinity."""
    return x.where(x > 0, 1).sqrt() * (x > 0)


def _step(
    linear: LinearStep,
    prior: Refiner[Memory],
    state: _State[Memory],
    used: Tensor,
    contrast: Tensor,
    step: ScheduledStep,
) -> _State[Memory]:
    (estimate, previous, dual, memory, _, noise), blends = state, step.blends
    variance = contrast * blends.level.square() + noise * blends.noise_level.square()
    penalty = blends.penalty * _root(linear.sensing.rate * _of_each(linear, noise)) * variance[..., 0].rsqrt()
    reach = 2 * (1 + blends.momentum) * blends.reach
    probe = estimate.addcmul(dual, (blends.unmeasured + blends.measured) / -reach)
    residual = linear.residual(probe, blends.doubt * variance[..., 0].sqrt())
    noisy = estimate.lerp(previous, -blends.momentum).addcmul(dual, -blends.unmeasured)
    noisy = noisy + linear.pseudo_inverse(residual * (reach * used), penalty)
    del probe
    denoised, memory = prior(_message(noisy, variance), estimate, step, memory)
    return _State(denoised, estimate, noisy - denoised, memory, variance, noise)


def _message(noisy: Tensor, variance: Tensor) -> Message:
    return Message(noisy, variance.expand(*variance.shape[:-3], noisy.shape[-3], 1, 1))


def _planned(task: Task, plan: Plan, number: int, on_trial: bool = False) -> ScheduledStep:
    sensing, total = task.linear.sensing, plan.before(task.iterations)
    single, clipped = sensing.shape[-3] == 1, sensing.clipped is not None
    kinds = single and not plan.streams, single and plan.streams, plan.streams and not single, sensing.groups > 1
    situation = schedule.Situation(total, sensing.rate, *kinds, sensing.local, sensing.colour, clipped)
    denoised = number >= plan.before(task.iterations - plan.denoised)
    blends = schedule.blends(plan.table, schedule.features(situation, number, denoised, on_trial))
    begins = number in range(plan.before(0), total, plan.steps) and not (on_trial and number > plan.before(0))
    return ScheduledStep(blends, number, number / total, begins, denoised)


def _trial(task: Task, plan: Plan) -> int:
    """The iteration that is also tried with noise: a late one, before the costly image denoiser, and not the last."""
    return min(max(task.iterations - max(plan.denoised + 1, 3), 1), task.iterations - 2)


def misfit(missed: Tensor, linear: LinearStep) -> Tensor:
    """The size of the error on the readings that were left out, for each group or each snapshot."""
    squares = F.adaptive_avg_pool1d(missed.square().flatten(0, -2), linear.sensing.shots)
    return squares.view(*missed.shape[:-2], -1).sqrt()


def admm(task: Task, prior: Refiner[Memory], guess: Tensor, plan: Plan) -> Solution[None]:
    """Solve for a clip that is expected to be like `guess`. The background is left to the caller.

    Noise on the readings looks like detail that was missed. So unless it is given, they are first taken at their word.
    One late iteration is then run again with the error taken for noise, and that stands if it predicts the unseen
    readings better. Those readings also choose how much of its running mean a single picture takes: where the operator
    is a little wrong, its estimates swing.
    """
    linear, history, lone = task.linear, [], task.linear.sensing.shape[-3] == 1 and not plan.streams
    if linear.sensing.shot_noise is not None:
        shot = linear.sensing.shot_noise.mean(-1, keepdim=True)[..., None]
        task = task._replace(noise=task.noise + shot, fit_noise=False)
    sensing, places, floor = linear.sensing, _left_out(linear), linear.floor.mean(-3, keepdim=True)
    used = torch.ones_like(linear.y).index_fill(-1, places, 0)
    if sensing.clipped is None:
        start = smooth_start(linear, guess, used, _LOCAL_START_STEPS if sensing.local else _START_STEPS)
    else:
        start = smooth_start(linear, guess, used * ~sensing.clipped)
    contrast, uneven = _contrast(linear, start)
    contrast = contrast * plan.contrast
    state: _State[Memory] = _State(start, start, torch.zeros_like(start), None, contrast, task.noise)
    mean = start if lone else None
    del start

    def errors(state: _State[Memory]) -> Tensor:
        return linear.residual(state.estimate.detach()).detach().index_select(-1, places)

    def corrected(state: _State[Memory]) -> Tensor:
        penalty = _of_each(linear, noise) / (_mean_square(missed) - noise).maximum(floor)[..., 0]
        return state.estimate + linear.pseudo_inverse(linear.residual(state.estimate), penalty)

    def iterated(state: _State[Memory], index: int, used: Tensor, on_trial: bool = False) -> _State[Memory]:
        for number in range(index and plan.before(index), plan.before(index + 1)):
            state = _step(linear, prior, state, used, contrast, _planned(task, plan, number, on_trial))
        return state

    missed, noise, better, share = errors(state), task.noise, None, 0 * floor
    for index in range(task.iterations):
        last, tries = 0 < index == task.iterations - 1, task.fit_noise and index == _trial(task, plan)
        wary, state = state if tries else None, iterated(state, index, torch.ones_like(used) if last else used)
        if wary is not None:
            error = _mean_square(errors(state))
            likely = (_LONE if lone else 1) * uneven * error + floor
            wary = iterated(wary._replace(noise=likely), index, used, on_trial=True)
            count = places.numel() * linear.y.shape[-2]  # a gain of less than one reading's share is chance
            better = _mean_square(errors(wary)) < min(_CLEARLY, 1 - 1 / count) * error
            state, wary = hold(better[..., 0, 0, 0], wary, state), None
        if mean is not None:
            mean = state.estimate.lerp(mean, (1 - _RECENT) ** plan.steps)
            if last:
                state = state._replace(estimate=state.estimate.lerp(mean, share))
            else:
                own, other = errors(state), errors(state._replace(estimate=mean))
                share = line_search(own, own - other, floor)[..., None]
        missed = missed if last else errors(state)
        noise = noise if better is None else better * (_SURELY * _mean_square(missed))
        root, std = power(missed).sqrt(), (noise[..., 0, 0, 0].sqrt() * sensing.scale).detach()
        half = torch.full_like(root, 0.5)
        history.append(Iteration(root, state.variance.detach()[..., 0, 0].expand_as(root), half, half, std))
        if task.callback is not None:
            noisy = state.estimate + state.dual
            task.callback(Progress(index + 1, task.iterations, corrected(state), noisy, history[-1]))
    observed = _message(state.estimate + state.dual, state.variance)
    return Solution(
        corrected(state),
        guess,
        state.estimate,
        observed,
        noise,
        None,
        history,
        misfit=misfit(missed, linear),
        unseen=missed,
    )
