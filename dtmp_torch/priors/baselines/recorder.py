"""History, callback and result for the baselines that pass no messages."""

import torch
from torch import Tensor

from dtmp_torch._support.tensors import is_tracing, power
from dtmp_torch.turbo.history import Iteration, Progress
from dtmp_torch.turbo.linear import grouped
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Memory, Message


def below(value: Tensor, limit: float | Tensor) -> bool:
    """A stopping test. It waits for the device, and never passes on tensors without values."""
    return not is_tracing() and bool((value <= limit).all())


class Recorder:
    """Reports iterations as the turbo loop does. There is no prior, so `alpha` is 0 and `step` is 1."""

    def __init__(self, task: Task, iterations: int) -> None:
        self.task, self.iterations = task, iterations
        self.history: list[Iteration] = []

    def add(self, estimate: Tensor, residual: Tensor) -> None:
        """Record an iteration that ended at `estimate`."""
        task, size = self.task, power(residual.detach())
        noise_std = task.noise[..., 0, 0, 0].sqrt() * task.linear.sensing.scale
        self.history.append(Iteration(size.sqrt(), size, torch.zeros_like(size), torch.ones_like(size), noise_std))
        if task.callback is not None:
            frames = task.linear.correct(estimate, residual, task.noise)
            task.callback(Progress(len(self.history), self.iterations, frames, estimate, self.history[-1]))

    def solution(self, background: Tensor, foreground: Tensor, memory: Memory) -> Solution[Memory]:
        """The result, with the same last correction that every method gets."""
        linear, total = self.task.linear, background + foreground
        residual = linear.residual(total)
        observed = Message(total, grouped(power(residual)) + linear.floor)
        frames = linear.correct(total, residual, self.task.noise)
        return Solution(frames, background, total, observed, self.task.noise, memory, self.history, foreground)
