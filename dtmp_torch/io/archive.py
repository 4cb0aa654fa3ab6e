"""Versioned `.npz` files: arrays and a JSON header, with no pickle."""

import contextlib
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from dtmp_torch.io.files import PathLike, atomic, existing

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    KeyError,
    NotImplementedError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    OverflowError,
)


def write(path: PathLike, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a file of the given kind, atomically."""
    text = json.dumps({"format": f"dtmp_torch {kind}", "version": version, **header})
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, header=np.array(text), **arrays)


class Archive:
    """An open file. Whatever is wrong with it is reported as one ValueError that names it."""

    def __init__(self, zipped: zipfile.ZipFile) -> None:
        self._zipped = zipped
        self.names = [name.removesuffix(".npy") for name in zipped.namelist()]
        if "header" not in self.names:
            raise ValueError(f"it has no header, only {self.names[:8]}")
        self.header: dict[str, Any] = dict(json.loads(str(self.array("header"))))

    def array(self, name: str) -> np.ndarray:
        """Read an array, after making sure that the file holds as many bytes as it claims."""
        member = self._zipped.getinfo(f"{name}.npy")
        with self._zipped.open(member) as file:
            read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = read_header(file)
            if dtype.hasobject:
                raise ValueError(f"{name} is a pickled object, which is never opened")
            if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
                raise ValueError(f"{name} claims the shape {shape}, but holds {member.file_size - file.tell()} bytes")
            file.seek(0)
            array = npy.read_array(file, allow_pickle=False)
            return array.astype(dtype.newbyteorder("="), copy=False)


@contextlib.contextmanager
def read(path: PathLike, kind: str, newest: int) -> Iterator[Archive]:
    """Open a file of the given kind, in any version up to `newest`."""
    source: Path = existing(path)
    try:
        with zipfile.ZipFile(source) as zipped:
            archive = Archive(zipped)
            found, version = archive.header["format"], archive.header["version"]
            if found != f"dtmp_torch {kind}":
                raise ValueError(f"its format is {found!r}")
            if version not in range(1, newest + 1):
                raise ValueError(
                    f"it has version {version!r}, and this release reads up to {newest}; upgrade dtmp_torch"
                )
            yield archive
    except _DAMAGE as error:
        cause = {
            zipfile.BadZipFile: f"it is truncated, damaged or not an .npz ({error})",
            KeyError: f"it lacks {error}",
        }
        raise ValueError(f"cannot read {source} as {kind}: {cause.get(type(error), error)}") from error


def check_same(saved: dict[str, Any], given: dict[str, Any]) -> None:
    """Refuse to go on from a file that was written under other settings. One that it does not know is passed over."""
    for key, value in json.loads(json.dumps(given)).items():
        if saved.get(key, value) != value:
            raise ValueError(f"it was written with {key} = {saved[key]!r}, not {value!r}")
