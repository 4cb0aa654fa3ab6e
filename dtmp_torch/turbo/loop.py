"""The one turbo loop. A method is a prior handed to it."""

from typing import Generic, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from typing_extensions import NamedTuple

from dtmp_torch._support.fusion import fusable, fusion_wanted
from dtmp_torch._support.peers import ALONE, Peers
from dtmp_torch._support.tensors import Tree, map_tensors, power, readable_without_sync
from dtmp_torch.turbo import steps
from dtmp_torch.turbo.context import Context, Prior
from dtmp_torch.turbo.history import Callback, Iteration, Progress
from dtmp_torch.turbo.linear import LinearStep, grouped
from dtmp_torch.turbo.messages import Factored, Memory, Message, Other
from dtmp_torch.turbo.noise import clip_noise, maximise_likelihood

_MOST_NOISE = 0.1  # the share of a residual that the LMMSE step will put down to noise that is only estimated


class Task(NamedTuple):
    """What to solve, and for how long."""

    linear: LinearStep
    noise: Tensor  # (..., 1, 1, 1): the variance of the noise on y
    fit_noise: bool  # whether to estimate it anew at each iteration
    iterations: int
    tolerance: float
    callback: Callback | None = None
    peers: Peers = ALONE
    past: Tensor | None = None  # the last frames of a stream, if its method wants them


class Solution(NamedTuple, Generic[Memory]):
    """Where a solver ended. Pictures are (..., T, H, W)."""

    frames: Tensor
    background: Tensor
    denoised: Tensor  # `frames` without the last residual, which is mostly grain
    observed: Message  # the noisy frames that the prior last faced
    noise: Tensor  # (..., 1, 1, 1): the variance of the noise on y, given or estimated
    memory: Memory
    history: list[Iteration]
    foreground: Tensor | None = None  # where the method has one of its own
    misfit: Tensor | None = None  # the size of the error on unseen readings, where that is not the last `residual`
    unseen: Tensor | None = None  # the residual of readings that were left out, if any were
    shown_background: Tensor | None = None  # one that users get in place of the keeper's

    def remembering(self, memory: Other) -> "Solution[Other]":
        """The same solution, with another memory."""
        return Solution(*self[:5], memory, *self[6:])


class _Guess(NamedTuple):
    mean: Tensor  # of the extrinsic message
    residual: Tensor
    power: Tensor  # of the residual


class _State(NamedTuple, Generic[Memory]):
    guess: _Guess
    noise: Tensor
    noise_std: Tensor  # the same, as the history has it
    likely: Tensor  # the most noise that the residual and the prior's claim leave room for
    assumed: Tensor  # the noise that the next linear step is told of
    memory: Memory | None


class _Iterate(NamedTuple):
    estimate: Tensor
    residual: Tensor
    background: Tensor | Factored | None
    observed: Message


def _noted(x: Tensor, axes: int) -> Tensor:
    """A statistic for the history, without its last axes of size 1."""
    return (x.detach() if x.requires_grad else x).view(x.shape[:-axes])


def _std(noise: Tensor, linear: LinearStep) -> Tensor:
    std, scale = _noted(noise, 3).sqrt(), linear.sensing.scale
    return std if isinstance(scale, float) and scale == 1 else (std * scale).detach()


@fusable
def _iterate(
    task: Task, prior: Prior[Memory], state: _State[Memory], last: bool, may_overwrite: bool
) -> tuple[_State[Memory], _Iterate, Iteration]:
    linear, (old, noise, noise_std, likely, assumed, memory) = task.linear, state
    sampled, overshoot = linear.message(old.mean, old.residual, assumed, old.power)
    if task.fit_noise:
        noise = task.peers.mean(linear.sensing.pooled(clip_noise(sampled)).minimum(likely))
        noise = noise.clamp_min(linear.least_noise_std**2) if linear.least_noise_std else noise
        noise_std = _std(noise, linear)
    observed = Message(sampled.mean, sampled.variance + noise)
    belief = prior(observed, Context(linear, noise, memory))
    unexplained = linear.residual(belief.frames)

    alpha = torch.zeros_like(sampled.variance) if belief.alpha is None else linear.sensing.pooled(belief.alpha)
    step = steps.search(old.residual, overshoot, unexplained, alpha, linear.floor)
    guess = old  # after the last iteration, nobody asks a prior that gives its own estimate again
    if not last or belief.alpha is None:
        mean = steps.blend(old.mean, observed.mean, belief.frames, step.reach, step.size, may_overwrite)
        guess = _Guess(mean, step.residual, step.power)

    assumed = noise
    if task.fit_noise and isinstance(belief.estimate, Message):
        likely = maximise_likelihood(noise, step.power, belief.estimate.variance + linear.floor)
    elif task.fit_noise:
        likely = step.power.mean(-3, keepdim=True)
        if not linear.sensing.orthonormal:  # white detail passes for noise, and the LMMSE step would stop removing it
            assumed = noise.minimum(_MOST_NOISE * step.power)
    root, variance, alpha, size = (_noted(x, 2) for x in (step.root, observed.variance, step.alpha, step.size))
    record = Iteration(root, variance, alpha, size, noise_std)
    # Where the prior gives only a message, the one that the line search kept is the best so far.
    estimate = guess[:2] if belief.alpha is None else (belief.frames, unexplained)
    return (
        _State(guess, noise, noise_std, likely, assumed, belief.memory),
        _Iterate(*estimate, belief.background, observed),
        record,
    )


