"""What every public function does with the state of its caller's program, and with NumPy arrays."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import torch

Function = TypeVar("Function", bound=Callable[..., Any])

_AUTOCASTING = ("cpu", "cuda", "mps", "xpu")


def as_tensor(value: Any) -> Any:
    """A NumPy array of numbers as a tensor of the same type on the CPU, and anything else as it is."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "buifc":
        return value
    return torch.from_numpy(np.require(np.asarray(value), value.dtype.newbyteorder("="), ["C", "A", "W"]))


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast off. Residuals and a denoiser's divergence are small differences, which 16 bits would lose."""
    with contextlib.ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, _AUTOCASTING):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def public(function: Function) -> Function:
    """Take NumPy arrays for tensors, and compute in the input's own precision."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        arguments, keywords = tuple(map(as_tensor, arguments)), {key: as_tensor(x) for key, x in keywords.items()}
        if not any(map(torch.is_autocast_enabled, _AUTOCASTING)):
            return function(*arguments, **keywords)
        with full_precision():
            return function(*arguments, **keywords)

    return cast(Function, call)


def on_host(function: Function) -> Function:
    """Make a function's tensors on the CPU, whatever the default device is."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            return function(*arguments, **keywords)

    return cast(Function, call)
