"""The turbo loop for one frame of a stream on a GPU, with all its arithmetic on the readings in one kernel.

`loop.turbo` with a `deterministic_prior` is the reference.
"""

import functools
from typing import Any, cast

import torch
from torch import Tensor

from dtmp_torch._support import random
from dtmp_torch._support.tensors import HOST, map_tensors
from dtmp_torch.kernels import gpu
from dtmp_torch.operators import FrameDCT
from dtmp_torch.turbo.context import Context, Prior
from dtmp_torch.turbo.history import Iteration
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.messages import Belief, Memory, Message


def serves(task: Task, *known: Any) -> bool:
    """Whether it can take this task, with a prior that works from the tensors that are `known`."""
    linear, sensing = task.linear, task.linear.sensing
    plain = type(linear) is LinearStep and sensing.kept is None and sensing.fill == sensing.groups == 1
    plain = plain and task.callback is None and not task.fit_noise and isinstance(sensing.scale, float)
    return plain and bool(sensing.scale == 1) and _TRIAL.serves(linear.y, task.noise, known)


def fused_turbo(task: Task, prior: Prior[Memory], guess: Tensor) -> Solution[Memory]:
    """Once the loop is done, its steps have size 0, and the prior is asked the same again."""
    (linear, noise), sensing, history = task[:2], task.linear.sensing, []
    memory: Memory | None = None

    def search(frame: Tensor, residual: Tensor, alpha: Tensor, done: int) -> gpu.stream.LoopState:
        readings, figures = (linear.y, sensing.forward(frame), residual), (alpha, linear.floor, noise)
        return gpu.stream.step(readings, figures, sensing.rate, task.tolerance, done == 0, done == task.iterations)

    step = search(guess, linear.y, linear.floor, 0)
    for done in range(1, task.iterations + 1):
        observed = Message(sensing.adjoint_onto(guess, step.scaled), step.variance)
        belief = prior(observed, Context(linear, noise, memory))
        assert belief.alpha is not None
        step, memory = search(belief.frames, step.residual, sensing.pooled(belief.alpha), done), belief.memory
        figures = (x[..., 0, 0] for x in (step.root, observed.variance, step.alpha, step.size))
        history.append(Iteration._make((*figures, step.noise_std[..., 0, 0, 0])))
        if done < task.iterations:
            guess = guess.lerp(observed.mean.lerp(belief.frames, step.reach), step.taken)
    frames, background = sensing.adjoint_onto(belief.frames, step.scaled), cast(Tensor, belief.background)
    return Solution(frames, background, belief.frames, observed, noise, belief.memory, history)


def _compare(device: torch.device) -> tuple[Any, Any]:
    """Two cameras, of which the second is done after one iteration, under a prior that leans toward the truth."""
    op, (truth, error) = FrameDCT((83, 107), 0.5), random.example(2, 2, 1, 83, 107)
    alpha = torch.linspace(0.1, 0.9, 2, dtype=truth.dtype, device=HOST).view(2, 1, 1, 1)

    def solve(loop: Any, y: Tensor, truth: Tensor, guess: Tensor, alpha: Tensor) -> Any:
        def prior(observed: Message, _: Context[None]) -> Belief[None]:
            frames = truth.lerp(observed.mean, alpha) + 0.3 * (observed.mean - truth).flip(-1)
            return Belief(frames, truth, alpha, None)

        found = loop(Task(LinearStep(*op.bind(y, 0)), alpha / 100, False, 3, 0.5), prior, guess)
        return found.frames, found.observed, tuple(found.history)

    given = op.A(truth), truth, truth + error, alpha
    there = map_tensors(lambda x: x.to(device, torch.float32), given)
    return solve(fused_turbo, *there), solve(functools.partial(turbo, deterministic_prior=True), *given)


_TRIAL = gpu.Trial("the turbo loop", _compare)
