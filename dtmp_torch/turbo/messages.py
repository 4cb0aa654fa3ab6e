"""Gaussian messages, and what a prior answers to one."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Message(NamedTuple):
    """An estimate (..., T, H, W) whose error is white, with a variance (..., G, 1, 1) for each group of frames."""

    mean: Tensor
    variance: Tensor


class Belief(NamedTuple):
    """A prior's answer to a noisy clip."""

    frames: Tensor
    background: Tensor
    alpha: Tensor  # (..., T, 1, 1): the mean derivative of `frames` by the noisy clip
    memory: Any  # tensors that the prior wants back at the next iteration


Prior = Callable[[Message, Any], Belief]
