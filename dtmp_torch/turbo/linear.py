"""The linear half of the loop: what the measurements say about a guess."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._tensors import power
from dtmp_torch.operators.sensing import Sensing
from dtmp_torch.turbo.messages import Message


def grouped(per_group: Tensor) -> Tensor:
    """Reshape (..., G) to broadcast against a clip."""
    return per_group[..., None, None]


class LinearStep(NamedTuple):
    """Measurements `y` (..., G, m), with the operator that took them."""

    y: Tensor
    sensing: Sensing
    floor: Tensor  # (..., G, 1, 1): rounding error, below which no variance falls

    @classmethod
    def of(cls, y: Tensor, sensing: Sensing) -> "LinearStep":
        """Pair measurements with their operator."""
        info = torch.finfo(y.dtype)
        return cls(y, sensing, grouped(power(y.detach())) * info.eps**2 + info.tiny**0.7)

    def residual(self, x: Tensor) -> Tensor:
        """The measurements that `x` leaves unexplained."""
        return self.y - self.sensing.forward(x)

    def error(self, residual: Tensor, noise: Tensor) -> Tensor:
        """The mean squared error of a guess that does not depend on the patterns, from its residual."""
        return (grouped(power(residual)) - noise).maximum(self.floor)

    def message(self, guess: Tensor, residual: Tensor) -> Message:
        """The extrinsic estimate: unbiased, with white error (lines 2 and 3 of the paper's algorithms).

        Its error is the stated variance plus the variance of the noise on `y`.
        """
        rate = self.sensing.rate
        variance = grouped(power(residual)) * (1 / rate - 1) + self.floor
        return Message(guess + self.sensing.adjoint(residual / rate), variance)

    def correct(self, estimate: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
        """Add to an estimate as much of its residual as is scene and not noise."""
        error = self.error(residual, noise)
        return estimate + self.sensing.adjoint(residual * (error / (error + noise))[..., 0])

    def blank(self) -> Tensor:
        """The guess of one who knows nothing: a black clip."""
        return self.y.new_zeros(()).expand(*self.y.shape[:-2], *self.sensing.shape)
