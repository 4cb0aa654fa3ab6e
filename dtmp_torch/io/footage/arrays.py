"""Arrays in `.npy`, `.npz`, HDF5 and MATLAB files."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dtmp_torch._support import libraries
from dtmp_torch._support.archive import array_header
from dtmp_torch._support.files import existing
from dtmp_torch._support.memory import require_host_memory
from dtmp_torch.io.footage.sources import decoding

_HDF5 = (".h5", ".hdf5", ".hdf", ".he5", ".nxs")
SUFFIXES = (".npy", ".npz", ".mat", *_HDF5)
_CLOCKS = ("t", "time", "times", "timestamp", "timestamps")
_MOST_LISTED = 12

Shape = tuple[int, ...]


def _reading(path: Path) -> contextlib.AbstractContextManager[None]:
    kinds = {".mat": "a MATLAB file", ".npz": "an .npz file of numbers"}
    return decoding(path, kinds.get(path.suffix.lower(), "an HDF5 file"))


def _is_hdf5(path: Path) -> bool:
    if path.suffix.lower() != ".mat":
        return path.suffix.lower() in _HDF5
    with path.open("rb") as file:  # version 7.3 is HDF5 behind a header
        return file.read(520)[512:] == b"\x89HDF\r\n\x1a\n"


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[Any]:
    with _reading(path), libraries.need("h5py").File(path, "r", locking=False) as file:
        yield file


class Dataset:
    """An array in an HDF5 file, of which only the slices that are asked for are read."""

    def __init__(self, path: Path, name: str) -> None:
        h5py = libraries.need("h5py")
        self._path, self._name = path, name
        self._order = -1 if path.suffix.lower() == ".mat" else 1  # MATLAB stores its axes in reverse
        with _hdf5(path) as file:
            found = file[name]
            self.shape: Shape = found.shape[:: self._order]
            self.dtype = np.dtype(bool if found.attrs.get("MATLAB_class") in (b"logical", "logical") else found.dtype)
            properties = found.id.get_create_plist()
            filters = [properties.get_filter(i) for i in range(properties.get_nfilters())]
        if absent := [name.decode() or str(code) for code, _, _, name in filters if not h5py.h5z.filter_avail(code)]:
            raise ValueError(f"{path} is compressed with {absent[0]}; import hdf5plugin first, or set HDF5_PLUGIN_PATH")

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        with _hdf5(self._path) as file:
            part = np.asarray(file[self._name][slices[:: self._order]], self.dtype)
        return part if self._order == 1 else part.T


Array = np.ndarray | Dataset


def shapes(path: Path) -> dict[str, Shape]:
    """The arrays in a file of several."""
    if _is_hdf5(existing(path)):
        found, order = {}, -1 if path.suffix.lower() == ".mat" else 1

        def note(name: str, item: Any) -> None:
            if getattr(item, "shape", None) is not None and not name.startswith("#"):  # those are MATLAB's own
                found[name] = item.shape[::order]

        with _hdf5(path) as file:
            file.visititems(note)
        return found
    with _reading(path):
        if path.suffix.lower() == ".mat":
            from scipy import io  # slow to import

            return {name: shape for name, shape, _ in io.whosmat(path)}
        with zipfile.ZipFile(path) as file:
            return {name.removesuffix(".npy"): _stated_shape(file, name) for name in file.namelist()}


def _stated_shape(file: zipfile.ZipFile, name: str) -> Shape:
    with file.open(name) as member:
        return array_header(member)[0]


def _whole(array: Array, path: Path) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    require_host_memory(math.prod(array.shape) * array.dtype.itemsize, f"reading {path}", "split the file")
    return array[(slice(None),) * len(array.shape)]


def _opened(path: Path, name: str) -> Array:
    if _is_hdf5(path):
        return Dataset(path, name)
    require_host_memory(math.prod(shapes(path)[name]), f"reading {path}", "a .npy or HDF5 file is read as it goes")
    with _reading(path):
        if path.suffix.lower() == ".mat":
            from scipy import io

            array = np.asarray(io.loadmat(path, variable_names=[name])[name])
            return array.astype(bool) if (name, array.shape, "logical") in io.whosmat(path) else array
        with np.load(path, allow_pickle=False) as file:
            return file[name]


def load(path: Path, name: str) -> np.ndarray:
    """One of those arrays."""
    return _whole(_opened(path, name), path)


def find(path: Path, variable: str | None, fits: Callable[[Shape], bool], what: str, flag: str = "--variable") -> Array:
    """The array of a `.npy`, or in a file of several, the one that is named or that alone `fits`."""
    if path.suffix.lower() == ".npy":
        return load_npy(existing(path))
    held = shapes(path)
    names = [name for name, shape in held.items() if fits(shape)] if variable is None else [variable.lstrip("/")]
    if len(names) > 1:
        names = [name for name in names if name.lower().rpartition("/")[2] not in _CLOCKS]
    if len(names) != 1 or names[0] not in held:
        advice = f"name the {what} with variable= or {flag}" if flag == "--variable" else f"{flag} needs one of {what}"
        listed = dict(sorted(held.items(), key=lambda item: not fits(item[1]))[:_MOST_LISTED])
        raise ValueError(f"{path} holds {listed}{' and more' * (len(held) > len(listed))}; {advice}")
    return _opened(path, names[0])


def choose(
    path: Path, variable: str | None, fits: Callable[[Shape], bool], what: str, flag: str = "--variable"
) -> np.ndarray:
    """`find`, and read it whole."""
    return _whole(find(path, variable, fits, what, flag), path)


def load_npy(path: Path) -> np.ndarray:
    """Map a `.npy` file of real numbers into memory, without reading it."""
    try:
        array: np.ndarray = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # numpy raises many kinds for a broken header
        raise ValueError(f"{path} is truncated, holds objects, or is not a .npy file: {error}") from error
    return array
