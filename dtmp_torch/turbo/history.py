"""What the loop tells of each iteration."""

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
