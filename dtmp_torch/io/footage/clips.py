"""A clip that is stored as one array: which of its axes is which, and its frames a few at a time."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dtmp_torch.io.footage import arrays
from dtmp_torch.io.footage.sources import Choices, Picture, Source, check_size, colours, picked

_BLOCK_BYTES = 2**25  # read at once, since a compressed chunk of HDF5 may span many frames


def _roughness(middle: np.ndarray, axis: int) -> float:
    return float(np.abs(np.diff(middle, axis=axis)).mean()) if middle.shape[axis] > 1 else 0.0


def _usual_axes(array: arrays.Array, path: Path, channel: int | None) -> str:
    """Time is last in a `.mat` and first elsewhere, unless the array itself speaks against that."""
    matlab = path.suffix.lower() == ".mat"
    usual, other = ("HWT", "THW") if matlab else ("THW", "HWT")
    if len(array.shape) == 4:
        sizes = (1, 3, 4) if channel is None else range(1, 9)
        orders = ("HWCT",) if matlab else ("THWC", "TCHW")
        fitting = [axes for axes in orders if array.shape[axes.index("C")] in sizes]
        if len(fitting) == 1:
            return fitting[0]
        usual, other = "THWC", "TCHW"
    elif len(array.shape) == 5:
        usual, other = "TZCHW", "TCZHW"
    else:  # A video changes less from frame to frame than from pixel to pixel.
        middle = array[tuple(slice(max(0, size // 2 - 32), size // 2 + 32) for size in array.shape)].astype(float)
        smooth = _roughness(middle, other.index("T")) >= 0.6 * _roughness(middle, usual.index("T"))
        if smooth and array.shape[usual.index("W")] > 4:
            return usual
    raise ValueError(
        f"the axes of {path}, of shape {array.shape}, could be {usual} or {other}; say which with axes= or --axes"
    )


def of_array(array: arrays.Array, path: Path, choices: Choices, peak: float | None = None) -> Source:
    """The frames of an array, which need not be in memory."""
    shape = array.shape
    if array.dtype.kind not in "buif" or len(shape) not in (3, 4, 5) or 0 in shape:
        raise ValueError(f"{path} must hold real frames along 3 to 5 axes, but is {array.dtype} of shape {shape}")
    axes = _usual_axes(array, path, choices.channel) if choices.axes is None else choices.axes.upper()
    axes = axes.replace("Y", "H").replace("X", "W")
    if not (len(set(axes)) == len(axes) == len(shape) and set("THW") <= set(axes) <= set("THWCZ")):
        raise ValueError(f"axes must be an order of {'THWCZ'[: len(shape)]} for shape {shape}, got {choices.axes!r}")
    sizes = {"C": 1, "Z": 1} | dict(zip(axes, shape, strict=True))
    check_size(path, sizes["H"], sizes["W"])
    plane = picked(path, "plane", choices.plane, sizes["Z"])
    if sizes["C"] == 2 and choices.channel is None:
        warnings.warn(f"reading the first of the 2 channels of {path}; channel= or --channel picks one", stacklevel=2)
    step = max(1, _BLOCK_BYTES // (math.prod(shape) // sizes["T"] * array.dtype.itemsize))
    whole = axes + "".join(axis for axis in "CZ" if axis not in axes)

    def pictures(first: int) -> Iterator[Picture]:
        for start in range(first, sizes["T"], step):
            wanted = {"T": slice(start, start + step), "Z": slice(plane, plane + 1)}
            block = array[tuple(wanted.get(axis, slice(None)) for axis in axes)]
            block = block[(..., *[None] * (5 - block.ndim))].transpose([whole.index(axis) for axis in "ZTCHW"])
            yield from (Picture(colours(frame, choices.channel, path), peak) for frame in block[0])

    return Source(pictures, sizes["T"])


def source(path: Path, choices: Choices) -> Source:
    """The clip in a file of arrays."""
    if path.suffix.lower() == ".npz" and {"header", "y"} == set(arrays.shapes(path)):
        raise ValueError(f"{path} holds measurements, and no frames; open it with dtmp separate or load_measurements")
    advice = "name the clip with variable= or --variable"
    array = arrays.find(path, choices.variable, lambda shape: len(shape) in (3, 4, 5) and min(shape) > 0, advice)
    return of_array(array, path, choices)
