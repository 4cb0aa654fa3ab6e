"""The boxes of a mask's connected parts, and how they lie to one another."""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

Box = tuple[float, float, float, float]  # left, top, right and bottom; the last two lie just outside

_FEW = 16  # so many boxes are quicker to try than to look up


class Blob(NamedTuple):
    """One part of a mask, or several that belong together."""

    box: Box
    area: int  # in pixels

    def joined(self, other: "Blob") -> "Blob":
        a, b = self.box, other.box
        return Blob((min(a[0], b[0]), min(a[1], b[1]), max(a[2], b[2]), max(a[3], b[3])), self.area + other.area)

    def gap(self, other: "Blob") -> float:
        """The pixels between the two boxes."""
        a, b = self.box, other.box
        return max(a[0] - b[2], b[0] - a[2], a[1] - b[3], b[1] - a[3], 0)


class Grid:
    """Finds the boxes that are near another."""

    def __init__(self, boxes: Sequence[Box]) -> None:
        self._count, self._cells = len(boxes), collections.defaultdict[tuple[int, int], list[int]](list)
        if self._count > _FEW:
            self._side = 2 * sum(map(length_of, boxes)) / self._count
            for k, box in enumerate(boxes):
                for cell in itertools.product(*self._spans(box, 0)):
                    self._cells[cell].append(k)

    def _spans(self, box: Box, margin: float) -> tuple[range, range]:
        left, top = (math.floor((edge - margin) / self._side) for edge in box[:2])
        right, bottom = (math.floor((edge + margin) / self._side) for edge in box[2:])
        return range(left, right + 1), range(top, bottom + 1)

    def near(self, box: Box, margin: float = 0.0) -> Iterable[int]:
        """In order, the places of all that lie within the margin of a box, and of some others."""
        if not self._cells or math.prod(map(len, spans := self._spans(box, margin))) > self._count:
            return range(self._count)
        return sorted({k for cell in itertools.product(*spans) for k in self._cells.get(cell, ())})


def length_of(box: Box) -> float:
    return max(box[2] - box[0], box[3] - box[1])


def centre_of(box: Box) -> tuple[float, float]:
    return (box[0] + box[2]) / 2, (box[1] + box[3]) / 2


def is_cut(box: Box, shape: tuple[int, int]) -> bool:
    """Whether it reaches the edge of a picture (H, W)."""
    return min(box[0], box[1], shape[1] - box[2], shape[0] - box[3]) < 1


def area_of(box: Box) -> float:
    return (box[2] - box[0]) * (box[3] - box[1])


def shared(a: Box, b: Box, margin: float = 0.0) -> float:
    """The area that two boxes share, once each is wider by `margin` all round.

    For the few boxes of a frame, torchvision's `box_iou` would take as long as all the rest of tracking.
    """
    across = min(a[2], b[2]) - max(a[0], b[0]) + 2 * margin
    return max(across * max(min(a[3], b[3]) - max(a[1], b[1]) + 2 * margin, 0), 0) if across > 0 else 0.0


def iou(a: Box, b: Box, margin: float = 0.0) -> float:
    """That area over the one that they cover together."""
    both, more = shared(a, b, margin), 2 * margin
    if not both:
        return 0.0
    return both / ((a[2] - a[0] + more) * (a[3] - a[1] + more) + (b[2] - b[0] + more) * (b[3] - b[1] + more) - both)
