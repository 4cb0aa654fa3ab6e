"""What a prior knows beside the noisy clip."""

from collections.abc import Callable
from typing import Any, Generic

from torch import Tensor
from typing_extensions import NamedTuple

from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.messages import Belief, Memory, Message, Other
from dtmp_torch.turbo.steps import line_search


class Context(NamedTuple, Generic[Memory]):
    """A clip's measurements with their operator, and what a prior remembers.

    Attributes:
        linear: the measurements and the operator. It is not public.
        noise: (..., 1, 1, 1), the variance of the noise on the measurements, for an operator with rows of length 1.
        memory: that of the prior's last `Belief`. It is None in the first iteration.
        previous: in a stream, the frame before, as (..., 1, H, W).
        background: in a stream, the background so far, in the same shape.
    """

    linear: LinearStep
    noise: Tensor
    memory: Memory | None = None
    previous: Tensor | None = None
    background: Tensor | None = None

    def linear_step(self, guess: Tensor | None = None) -> Message:
        """The true clip in white noise, from the measurements and an extrinsic guess, which is zero if it is None.

        These are lines 2 and 3 of the paper's algorithms, or its LMMSE step where the rows are not orthonormal.
        """
        guess = self.linear.blank() if guess is None else guess
        mean, variance = self.linear.message(guess, self.linear.residual(guess), self.noise)[0]
        return Message(mean, variance + self.noise)

    def measured(self, mean: Tensor) -> Message:
        """An extrinsic estimate as a message, with the variance that its residual shows."""
        return Message(mean, self.linear.error(self.linear.residual(mean), self.noise))

    def merge(self, first: Message, second: Message) -> Message:
        """`first * second` for two extrinsic messages whose errors are correlated. Their residuals show by how much."""
        own, other = self.linear.residual(first.mean), self.linear.residual(second.mean)
        share = line_search(own, own - other, self.linear.floor)[..., None]
        return Message(first.mean.lerp(second.mean, share), (first * second).variance)

    def corrected(self, estimate: Tensor) -> Tensor:
        """A last estimate, with as much of its residual added as is scene and not noise."""
        return self.linear.correct(estimate, self.linear.residual(estimate), self.noise)

    def remembering(self, memory: Other | None) -> "Context[Other]":
        """The same, with another memory."""
        return Context(self.linear, self.noise, memory, self.previous, self.background)


Prior = Callable[[Message, Context[Memory]], Belief[Memory]]  # whose beliefs are messages, or have an alpha
AnyPrior = Callable[[Message, Context[Any]], Tensor | Message | Belief[Any]]
