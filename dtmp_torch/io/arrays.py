"""Clips stored as one array: `.npy` and MATLAB `.mat`."""

from pathlib import Path

import numpy as np

SUFFIXES = (".npy", ".mat")


def _from_mat(path: Path, variable: str | None) -> np.ndarray:
    from scipy import io  # slow to import

    try:
        shapes = {name: shape for name, shape, _ in io.whosmat(path)}
        names = [name for name, shape in shapes.items() if len(shape) in (3, 4)] if variable is None else [variable]
        content = io.loadmat(path, variable_names=names) if len(names) == 1 else {}
    except NotImplementedError as error:
        raise ValueError(f"{path} is a MATLAB 7.3 file; save it again with save(..., '-v7')") from error
    except Exception as error:  # scipy raises many kinds for a broken file
        raise ValueError(f"{path} is truncated, or is not a MATLAB file: {error}") from error
    if len(names) != 1 or names[0] not in content:
        raise ValueError(f"{path} holds {shapes}; name the clip with variable= or --variable")
    return np.asarray(content[names[0]])


def load_npy(path: Path) -> np.ndarray:
    """Map a `.npy` file of real numbers into memory, without reading it."""
    try:
        array: np.ndarray = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # numpy raises many kinds for a broken header
        raise ValueError(f"{path} is truncated, holds objects, or is not a .npy file: {error}") from error
    return array


def _roughness(array: np.ndarray, axis: int) -> float:
    middle = array[tuple(slice(max(0, size // 2 - 32), size // 2 + 32) for size in array.shape)].astype(float)
    return float(np.abs(np.diff(middle, axis=axis)).mean()) if array.shape[axis] > 1 else 0.0


def _usual_axes(array: np.ndarray, path: Path) -> str:
    """Time is first in a `.npy` and last in a `.mat`, unless the array itself speaks against that."""
    matlab = path.suffix.lower() == ".mat"
    usual, other = ("HWT", "THW") if matlab else ("THW", "HWT")
    if array.ndim == 4:
        fitting = [
            axes for axes in (("HWCT",) if matlab else ("THWC", "TCHW")) if array.shape[axes.index("C")] in (1, 3, 4)
        ]
        if len(fitting) == 1:
            return fitting[0]
        usual, other = "THWC", "TCHW"
    # A video changes less from frame to frame than from pixel to pixel.
    elif (
        _roughness(array, other.index("T")) >= 0.6 * _roughness(array, usual.index("T"))
        and array.shape[usual.index("W")] > 4
    ):
        return usual
    raise ValueError(
        f"the axes of {path}, of shape {array.shape}, could be {usual} or {other}; say which with axes= or --axes"
    )


def open_clip(path: Path, axes: str | None, variable: str | None) -> np.ndarray:
    """The clip in a file, as a view (T, C, H, W) with 1 or 3 channels."""
    array = _from_mat(path, variable) if path.suffix.lower() == ".mat" else load_npy(path)
    if array.dtype.kind not in "buif" or array.ndim not in (3, 4) or array.size == 0:
        raise ValueError(f"{path} must hold real frames along 3 or 4 axes, but is {array.dtype} of shape {array.shape}")
    axes = _usual_axes(array, path) if axes is None else axes.upper()
    if sorted(axes) != sorted("THWC"[: array.ndim]):
        raise ValueError(f"axes must be an order of {'THWC'[: array.ndim]} for shape {array.shape}, got {axes!r}")
    if array.ndim == 3:
        array, axes = array[..., None], axes + "C"
    clip = array.transpose([axes.index(axis) for axis in "TCHW"])
    if clip.shape[1] > 4:
        raise ValueError(f"with axes {axes}, {path} has {clip.shape[1]} channels")
    return clip[:, : 3 if clip.shape[1] >= 3 else 1]
