"""From a mask to the objects in it."""

from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor


class Object(NamedTuple):
    """One connected part of a mask. Pixels that touch at a corner are connected."""

    frame: int  # its place along the mask's axis before H and W, or 0 if there is none
    box: tuple[int, int, int, int]  # left, top, right and bottom; the last two lie just outside it
    area: int  # in pixels
    score: float  # the mean probability over them
    camera: int = 0  # its place along any axes before that


def find(mask: Tensor, probability: Tensor, min_area: int) -> list[Object]:
    """The objects of masks (..., H, W), by camera, then by frame, and then from the top."""
    count, found = mask.shape[-3] if mask.ndim > 2 else 1, []
    masks, probabilities = (x.detach().reshape(-1, *x.shape[-2:]).cpu().numpy() for x in (mask, probability))
    for index, (plane, probability) in enumerate(zip(masks, probabilities, strict=True)):
        labels = scipy.ndimage.label(plane, np.ones((3, 3)))[0]
        areas, sums = np.bincount(labels[plane]), np.bincount(labels[plane], probability[plane])
        for label, (rows, columns) in enumerate(scipy.ndimage.find_objects(labels), 1):
            if areas[label] >= min_area:
                box, area = (columns.start, rows.start, columns.stop, rows.stop), int(areas[label])
                found.append(Object(index % count, box, area, float(sums[label] / area), index // count))
    return found
