"""Gaussian messages, and what a prior answers to one."""

from typing import Any, Generic, Protocol, TypeVar, cast

from torch import Tensor
from typing_extensions import NamedTuple

Memory = TypeVar("Memory")  # what a prior hands from one iteration to the next
Other = TypeVar("Other")


class Message(NamedTuple):
    """An estimate (..., T, H, W) whose error is white, with a variance (..., T, 1, 1) for each frame.

    Where an operator measures the clip as a whole, the frames share one variance (..., 1, 1, 1). `a * b` is what two
    messages say of one clip, and `a + b` and `a - b` what they say of a sum or a difference. All three take the
    errors to be independent.
    """

    mean: Tensor
    variance: Tensor

    def __mul__(self, other: "Message") -> "Message":  # type: ignore[override]
        share = self.variance / (self.variance + other.variance)
        return Message(self.mean.lerp(other.mean, share), share * other.variance)

    def __add__(self, other: "Message") -> "Message":  # type: ignore[override]
        return Message(self.mean + other.mean, self.variance + other.variance)

    def __sub__(self, other: "Message") -> "Message":
        return Message(self.mean - other.mean, self.variance + other.variance)

    def toward(self, other: "Message", share: float) -> "Message":
        """Damping: go a share of the way to another message."""
        return Message(self.mean.lerp(other.mean, share), self.variance.lerp(other.variance, share))


class Factored(Protocol):
    """A background that is small as it stands, and is multiplied out only at the end."""

    def frames(self) -> Tensor: ...


class Belief(NamedTuple, Generic[Memory]):
    """A prior's answer to a noisy clip, where it has more to say than its estimate.

    Attributes:
        estimate: the denoised clip, or an extrinsic `Message`.
        background: the part of that which is background.
        alpha: (..., T, 1, 1), the mean derivative of a denoised clip by the noisy one. It saves a probe.
        memory: anything, which the prior gets back in its next iteration.
    """

    estimate: Tensor | Message
    background: Tensor | Factored | None = None
    alpha: Tensor | None = None
    memory: Memory = cast(Any, None)

    @property
    def frames(self) -> Tensor:
        """The estimate, or its mean."""
        return self.estimate.mean if isinstance(self.estimate, Message) else self.estimate

    def remembering(self, memory: Other) -> "Belief[Other]":
        """The same answer, with another memory."""
        return Belief(self.estimate, self.background, self.alpha, memory)
