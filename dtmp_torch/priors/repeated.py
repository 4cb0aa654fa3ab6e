"""Clips in which every frame is measured with the same pattern.

What stands still is then measured once, not once a frame, and its error does not average out. Such an operator
commutes with the mean over time, so the mean frame and the changes about it are two separate problems.
"""

from collections.abc import Callable

import torch

from dtmp_torch.background.low_rank import LowRank
from dtmp_torch.turbo.context import Context, Prior
from dtmp_torch.turbo.history import Progress
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.messages import Belief, Memory, Message

_STILL_ITERATIONS = 12


def _mean_frame(task: Task, picture: Prior[Memory]) -> Solution[Memory]:
    """Recover the mean frame with a prior for one picture."""

    def prior(observed: Message, context: Context[Memory]) -> Belief[Memory]:
        belief = picture(Message(*(x[..., :1, :, :] for x in observed)), context)
        assert belief.alpha is not None
        frames, alpha = belief.frames.expand_as(observed.mean), belief.alpha.expand_as(observed.variance)
        return belief._replace(estimate=frames, alpha=alpha)

    y = task.linear.y
    linear = type(task.linear)(y.mean(-2, keepdim=True).expand_as(y), task.linear.sensing)
    still = Task(linear, task.noise / y.shape[-2], False, _STILL_ITERATIONS, 0.0)
    return turbo(still, prior, linear.blank())


def solve_repeated(task: Task, picture: Prior[Memory], solve: Callable[[Task], Solution[LowRank]]) -> Solution[LowRank]:
    """Recover the mean frame with `picture`, and the changes about it with `solve`."""
    still, y, told = _mean_frame(task, picture), task.linear.y, task.callback
    mean = still.frames[..., :1, :, :]

    def callback(progress: Progress) -> object:
        return told and told(progress._replace(frames=progress.frames + mean, observed=progress.observed + mean))

    changes = type(task.linear)(y - y.mean(-2, keepdim=True), task.linear.sensing)
    changes.floor = task.linear.floor
    found = solve(task._replace(linear=changes, callback=None if told is None else callback))
    background, model = found.background + mean, found.memory
    model = model._replace(basis=background[..., -1:, :, :], gains=torch.ones_like(model.gains[..., :1]))
    observed = found.observed._replace(mean=found.observed.mean + mean)
    misfit = still.history[-1].residual.hypot(found.history[-1].residual)
    found = found._replace(frames=found.frames + mean, denoised=found.denoised + mean, observed=observed)
    return found._replace(background=background, memory=model, misfit=misfit)
