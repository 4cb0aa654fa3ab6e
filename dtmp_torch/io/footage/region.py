"""A region of interest, given as a box, a picture or a picture's file."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.files import PathLike, existing
from dtmp_torch._support.tensors import is_tracing
from dtmp_torch.io.footage import images

Region = Sequence[int] | Tensor | np.ndarray | PathLike


def _of_box(box: Sequence[int], height: int, width: int) -> Tensor:
    left, top, right, bottom = (checks.integer(f"each side of the box roi={tuple(box)}", side, 0) for side in box)
    if not (left < right <= width and top < bottom <= height):
        raise ValueError(
            f"roi={tuple(box)} must be a box (left, top, right, bottom) with something in it, within {width}x{height}"
        )
    inside = torch.zeros(height, width, dtype=torch.bool, device="cpu")
    inside[top:bottom, left:right] = True
    return inside


def region_of(roi: Region, shape: Sequence[int]) -> Tensor:
    """True inside the region, for frames whose shape ends in (H, W). In a picture, the inside is its brighter half."""
    height, width = shape[-2:]
    if isinstance(roi, (str, os.PathLike)):
        name, picture = f"the region {roi}", images.read_image(existing(Path(roi)), color=True).float().amax(0)
    elif isinstance(roi, (Tensor, np.ndarray)) and roi.ndim != 1:
        name, picture = "roi", roi if isinstance(roi, Tensor) else torch.from_numpy(np.array(roi, np.float32))
    elif isinstance(roi, (Tensor, np.ndarray, Sequence)) and len(roi) == 4:
        return _of_box(np.asarray(roi.cpu() if isinstance(roi, Tensor) else roi).tolist(), height, width)
    else:
        raise TypeError(f"roi must be a box (left, top, right, bottom), a picture (H, W) or its file; got {roi!r}")
    if picture.shape != (height, width):
        raise ValueError(f"{name} has shape {tuple(picture.shape)}, but the frames are {(height, width)}")
    picture = checks.finite(name, picture.float())
    inside = picture > picture.max().clamp_min(0) / 2  # not just above zero: a JPEG's black is not quite that
    if not is_tracing() and not inside.any():
        raise ValueError(f"{name} is black everywhere; white marks what is of interest")
    return inside
