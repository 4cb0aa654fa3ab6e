"""Errors and warnings of our own, and what those of other libraries mean. It imports none of them."""

import errno
import re

_NO_MEMORY = re.compile(r"can't allocate memory|not enough memory|out of memory|bad_alloc|ALLOC_FAILED", re.IGNORECASE)


class FallbackWarning(RuntimeWarning):
    """A GPU takes a slower path than the one that it should."""


class CaptureError(RuntimeError):
    """The capture of a CUDA graph failed, and the process cannot safely go on."""


def add_note(error: BaseException, note: str) -> None:
    """`error.add_note`, which Python 3.10 lacks."""
    vars(error).setdefault("__notes__", []).append(note)


def is_out_of_memory(error: BaseException) -> bool:
    """On a CPU, torch says so with a plain RuntimeError."""
    if isinstance(error, RuntimeError):
        return type(error).__name__ == "OutOfMemoryError" or _NO_MEMORY.search(str(error)) is not None
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
