"""State evolution: the linear step replaced by what theory says of it, so that no operator is ever applied."""

import torch
from torch import Tensor

from dtmp_torch._support import random
from dtmp_torch._support.tensors import power
from dtmp_torch.operators.sensing import Sensing
from dtmp_torch.turbo.linear import LinearStep, grouped
from dtmp_torch.turbo.messages import Message


class _Whole(Sensing):
    """Hands over every pixel, so a residual is the true error, while it reports the rate to be predicted."""

    def __init__(self, shape: torch.Size, groups: int, rate: float) -> None:
        super().__init__(tuple(shape), groups, shape.numel() // groups)
        self.rate = rate

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(self.groups, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.view(self.shape)


class SimulatedStep(LinearStep):
    """Gives a prior the true clip plus Gaussian noise of variance `tau = (v + noise) / rate - v`.

    `v` is the true error of the prior's last message. With fixed patterns the noise changes between iterations only
    as far as that error does, and it does so here too: a prior with memory would average fresh noise away.
    """

    def __init__(self, truth: Tensor, groups: int, rate: float, start: int = 0) -> None:
        sensing = _Whole(truth.shape, groups, rate)
        super().__init__(sensing.forward(truth), sensing)
        self._start, self._draws = start, 0
        self._error = self._noise = torch.zeros_like(self.y)  # the last message's error, and its unit noise
        self._deviation = torch.zeros_like(self.floor[..., 0])

    def error(self, residual: Tensor, noise: Tensor) -> Tensor:
        return grouped(power(residual)) + self.floor

    def message(
        self, guess: Tensor, residual: Tensor, noise: Tensor, total: Tensor | None = None
    ) -> tuple[Message, Tensor]:
        error, rate = self.error(residual, noise), self.sensing.rate
        variance = (error + noise) * (1 / rate - 1) + self.floor
        covariance = grouped((residual * self._error).mean(-1)) * (1 / rate - 1) + noise / rate * (self._draws > 0)
        deviation = (variance + noise).sqrt()[..., 0]
        kept = (covariance[..., 0] / (deviation * self._deviation + self.floor[..., 0])).clamp(-1, 1)
        fresh = random.normal(self._draws, random.Purpose.EVOLUTION, tuple(self.y.shape), self.y, self._start)
        self._noise = kept * self._noise + (1 - kept.square()).sqrt() * fresh
        self._error, self._deviation, self._draws = residual, deviation, self._draws + 1
        return Message(self.sensing.adjoint(self.y + deviation * self._noise), variance), -deviation * self._noise

    def correct(self, estimate: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
        """Scale the estimate's error down by as much as the real correction would lower it."""
        rate = self.sensing.rate
        # The share of the noise that is in the estimate has, in the real loop, already used up that much residual.
        alpha = -(residual * self._noise).mean(-1, keepdim=True) / self._deviation
        seen = grouped(power(residual + alpha * (self._deviation * self._noise - (1 / rate - 1) * self._error)))
        total = self.error(residual, noise)
        left = (1 - rate * seen.square() / ((seen + noise + self.floor) * total)).clamp_min(1 - rate)
        return self.sensing.adjoint(self.y - residual * left[..., 0].sqrt())
