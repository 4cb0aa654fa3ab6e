"""The linear half of the loop: what the measurements say about a guess."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import power
from dtmp_torch.operators.sensing import GeneralSensing, Sensing
from dtmp_torch.turbo.messages import Message

_LEAST_RIDGE = 1e-4  # keeps the inverse of A Aᵀ bounded where there is no noise and rows nearly repeat


def grouped(per_group: Tensor) -> Tensor:
    """Reshape (..., G) to broadcast against a clip."""
    return per_group.view(*per_group.shape, 1, 1)


@kernels.reference_for(kernels.loop.rounding)
def rounding(y: Tensor) -> Tensor:
    """The variance (..., G, 1, 1) of rounding errors. Black frames get one too, whose gradients stay finite."""
    info = torch.finfo(y.dtype)
    return torch.rsub(F.threshold(grouped(power(y)), 0, 1.0), info.tiny**0.7, alpha=-(info.eps**2))


class LinearStep:
    """Measurements `y` (..., G, m), taken with orthonormal rows. `noise` is always the variance (..., 1, 1, 1) on y."""

    well_mixing = True  # whether the messages have white noise, as the turbo loop needs
    least_noise_std = 0.0  # no estimate of the noise goes below it

    def __init__(self, y: Tensor, sensing: Sensing) -> None:
        self.y, self.sensing, self.floor = y, sensing, rounding(y.detach() if y.requires_grad else y)

    def blank(self) -> Tensor:
        """An all-zero clip."""
        return self.y.new_zeros(()).expand(
            *((*self.y.shape[:-3], 3) if self.sensing.colour else self.y.shape[:-2]), *self.sensing.shape
        )

    def noise_of(self, std: float) -> Tensor:
        """`noise`, from the standard deviation in the units of the user's `y`."""
        return (self.y.new_full((*self.y.shape[:-2], 1, 1, 1), std) / self.sensing.scale).square()

    def residual(self, x: Tensor, doubt: Tensor | None = None) -> Tensor:
        """The measurements that `x` leaves unexplained.

        A clipped one is missed only from below. If `x` is in `doubt` by so much, it is expected that much higher.
        """
        residual, clipped = self.y - self.sensing.forward(x), self.sensing.clipped
        if clipped is None:
            return residual
        return (residual.relu() if doubt is None else doubt * F.softplus(residual / doubt)).where(clipped, residual)

    def error(self, residual: Tensor, noise: Tensor) -> Tensor:
        """The mean squared error of a guess that does not depend on the patterns, from its residual."""
        total = grouped(power(residual))
        # Two nearly equal powers cannot be told apart better than they are known.
        return (total - noise).maximum(total * residual.shape[-1] ** -0.5) + self.floor

    def message(
        self, guess: Tensor, residual: Tensor, noise: Tensor, total: Tensor | None = None
    ) -> tuple[Message, Tensor]:
        """The extrinsic estimate, which is unbiased with white error, and its own residual.

        These are lines 2 and 3 of the paper's algorithms. The error is the stated variance plus `noise`.
        `total` is the power of the residual, where that is already known.
        """
        sensing = self.sensing
        total = grouped(power(residual)) if total is None else total
        gain: Tensor | float = 1 / sensing.rate
        if sensing.kept is None:
            variance = self.floor.add(total, alpha=1 / sensing.rate - sensing.fill)
        else:
            gain = gain / sensing.kept
            variance = self.floor.addcmul(total, gain[..., None] - sensing.fill)
        mean = sensing.adjoint_onto(guess, residual * gain)
        return Message(mean, variance), residual * (1 - gain) if sensing.fill == 1 else self.residual(mean)

    def correct(self, estimate: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
        """Add to an estimate as much of its residual as is scene and not noise."""
        error = self.error(residual, noise)
        share, fill = error / (error + noise), self.sensing.fill
        return self.sensing.adjoint_onto(estimate, residual * (share if fill == 1 else share * fill).squeeze(-1))

    def pseudo_inverse(self, residual: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
        """The smallest clip that has these measurements, or with a `ridge` (..., G, 1), that nearly has."""
        return self.sensing.adjoint(residual * (self.sensing.fill / (1 + ridge)))


class GeneralLinearStep(LinearStep):
    """The paper's LMMSE step, for rows that are not orthonormal."""

    sensing: GeneralSensing

    def _ridge(self, error: Tensor, noise: Tensor) -> Tensor:
        return (noise / error)[..., 0] + _LEAST_RIDGE

    def message(
        self, guess: Tensor, residual: Tensor, noise: Tensor, total: Tensor | None = None
    ) -> tuple[Message, Tensor]:
        sensing, error = self.sensing, self.error(residual, noise)
        ridge = self._ridge(error, noise)
        # The share of the guess's error that the LMMSE estimate removes. Dividing by it takes the bias out.
        share = sensing.rate * grouped((sensing.density * sensing.spectrum / (sensing.spectrum + ridge)).sum(-1))
        mean = guess + sensing.adjoint(sensing.solve(residual, ridge) / share[..., 0])
        return Message(mean, (error * (1 / share - 1) - noise).maximum(self.floor)), self.residual(mean)

    def correct(self, estimate: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
        ridge = self._ridge(self.error(residual, noise), noise)
        return estimate + self.sensing.adjoint(self.sensing.solve(residual, ridge))

    def pseudo_inverse(self, residual: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
        return self.sensing.adjoint(
            self.sensing.solve(residual, torch.full_like(self.floor[..., 0], _LEAST_RIDGE) + ridge)
        )
