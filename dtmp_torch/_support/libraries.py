"""Libraries that tensors can do without. They are slow to import and large to install, so each waits for its use."""

import functools
import importlib
import warnings
from typing import Any


@functools.cache
def need(name: str) -> Any:
    """A library, or an error that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of what torch has deprecated since it was written
            return importlib.import_module(name)
    except ModuleNotFoundError as error:
        message = f"this needs the package {name}, which cannot be imported ({error}); run pip install {name}"
        raise ModuleNotFoundError(message, name=name) from error
