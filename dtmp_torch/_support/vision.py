"""kornia and torchvision, imported when they are first needed. Each takes about a second."""

import functools
import importlib
import warnings
from typing import Any


def _imported(name: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of what torch has deprecated since they were written
        return importlib.import_module(name)


@functools.cache
def kornia() -> Any:
    return _imported("kornia")


@functools.cache
def torchvision() -> Any:
    """None if it is not there, or was built for another torch."""
    try:
        return _imported("torchvision")
    except (ImportError, RuntimeError, OSError, AttributeError):
        return None