@fusable
def _first_guess(linear: LinearStep, mean: Tensor | None) -> _Guess:
    mean, residual = (linear.blank().contiguous(), linear.y) if mean is None else (mean, linear.residual(mean))
    return _Guess(mean, residual, grouped(power(residual)))


@fusable
def _corrected(linear: LinearStep, estimate: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
    return linear.correct(estimate, residual, noise)


def _checkpointed(
    task: Task, prior: Prior[Memory], state: _State[Memory], last: bool, may_overwrite: bool
) -> tuple[_State[Memory], _Iterate, Iteration]:
    """`_iterate`, keeping only its input for the backward pass, where it runs again."""
    if state.guess.residual.requires_grad and torch.is_grad_enabled():
        return checkpoint(_iterate, task, prior, state, last, False, use_reentrant=False, preserve_rng_state=False)
    return _iterate(task, prior, state, last, may_overwrite and not fusion_wanted())


def hold(done: Tensor, old: Tree, new: Tree) -> Tree:
    """The old values for the streams that are done, and the new ones for the rest."""

    def choose(new: Tensor, old: object) -> Tensor:
        if not isinstance(old, Tensor) or old is new:
            return new
        return torch.where(done.view(done.shape + (1,) * (new.ndim - done.ndim)), old, new)

    return map_tensors(choose, new, old)


def turbo(
    task: Task, prior: Prior[Memory], guess: Tensor | None = None, settle: int = 0, deterministic_prior: bool = False
) -> Solution[Memory]:
    """Alternate between the linear step and the prior, from a first guess that does not depend on the patterns.

    Without a guess it starts from black.

    The line search keeps each group's residual from rising. The loop is done when an iteration lowers the
    residual's power by less than `tolerance` of itself, averaged over the groups. On a CPU it then returns.
    Elsewhere asking would stall the device, so it runs on with its state held, and ends at the same values.
    The first `settle` iterations, in which a prior may still change its form, are exempt. Of a `deterministic_prior`,
    which gives the same answer to the same input, only that input has to be held.
    """
    linear = task.linear
    state: _State[Memory] = _State(
        _first_guess(linear, guess), task.noise, _std(task.noise, linear), task.noise, task.noise, None
    )
    own = guess is None  # whether the guess may be overwritten
    del guess
    done: Tensor | None = None
    history: list[Iteration] = []
    for index in range(task.iterations):
        prior_input, before, last = (
            state.guess if deterministic_prior else None,
            state.guess.power,
            index == task.iterations - 1,
        )
        if done is None or deterministic_prior:
            iterate = None  # frees a clip's worth of memory before the next is made
            state, iterate, record = _checkpointed(
                task, prior, state, last, (own or index > 0) and not deterministic_prior
            )
        else:
            held = (state, iterate, record)
            state, iterate, record = hold(done, held, _checkpointed(task, prior, state, last, False))
        history.append(record)
        assert iterate is not None
        if task.callback is not None:
            frames = linear.correct(iterate.estimate, iterate.residual, state.noise)
            task.callback(
                Progress(
                    index + 1, task.iterations, frames, iterate.observed.mean.clone(), map_tensors(Tensor.clone, record)
                )
            )
        if task.tolerance > 0 and settle <= index and not last:
            left = (state.guess.power + linear.floor) / (before + linear.floor)
            left = left if left.shape[-3] == 1 else left.mean(-3, keepdim=True)
            stalled = _noted(task.peers.mean(left), 3) > 1 - task.tolerance
            done = stalled if done is None or deterministic_prior else done | stalled
            if readable_without_sync(done) and (count := int(done.sum() if done.ndim else done)) in (0, done.numel()):
                if count:
                    break
                done = None
            elif prior_input is not None:
                state = state._replace(guess=hold(done, prior_input, state.guess))
    assert iterate is not None
    memory = cast(Memory, state.memory)  # it is None only before the first iteration
    frames = _corrected(linear, iterate.estimate, iterate.residual, state.noise)
    background = linear.blank() if iterate.background is None else iterate.background
    background = background if isinstance(background, Tensor) else background.frames()
    return Solution(frames, background, iterate.estimate, iterate.observed, state.noise, memory, history)
