"""Gaussian messages, and what a prior answers to one."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from torch import Tensor
from typing_extensions import NamedTuple

Memory = TypeVar("Memory")  # what a prior hands from one iteration to the next: a tuple of tensors
Other = TypeVar("Other")


class Message(NamedTuple):
    """An estimate (..., T, H, W) whose error is white, with a variance (..., G, 1, 1) for each group of frames."""

    mean: Tensor
    variance: Tensor

    def times(self, other: "Message") -> "Message":
        """The product of two Gaussians: what both say of one clip, if their errors are independent."""
        share = self.variance / (self.variance + other.variance)
        return Message(self.mean.lerp(other.mean, share), share * other.variance)

    def minus(self, other: "Message") -> "Message":
        """What is left of a sum when one of its parts is taken away."""
        return Message(self.mean - other.mean, self.variance + other.variance)

    def toward(self, other: "Message", share: float) -> "Message":
        """Damping: go a share of the way to another message."""
        return Message(self.mean.lerp(other.mean, share), self.variance.lerp(other.variance, share))


class Factored(Protocol):
    """A background that is small as it stands, and is multiplied out only at the end."""

    def frames(self) -> Tensor: ...


class Belief(NamedTuple, Generic[Memory]):
    """A prior's answer to a noisy clip."""

    frames: Tensor
    background: Tensor | Factored
    # (..., T, 1, 1): the mean derivative of `frames` by the noisy clip. None says that they are already extrinsic.
    alpha: Tensor | None
    memory: Memory
    claimed: Tensor | None = None  # the variance that the prior's own model gives its message

    def remembering(self, memory: Other) -> "Belief[Other]":
        """The same answer, with another memory."""
        return Belief(self.frames, self.background, self.alpha, memory, self.claimed)


# Takes the noisy clip, the variance of the noise on y, and its own memory, which is None at first.
Prior = Callable[[Message, Tensor, Memory | None], Belief[Memory]]
