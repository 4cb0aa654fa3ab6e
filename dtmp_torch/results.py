"""What the solvers hand back."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Iteration(NamedTuple):
    """The statistics of one iteration, as detached tensors on the solver's device.

    All but `noise_std` have one entry for each frame, or a single one where the operator mixes the frames.
    """

    residual: Tensor  # root mean square of y - A(message), after the iteration
    variance: Tensor  # of the noise that the prior faced
    alpha: Tensor  # the prior's mean derivative
    step: Tensor  # how far the line search went toward the new message, from 0 to 1
    noise_std: Tensor  # given or estimated


class Progress(NamedTuple):
    """What a callback is told after each iteration."""

    iteration: int  # counted from 1
    iterations: int  # the most that will run
    frames: Tensor  # (T, H, W): the result, were the solver to stop here
    observed: Tensor  # (T, H, W): the noisy frames that the prior was given
    statistics: Iteration


Callback = Callable[[Progress], object]


@dataclasses.dataclass(frozen=True)
class Result:
    """A separated clip (T, H, W), or one separated frame (H, W) of a stream."""

    frames: Tensor
    """The best estimate of the video. It can hold more than background + foreground: water, leaves, grain."""
    background: Tensor
    foreground: Tensor
    """What moving objects add to the background. It is signed."""
    mask: Tensor
    """True where something moves."""
    history: list[Iteration] = dataclasses.field(repr=False)
    probability: Tensor = dataclasses.field(repr=False)
    """How likely each pixel is to be foreground. The mask is where this exceeds `mask_threshold`."""

    def _frame(self, t: int) -> "Result":
        """One frame of a clip."""
        colour = self.frames.ndim - self.mask.ndim
        frames, background, foreground = (
            x.select(-3 - colour, t) for x in (self.frames, self.background, self.foreground)
        )
        return Result(
            frames, background, foreground, self.mask.select(-3, t), self.history, self.probability.select(-3, t)
        )
