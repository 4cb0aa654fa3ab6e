"""An operator as a solver sees it: fixed to a run of frames, a device and a dtype."""

import abc
import math

from torch import Tensor


class Sensing(abc.ABC):
    """Maps clips (..., T, H, W) to measurements (..., G, m) and back.

    Each of the G groups is measured on its own, so it has its own variance and step in the loop. A group is one
    frame (G = T) or the whole clip (G = 1). Rows are orthonormal unless a subclass says otherwise.
    """

    def __init__(self, shape: tuple[int, ...], groups: int, measurements: int) -> None:
        self.shape = shape
        self.groups = groups
        self.rate = groups * measurements / math.prod(shape)

    @abc.abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Measure a clip."""

    @abc.abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose of `forward`."""

    def pooled(self, per_frame: Tensor) -> Tensor:
        """Average a statistic (..., T, 1, 1) over each group, giving (..., G, 1, 1)."""
        return per_frame if self.groups > 1 else per_frame.mean(-3, keepdim=True)
