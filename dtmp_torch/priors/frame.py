"""The default prior for one frame of a stream: the scene's background, and learned shrinkage of the rest."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch.background.low_rank import compose, fit_gains
from dtmp_torch.kernels import filters
from dtmp_torch.operators.colour import ColourSensing, mixing
from dtmp_torch.operators.compiled import CompiledSensing
from dtmp_torch.priors import quiet
from dtmp_torch.priors.shrinkage import Weights, kernel_lines, shrink
from dtmp_torch.turbo import fused
from dtmp_torch.turbo.context import Context
from dtmp_torch.turbo.history import Iteration
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.messages import Belief, Message

_MOST_ITERATIONS = 64  # in one call of the kernel, which cannot be interrupted


class FrameMemory(NamedTuple):
    """What the last iteration found."""

    gains: Tensor  # (..., 1, rank)
    background: Tensor
    excess: Tensor


@dataclasses.dataclass(frozen=True, eq=False)  # torch 2.12 would hash it while it compiles
class FramePrior:
    """A denoiser of one noisy frame that remembers the frames before it."""

    weights: Weights
    basis: Tensor  # (..., rank, H, W): of the background
    weight: Tensor  # how far each cell counts in fitting its gains
    prediction: Tensor  # of the frame less its background
    excess: Tensor  # the previous frame's
    limits: quiet.Limits | None = None  # of the tiles that skip the network, if any do

    def __call__(self, observed: Message, context: Context[FrameMemory]) -> Belief[FrameMemory]:
        if context.memory is None:  # a few gains from a whole frame are well known at the first look
            gains = fit_gains(filters.pool(observed.mean), self.weight, filters.pool(self.basis))
            background = compose(gains, self.basis)
        else:
            gains, background, _ = context.memory
        shrunk = shrink(self.weights, observed, background, self.prediction, self.excess, self.limits)
        return Belief(shrunk.frames, background, shrunk.alpha, FrameMemory(gains, background, shrunk.excess))


def solve_frame(task: Task, prior: FramePrior, previous: Tensor) -> Solution[FrameMemory]:
    """Run the turbo loop from the previous frame. At rank 1, one kernel on a CPU stands in for all of it."""
    linear, sensing = task.linear, task.linear.sensing
    known = previous, prior.basis, prior.weight, prior.prediction, prior.excess
    channels = sensing.channels if isinstance(sensing, ColourSensing) else [sensing]
    transforms = [channel.transform for channel in channels if isinstance(channel, CompiledSensing)]
    plain = task.callback is None and not task.fit_noise and task.iterations <= _MOST_ITERATIONS
    plain = plain and type(linear) is LinearStep and prior.basis.shape[-3] == 1
    if not (plain and transforms and kernels.serve(linear.y, prior.weights.packed, known)):
        on_gpu = fused.serves(task, prior.weights, known)
        return (
            fused.fused_turbo(task, prior, previous)
            if on_gpu
            else turbo(task, prior, previous, deterministic_prior=True)
        )
    network, numbers = (
        (kernel_lines(), prior.weights.packed, prior.limits),
        (sensing.rate, sensing.fill, task.tolerance),
    )
    colours, measured = mixing(previous.dtype, previous.device), (linear.y, linear.floor, task.noise)
    found = kernels.frame.solve(transforms, colours, network, task.iterations, numbers, measured, known)
    figures, memory = found.history.unbind(), FrameMemory(found.gains, found.background, found.excess)
    history = [Iteration._make((*figures[i : i + 4], found.noise_std)) for i in range(0, 4 * int(found.ran), 4)]
    observed = Message(found.noisy, found.variance)
    return Solution(found.frame, found.background, found.denoised, observed, task.noise, memory, history)
