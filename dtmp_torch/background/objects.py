"""From a mask to the objects in it."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from torch import Tensor

_EIGHT = np.ones((3, 3), bool)


class Object(NamedTuple):
    """One connected part of a mask. Pixels that touch at a corner are connected."""

    frame: int  # its place along the mask's axis before H and W, or 0 if there is none
    box: tuple[int, int, int, int]  # left, top, right and bottom; the last two lie just outside it
    area: int  # in pixels
    score: float  # the mean probability over them
    camera: int = 0  # its place along any axes before that


def _worth_labelling(filled: Any) -> np.ndarray:
    """The rows or columns that have something, and an empty one after each run of them."""
    filled[1:] |= filled[:-1]
    return filled.nonzero()[0]


def in_frame(mask: np.ndarray, probability: np.ndarray | None = None) -> list[Object]:
    """The objects of one boolean mask (H, W), from the top. Without a probability, their scores are 1."""
    rows, columns = _worth_labelling(mask.any(1)), _worth_labelling(mask.any(0))
    if not len(rows):
        return []
    labels, count = scipy.ndimage.label(packed := mask[rows].take(columns, 1), _EIGHT)
    owners, ys, xs = labels[packed], rows.tolist(), columns.tolist()
    areas = np.bincount(owners)[1:]
    sums = areas if probability is None else np.bincount(owners, probability[mask])[1:]
    return [
        Object(
            0, (xs[across.start], ys[down.start], xs[across.stop - 1] + 1, ys[down.stop - 1] + 1), area, total / area
        )
        for (down, across), area, total in zip(
            scipy.ndimage.find_objects(labels, count), areas.tolist(), sums.tolist(), strict=True
        )
    ]


def find(mask: Tensor, probability: Tensor, min_area: int) -> list[Object]:
    """The objects of masks (..., H, W), by camera, then by frame, and then from the top."""
    count = mask.shape[-3] if mask.ndim > 2 else 1
    planes = (x.detach().reshape(-1, *x.shape[-2:]).cpu().numpy() for x in (mask, probability))
    return [
        found._replace(frame=index % count, camera=index // count)
        for index, each in enumerate(map(in_frame, *planes))
        for found in each
        if found.area >= min_area
    ]
