"""How a stage tells the report of a failure, and goes on."""

import contextlib
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

from dtmp_torch._support.errors import CaptureError, FallbackWarning

FAILED, SKIPPED = "**Failed**", "**Skipped**"


def fail(cause: str) -> None:
    """Print a line that fails the check."""
    print(f"{FAILED}: {' '.join(cause.split())}")


@contextlib.contextmanager
def attempt(what: str) -> Iterator[None]:
    """An exception ends the block alone. It is a failure, and so is a fallback."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", FallbackWarning)
        try:
            yield
        except CaptureError:
            raise
        except Exception as error:
            calls = traceback.extract_tb(error.__traceback__)[-4:]
            place = " > ".join(f"{Path(call.filename).name}:{call.lineno}" for call in calls)
            fail(f"{what}: {type(error).__name__}: {str(error)[:500]} ({place})")
    for message in dict.fromkeys(str(each.message) for each in told if each.category is FallbackWarning):
        fail(f"{what}: {message}")
