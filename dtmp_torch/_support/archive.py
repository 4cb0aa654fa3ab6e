"""Versioned `.npz` files: arrays and a JSON header, with no pickle."""

import contextlib
import json
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dtmp_torch._support.files import PathLike, atomic, decoding, existing, refuse_folder
from dtmp_torch._support.memory import require_memory


def write(path: PathLike, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a file of the given kind, atomically."""
    text = json.dumps({"format": f"dtmp_torch {kind}", "version": version, **header})
    if any(np.asarray(x).dtype.hasobject for x in arrays.values()):
        raise TypeError("an archive holds numbers and text, and no Python objects")
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def array_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, order and dtype that a `.npy` states."""
    return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)


class Archive:
    """An open file. Whatever is wrong with it is reported as one ValueError that names it."""

    def __init__(self, zipped: zipfile.ZipFile) -> None:
        self._zipped = zipped
        self.names = [name.removesuffix(".npy") for name in zipped.namelist()]
        if "header" not in self.names:
            raise ValueError(f"it has no header, only {self.names[:8]}")
        self.header: dict[str, Any] = dict(json.loads(str(self.array("header"))))

    @contextlib.contextmanager
    def _opened(self, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
        """An array's bytes, shape, order and dtype, after making sure that the file holds what it claims."""
        member = self._zipped.getinfo(f"{name}.npy")
        with self._zipped.open(member) as file:
            shape, fortran, dtype = array_header(file)
            if dtype.hasobject:
                raise ValueError(f"{name} is a pickled object, which is never opened")
            if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
                raise ValueError(f"{name} claims the shape {shape}, but holds {member.file_size - file.tell()} bytes")
            yield file, shape, fortran, dtype

    def shape(self, name: str) -> tuple[int, ...]:
        """An array's shape, without reading it."""
        with self._opened(name) as (_, shape, _, _):
            return shape

    def array(self, name: str) -> np.ndarray:
        """Read a whole array."""
        with self._opened(name) as (file, shape, _, dtype):
            require_memory(math.prod(shape) * dtype.itemsize, f"{name} {shape}", "use --online")
            file.seek(0)
            return npy.read_array(file, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)

    def rows(self, name: str) -> Iterator[np.ndarray]:
        """Read an array along its first axis. Its checksum is tested when the last row has been read."""
        with self._opened(name) as (file, shape, fortran, dtype):
            if fortran:
                yield from self.array(name)
                return
            for _ in range(shape[0]):
                row = np.frombuffer(file.read(math.prod(shape[1:]) * dtype.itemsize), dtype)
                yield row.astype(dtype.newbyteorder("=")).reshape(shape[1:])


@contextlib.contextmanager
def read(path: PathLike, kind: str, newest: int) -> Iterator[Archive]:
    """Open a file of the given kind, in any version up to `newest`."""
    with decoding(source := existing(path), kind, "cannot read {path} as {kind}"):
        try:
            zipped = zipfile.ZipFile(source)
        except zipfile.BadZipFile as error:
            raise ValueError("it is truncated, damaged or not an .npz") from error
        with zipped:
            archive = Archive(zipped)
            if (found := archive.header["format"]) != f"dtmp_torch {kind}":
                raise ValueError(f"its format is {found!r}")
            if (version := archive.header["version"]) not in range(1, newest + 1):
                raise ValueError(f"it has version {version!r}, and the newest known is {newest}; upgrade dtmp_torch")
            yield archive


def check_same(saved: dict[str, Any], given: dict[str, Any]) -> None:
    """Refuse to go on from a file that was written under other settings. One that it does not know is passed over."""
    for key, value in json.loads(json.dumps(given)).items():
        if saved.get(key, value) != value:
            raise ValueError(f"it was written with {key} = {saved[key]!r}, not {value!r}")


def header_of(path: Path) -> dict[str, Any]:
    """A file's header, which is empty if it is not one of ours."""
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as zipped:
        return Archive(zipped).header
    return {}


def refuse_other_kind(path: Path, kind: str, **stated: str) -> None:
    """Refuse an output that exists, unless it is a file of this kind whose header states these values."""
    refuse_folder(path)
    if not path.exists() or path.stat().st_size == 0:
        return
    header = header_of(path)
    if any(header.get(key) != value for key, value in {"format": f"dtmp_torch {kind}", **stated}.items()):
        held = " ".join(str(header[key]) for key in ("format", "network") if key in header) or "something else"
        raise FileExistsError(f"{path} exists and holds {held}, which is not replaced; choose another --output")
