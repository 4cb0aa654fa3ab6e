"""The connected parts of a mask as boxes, quickly enough to run beside a stream."""

from typing import Any, NamedTuple

import numpy as np
import scipy

Box = tuple[float, float, float, float]  # left, top, right and bottom; the last two lie just outside

_EIGHT = np.ones((3, 3), bool)
_FINE_UP_TO = 100  # pixels along the short side. Of a larger mask, every other pixel tells as much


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


def _worth_labelling(filled: Any) -> np.ndarray:
    """The rows or columns that have something, and an empty one after each run of them."""
    filled[1:] |= filled[:-1]
    return filled.nonzero()[0]


def find(mask: np.ndarray, min_area: float) -> list[Blob]:
    """The parts of a boolean mask (H, W) that have about so many pixels or more."""
    (height, width), step = mask.shape, 1 if min(mask.shape) <= _FINE_UP_TO else 2
    rows = _worth_labelling(mask[::step].any(1))
    if not len(rows):
        return []
    mask = mask[step * rows]
    columns = _worth_labelling(mask.any(0)[::step])
    if not len(columns):
        return []
    labels, count = scipy.ndimage.label(mask.take(step * columns, 1), _EIGHT)
    areas, ys, xs = np.bincount(labels.ravel()).tolist(), rows.tolist(), columns.tolist()
    found, half = [], (step - 1) / 2
    for area, (down, across) in zip(areas[1:], scipy.ndimage.find_objects(labels, count), strict=True):
        if area * step**2 >= min_area:
            left, top = max(step * xs[across.start] - half, 0), max(step * ys[down.start] - half, 0)
            right, bottom = step * xs[across.stop - 1] + 1 + half, step * ys[down.stop - 1] + 1 + half
            found.append(Blob((left, top, min(right, width), min(bottom, height)), area * step**2))
    return found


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
