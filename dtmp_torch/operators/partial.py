"""An operator some of whose readings were lost."""

from torch import Tensor

from dtmp_torch.operators.sensing import Sensing


class PartialSensing(Sensing):
    """Gives zero for the lost readings, and scales the rest so that a residual's power keeps its meaning."""

    def __init__(self, whole: Sensing, present: Tensor) -> None:
        super().__init__(whole.shape, whole.groups, present.shape[-1], whole.repeats)
        self.whole, self.rate, self.fill, self.colour = whole, whole.rate, whole.fill, whole.colour
        self.kept = present.mean(-1, keepdim=True)
        self.weight, self._back = present * self.kept.rsqrt(), present * self.kept.sqrt()

    def forward(self, x: Tensor) -> Tensor:
        return self.whole.forward(x) * self.weight

    def adjoint(self, y: Tensor) -> Tensor:
        return self.whole.adjoint(y * self._back)
