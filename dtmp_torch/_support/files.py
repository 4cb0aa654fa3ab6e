"""Opening inputs with clear errors, and writing outputs whole or not at all."""

import contextlib
import errno
import io
import json
import os
import re
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from dtmp_torch._support.errors import add_note

PathLike = str | os.PathLike[str]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_address(path: Path) -> bool:
    """Whether a path stands for a network address. It has the scheme and the host alone; a `Link` has the rest."""
    return len(path.parts) == 2 and re.fullmatch(r"[a-z][a-z\d+]+:", path.parts[0]) is not None and not path.exists()


def is_live(path: Path) -> bool:
    """Whether a path is standard input, which is "-", a pipe or an address."""
    return str(path) == "-" or path.is_fifo() or path.is_char_device() or is_address(path)


def text_of(path: Path) -> str:
    return "//".join(path.parts) if is_address(path) else str(path)


def name_of(path: Path) -> str:
    """What to call an input in a message."""
    return "standard input" if str(path) == "-" else text_of(path)


def opened(path: Path) -> io.FileIO:
    """A live input without a buffer, so that a read gives what has come, and does not wait for more."""
    return io.FileIO(sys.stdin.fileno(), closefd=False) if str(path) == "-" else io.FileIO(path)


def existing(path: PathLike) -> Path:
    """Return `path` if it is a folder, or a file with something in it."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty (0 bytes)")
    return path


def read_text(path: PathLike, errors: str = "strict") -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with plain newlines."""
    data = existing(path).read_bytes()
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors).read()


@contextlib.contextmanager
def decoding(path: Path, kind: str, failure: str = "{path} is truncated, or is not {kind}") -> Iterator[None]:
    """Name the file in whatever a library raises for a broken one, which can be of any type."""
    try:
        yield
    except (MemoryError, PermissionError, ImportError, Warning):
        raise
    except Exception as error:
        cause = "it lacks " * isinstance(error, KeyError) + " ".join(str(error).splitlines()[:1])
        raise ValueError(f"{failure.format(path=path, kind=kind)}: {cause or type(error).__name__}") from error


def scratch_beside(path: Path) -> Path:
    """An unused name in the folder of `path`, from which a rename to `path` is atomic."""
    if blocking := next((place for place in path.parents if place.is_file()), None):
        raise NotADirectoryError(f"cannot write {path}: {blocking} is a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.stem[:40]}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Have the system's errors name an output, and not its scratch files or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno is None or not (".partial" in str(error.filename) or error.errno in _NO_ROOM):
            raise
        named = OSError(error.errno, os.strerror(error.errno), str(path))
        for note in getattr(error, "__notes__", ()):
            add_note(named, note)
        raise named from error


def refuse_folder(path: Path) -> None:
    """Refuse a folder where a file is to be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch name to write to. It becomes `path` if the block ends well, and is removed otherwise."""
    path = Path(path)
    refuse_folder(path)
    scratch = scratch_beside(path)
    with writing(path):
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def refuse_overwrite(output: Path, *inputs: Path | None) -> None:
    """Refuse an output that is one of the inputs, or a folder that holds one."""
    present = [source for source in inputs if source is not None and source.exists()] if output.exists() else []
    for source in present:
        if any(output.samefile(place) for place in (source, *source.resolve().parents)):
            raise ValueError(f"writing {output} would overwrite the input {source}; choose another --output")
