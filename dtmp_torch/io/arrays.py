"""Arrays in `.npy`, `.npz` and MATLAB `.mat` files, and clips among them."""

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dtmp_torch._support.archive import array_header
from dtmp_torch._support.files import existing

SUFFIXES = (".npy", ".mat")
NAMED = (*SUFFIXES, ".npz")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:
        raise ValueError(f"{path} is a MATLAB 7.3 file; save it again with save(..., '-v7')") from error
    except Exception as error:  # scipy and numpy raise many kinds for a broken file
        kind = "a MATLAB file" if path.suffix.lower() == ".mat" else "an .npz file of numbers"
        raise ValueError(f"{path} is truncated, or is not {kind}: {error}") from error


def shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The arrays in a `.mat` or an `.npz`."""
    from scipy import io  # slow to import

    with _reading(existing(path)):
        if path.suffix.lower() == ".mat":
            return {name: shape for name, shape, _ in io.whosmat(path)}
        with zipfile.ZipFile(path) as file:
            return {name.removesuffix(".npy"): _stated_shape(file, name) for name in file.namelist()}


def _stated_shape(file: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    with file.open(name) as member:
        return array_header(member)[0]


def load(path: Path, name: str) -> np.ndarray:
    """One of those arrays."""
    from scipy import io  # slow to import

    with _reading(path):
        if path.suffix.lower() == ".mat":
            return np.asarray(io.loadmat(path, variable_names=[name])[name])
        with np.load(path, allow_pickle=False) as file:
            return file[name]


def choose(
    path: Path, variable: str | None, fits: Callable[[tuple[int, ...]], bool], what: str, flag: str = "--variable"
) -> np.ndarray:
    """The array of a `.npy`, or in a file of several, the one that is named or that alone `fits`."""
    if path.suffix.lower() == ".npy":
        return load_npy(existing(path))
    held = shapes(path)
    names = [name for name, shape in held.items() if fits(shape)] if variable is None else [variable]
    if len(names) > 1:  # a clock beside the values
        names = [name for name in names if name.lower() not in ("t", "time", "times", "timestamp", "timestamps")]
    if len(names) != 1 or names[0] not in held:
        advice = f"name the {what} with variable= or {flag}" if flag == "--variable" else f"{flag} needs one of {what}"
        raise ValueError(f"{path} holds {held}; {advice}")
    return load(path, names[0])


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
    array = choose(path, variable, lambda shape: len(shape) in (3, 4), "clip")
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
