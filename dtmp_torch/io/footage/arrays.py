"""Arrays in `.npy`, `.npz`, HDF5 and MATLAB files."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from dtmp_torch._support import libraries
from dtmp_torch._support.archive import array_header
from dtmp_torch._support.files import decoding, existing
from dtmp_torch._support.memory import require_memory

SUFFIXES = ".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nxs"
_CLOCKS = ("t", "time", "times", "timestamp", "timestamps")
_MOST_LISTED = 12

Shape = tuple[int, ...]


def _format(path: Path) -> str:
    with existing(path).open("rb") as file:  # MATLAB's version 7.3 is HDF5 behind a header
        plain = file.read(520)[512:] != b"\x89HDF\r\n\x1a\n" and path.suffix.lower() in (".npy", ".npz", ".mat")
    return path.suffix.lower() if plain else "hdf5"


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[Any]:
    h5py = libraries.need("h5py")
    with decoding(path, "an HDF5 file that can be read now"):
        try:
            file = h5py.File(path, "r", locking=False)  # another process may have it
        except OSError as error:  # HDF5 insists on the mode of a live writer, or of this process's other handle
            file = h5py.File(path, "r", **{"locking": False, "swmr": True} if "open for write" in str(error) else {})
        with file:
            yield file


class Dataset:
    """An array in an HDF5 file, of which only the slices that are asked for are read."""

    def __init__(self, path: Path, name: str, found: Any) -> None:
        self._path, self._name = path, name
        self._order = -1 if path.suffix.lower() == ".mat" else 1  # MATLAB stores its axes in reverse
        self.shape: Shape = found.shape[:: self._order]
        self.dtype = np.dtype(bool if found.attrs.get("MATLAB_class") in (b"logical", "logical") else found.dtype)

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        with _hdf5(self._path) as file:
            found, known = file[self._name], libraries.need("h5py").h5z.filter_avail
            filters = found.id.get_create_plist()
            if not (absent := [x for i in range(filters.get_nfilters()) if not known(x := filters.get_filter(i)[0])]):
                part = np.asarray(found[slices[:: self._order]], self.dtype)
                return part if self._order == 1 else part.T
        raise ValueError(f"{self._path} needs HDF5's filter {absent[0]}; import hdf5plugin, or set HDF5_PLUGIN_PATH")


Array = np.ndarray | Dataset


def _datasets(path: Path, named: str | None) -> dict[str, Dataset]:
    """Links are followed. A dataset of several names is listed once: as it is `named`, or nearest to the root."""
    with _hdf5(path) as file:
        pending, seen, found = [(named, file.get(named))] if named else [], set(), {}
        pending += file.items()
        for name, item in pending:
            if item is not None and item not in seen and not name.startswith("#"):  # those are MATLAB's own
                seen.add(item)
                pending += [(f"{name}/{key}", each) for key, each in getattr(item, "items", list)()]
                if getattr(item, "shape", None) is not None:
                    found[name] = Dataset(path, name, item)
        return found


def shapes(path: Path, named: str | None = None) -> dict[str, Shape]:
    """The arrays in a file of several."""
    if (kind := _format(path)) == "hdf5":
        return {name: each.shape for name, each in _datasets(path, named).items()}
    with decoding(path, f"a {kind} file of numbers"):
        if kind == ".mat":
            return {name: shape for name, shape, _ in scipy.io.whosmat(path)}
        with zipfile.ZipFile(path) as file:
            return {name.removesuffix(".npy"): array_header(file.open(name))[0] for name in file.namelist()}


def find(path: Path, variable: str | None, fits: Callable[[Shape], bool], advice: str) -> Array:
    """The array of a `.npy`, or in a file of several, the one that is named or that alone `fits`."""
    if (kind := _format(path)) == ".npy":
        with decoding(path, "a .npy file of numbers"):
            return np.lib.format.open_memmap(path, "r")
    held = shapes(path, variable := variable and variable.lstrip("/"))
    names = [name for name, shape in held.items() if fits(shape)] if variable is None else [variable]
    if len(names) > 1:
        names = [name for name in names if name.lower().rpartition("/")[2] not in _CLOCKS]
    if len(names) != 1 or (name := names[0]) not in held:
        listed = dict(sorted(held.items(), key=lambda item: not fits(item[1]))[:_MOST_LISTED])
        raise ValueError(f"{path} holds {listed}{' and more' * (len(held) > len(listed))}; {advice}")
    if kind == "hdf5":
        return _datasets(path, name)[name]
    require_memory(math.prod(held[name]), f"reading {path}", "a .npy or HDF5 file is read as it goes")
    with decoding(path, f"a {kind} file of numbers"):
        if kind == ".mat":
            array = np.asarray(scipy.io.loadmat(path, variable_names=[name])[name])
            return array.astype(bool) if (name, array.shape, "logical") in scipy.io.whosmat(path) else array
        with np.load(path, allow_pickle=False) as file:
            return file[name]


def load(path: Path, variable: str | None = None, fits: Callable[[Shape], bool] = bool, advice: str = "") -> np.ndarray:
    """`find`, and read it whole."""
    array = find(path, variable, fits, advice)
    require_memory(math.prod(array.shape) * array.dtype.itemsize, f"reading {path}", "split the file")
    return np.asarray(array[(slice(None),) * len(array.shape)])
