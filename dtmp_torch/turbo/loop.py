"""The one turbo loop. A method is a prior handed to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.checkpoint import checkpoint

from dtmp_torch._fusion import fusable
from dtmp_torch._peers import ALONE, Peers
from dtmp_torch._tensors import can_ask, power
from dtmp_torch.results import Callback, Iteration, Progress
from dtmp_torch.turbo.linear import LinearStep, grouped
from dtmp_torch.turbo.messages import LARGEST_ALPHA, Factored, Message, Prior
from dtmp_torch.turbo.noise import clip_noise, maximise_likelihood


class Task(NamedTuple):
    """What to solve, and for how long."""

    linear: LinearStep
    noise: Tensor  # (..., 1, 1, 1): the variance of the noise on y
    fit_noise: bool  # whether to estimate it anew at each iteration
    iterations: int
    tolerance: float
    callback: Callback | None = None
    peers: Peers = ALONE


class Solution(NamedTuple):
    """Where a solver ended. Pictures are (..., T, H, W)."""

    frames: Tensor
    background: Tensor
    denoised: Tensor  # `frames` without the last residual, which is mostly grain
    observed: Message  # the noisy frames that the prior last faced
    noise: Tensor  # (..., 1, 1, 1): the variance of the noise on y, given or estimated
    memory: Any
    history: list[Iteration]
    foreground: Tensor | None = None  # where the method has one of its own


class _State(NamedTuple):
    guess: Tensor  # the extrinsic message's mean
    residual: Tensor
    noise: Tensor
    likely: Tensor  # the most noise that the residual and the prior's claim leave room for
    memory: Any


class _Iterate(NamedTuple):
    estimate: Tensor
    residual: Tensor
    background: Tensor | Factored
    observed: Message


def line_search(residual: Tensor, change: Tensor, floor: Tensor) -> Tensor:
    """The step in [0, 1], for each group (..., G, 1), that most lowers `|residual - step * change|`."""
    return ((residual * change).mean(-1, keepdim=True) / (power(change)[..., None] + floor[..., 0])).clamp(0, 1)


@fusable
def _iterate(task: Task, prior: Prior, state: _State) -> tuple[_State, _Iterate, Iteration]:
    linear = task.linear
    sampled, overshoot = linear.message(state.guess, state.residual, state.noise)
    noise = task.noise
    if task.fit_noise:
        noise = task.peers.mean(linear.sensing.pooled(clip_noise(sampled)).minimum(state.likely))
    observed = Message(sampled.mean, sampled.variance + noise)
    belief = prior(observed, noise, state.memory)
    unexplained = linear.residual(belief.frames)

    # The extrinsic message is (frames - alpha * observed) / (1 - alpha). Its residual follows from the two
    # residuals at hand, so neither it nor the line search costs a transform.
    alpha = torch.zeros_like(sampled.variance) if belief.alpha is None else linear.sensing.pooled(belief.alpha)
    alpha = alpha.clamp(0, LARGEST_ALPHA)
    change = state.residual - overshoot.lerp(unexplained, 1 / (1 - alpha[..., 0]))
    step = line_search(state.residual, change, linear.floor)
    reach = step[..., None] / (1 - alpha)
    guess = (state.guess * (1 - step[..., None])).addcmul_(belief.frames, reach).addcmul_(observed.mean, -reach * alpha)
    residual = state.residual - step * change

    total = grouped(power(residual))
    likely = total.mean(-3, keepdim=True)
    if task.fit_noise and belief.claimed is not None:
        likely = maximise_likelihood(noise, total, belief.claimed + linear.floor)

    record = Iteration(
        residual=total[..., 0, 0].detach().sqrt(),
        variance=observed.variance[..., 0, 0].detach(),
        alpha=alpha[..., 0, 0].detach(),
        step=step[..., 0].detach(),
        noise_std=(noise[..., 0, 0, 0].sqrt() * linear.sensing.scale).detach(),
    )
    # Where the prior gives only a message, the one that the line search kept is the best so far.
    estimate = (guess, residual) if belief.alpha is None else (belief.frames, unexplained)
    return (
        _State(guess, residual, noise, likely, belief.memory),
        _Iterate(*estimate, belief.background, observed),
        record,
    )


@fusable
def _residual(linear: LinearStep, guess: Tensor) -> Tensor:
    return linear.residual(guess)


@fusable
def _corrected(linear: LinearStep, estimate: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
    return linear.correct(estimate, residual, noise)


def _checkpointed(task: Task, prior: Prior, state: _State) -> tuple[_State, _Iterate, Iteration]:
    """`_iterate`, keeping only its input for the backward pass, where it runs again."""
    if state.residual.requires_grad and torch.is_grad_enabled():
        return checkpoint(_iterate, task, prior, state, use_reentrant=False, preserve_rng_state=False)
    return _iterate(task, prior, state)


def _hold(done: Tensor) -> Callable[[Any, Any], Any]:
    """Choose the old value for the streams that are done, and the new one for the rest."""

    def choose(old: Any, new: Any) -> Any:
        if not isinstance(new, Tensor) or old is new:
            return new
        return torch.where(done.view(done.shape + (1,) * (new.ndim - done.ndim)), old, new)

    return choose


def turbo(task: Task, prior: Prior, guess: Tensor, memory: Any = None, settle: int = 0) -> Solution:
    """Alternate between the linear step and the prior, from a first guess that does not depend on the patterns.

    The line search keeps each group's residual from rising. The loop is done when an iteration lowers the
    residual's power by less than `tolerance` of itself, averaged over the groups. On a CPU it then returns.
    Elsewhere asking would stall the device, so it runs on with its state held, and ends at the same values.
    The first `settle` iterations, in which a prior may still change its form, are exempt.
    """
    linear = task.linear
    state = _State(guess, _residual(linear, guess), task.noise, task.noise, memory)
    del guess
    done: Tensor | None = None
    history: list[Iteration] = []
    for index in range(task.iterations):
        before = grouped(power(state.residual)) + linear.floor
        if done is None:
            iterate = None  # frees a clip's worth of memory before the next is made
            state, iterate, record = _checkpointed(task, prior, state)
        else:
            held = (state, iterate, record)
            state, iterate, record = tree_map(_hold(done), held, _checkpointed(task, prior, state))
        history.append(record)
        assert iterate is not None
        if task.callback is not None:
            frames = linear.correct(iterate.estimate, iterate.residual, state.noise)
            task.callback(Progress(index + 1, task.iterations, frames, iterate.observed.mean, record))
        if task.tolerance > 0 and settle <= index < task.iterations - 1:
            gained = 1 - ((grouped(record.residual).square() + linear.floor) / before).mean((-3, -2, -1))
            gained = task.peers.mean(gained)
            done = gained < task.tolerance if done is None else done | (gained < task.tolerance)
            if can_ask(done) and bool(done.all()):
                break
            if can_ask(done) and not bool(done.any()):
                done = None
    assert iterate is not None
    frames = _corrected(linear, iterate.estimate, iterate.residual, state.noise)
    background = iterate.background if isinstance(iterate.background, Tensor) else iterate.background.frames()
    return Solution(frames, background, iterate.estimate, iterate.observed, state.noise, state.memory, history)
