"""An operator as a solver sees it: fixed to a run of frames, a device and a dtype."""

import abc
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType

from torch import Tensor

# Directions that a matrix measures this many times more strongly than the usual one are scaled down to that, or
# they alone would set the residual. The all-ones direction of a 0/1 matrix is one.
STRONGEST = 8.0


class Sensing(abc.ABC):
    """Maps clips (..., T, H, W) to measurements (..., G, m) and back.

    Each of the G groups is measured on its own, so it has its own variance and step in the loop. A group is one
    frame (G = T) or the whole clip (G = 1). Rows are orthonormal unless a subclass says otherwise.
    """

    orthonormal = True
    well_mixing: bool | None = True  # whether it spreads any error as white noise; None if that has to be tried
    local = False  # whether each reading sees a few pixels of its own
    shots = 1  # the runs of frames within a group that have readings of their own
    colour = False  # whether clips have a channel axis before T, along which the measurements have size 1
    fill = 1.0  # the share of the transform's inputs that are pixels; the rest are padding, known to be zero
    kept: Tensor | None = None  # (..., G, 1): the share of the readings that were not lost
    shot_noise: Tensor | None = None  # like y: the variance that counting photons gives each reading
    clipped: Tensor | None = None  # like y: True for a reading that is only a lower bound
    findings: Mapping[str, str] = MappingProxyType({})  # what the readings told of the camera, by its kind
    brightness: Tensor | None = None  # (T, 1, 1): what each frame is divided by, so that all are equally bright
    evidence: Sequence[Sequence[float]] = ()  # what a stream hands back to its camera, for the next snapshot
    scale: Tensor | float = 1.0  # what the user's operator, and so their y, is divided by

    def __init__(self, shape: tuple[int, ...], groups: int, measurements: int, repeats: bool = False) -> None:
        self.shape = shape
        self.repeats = repeats  # whether every frame has the same pattern
        self.groups = groups
        self.rate = groups * measurements / math.prod(shape)

    @abc.abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Measure a clip."""

    @abc.abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose of `forward`."""

    def adjoint_onto(self, x: Tensor, y: Tensor) -> Tensor:
        """`x + adjoint(y)`, which some operators can give without a temporary."""
        return x + self.adjoint(y)

    def pooled(self, per_frame: Tensor) -> Tensor:
        """Average a statistic (..., T, 1, 1) over each group, giving (..., G, 1, 1)."""
        per_frame = per_frame.mean(-4, keepdim=True) if self.colour else per_frame
        return per_frame if self.groups == per_frame.shape[-3] or self.groups > 1 else per_frame.mean(-3, keepdim=True)


class GeneralSensing(Sensing):
    """Any rows, scaled so that their mean square is 1."""

    orthonormal = False
    spectrum: Tensor  # (G or none, k): the eigenvalues of A Aᵀ, or the nodes of a quadrature for them
    density: Tensor  # the weight of each; they sum to 1

    @abc.abstractmethod
    def solve(self, y: Tensor, ridge: Tensor) -> Tensor:
        """Apply the inverse of `A Aᵀ + ridge I`, with a ridge (G, 1) for each group."""
