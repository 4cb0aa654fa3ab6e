"""What every public function does with its arguments, and with the state of its caller's program."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import threads
from dtmp_torch._support.storage import check_storage

Function = TypeVar("Function", bound=Callable[..., Any])

_AUTOCASTING = tuple(filter(torch.amp.is_autocast_available, ("cpu", "cuda", "mps", "xpu")))
_ARRAYS = (Tensor, np.ndarray)


def _unmasked(value: Any) -> tuple[Any, Any]:
    """The values of a masked array of NumPy's or torch's and where they are missing, or anything else and None."""
    if isinstance(value, np.ma.MaskedArray):
        return value.data, np.ma.getmaskarray(value) if np.ma.is_masked(value) else None
    if isinstance(value, torch.masked.MaskedTensor) and value.layout == torch.strided:
        return value.get_data(), None if value.get_mask().all() else ~value.get_mask()
    return value, None


def as_tensor(name: str, value: Any) -> Any:
    """A NumPy array of numbers as a tensor of the same type on the CPU, and anything else as it is.

    A tensor whose values cannot all be read is refused.
    """
    if type(value) is not Tensor:
        value, missing = _unmasked(value)
        if missing is not None:
            raise ValueError(
                f"{name} is a masked array with {int(missing.sum())} masked values, and only the readings of a solver "
                f"may have gaps; fill them in"
            )
    if isinstance(value, Tensor):
        check_storage(name, value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "buifc":
        return torch.from_numpy(np.require(np.asarray(value), value.dtype.newbyteorder("="), ["C", "A", "W"]))
    return value


def _with_masked_as_lost(call: inspect.BoundArguments) -> inspect.BoundArguments:
    y, missing = _unmasked(call.arguments["y"])
    lost = as_tensor("lost", call.arguments.get("lost"))
    if missing is not None:
        missing = as_tensor("the mask of y", missing)
        fits = isinstance(lost, Tensor) and (lost.dtype, lost.shape) == (torch.bool, missing.shape)
        lost = missing if lost is None else lost | missing.to(lost.device) if fits else lost  # a wrong one is refused
    call.arguments.update(y=y, lost=lost)
    return call


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast off. Residuals and a denoiser's divergence are small differences, which 16 bits would lose."""
    with contextlib.ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, _AUTOCASTING):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def public(function: Function) -> Function:
    """Take NumPy arrays for tensors, compute in the input's own precision, and after a fork use one thread.

    Where the function takes `y` and `lost`, the masked entries of `y` are lost.
    """
    signature = inspect.signature(function)
    names, masked = tuple(signature.parameters), (np.ma.MaskedArray, torch.masked.MaskedTensor)
    place = names.index("y") if {"y", "lost"} <= set(names) else None

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if place is not None and isinstance(arguments[place] if place < len(arguments) else keywords.get("y"), masked):
            bound = _with_masked_as_lost(signature.bind(*arguments, **keywords))
            arguments, keywords = bound.args, bound.kwargs
        given = [as_tensor(n, x) if isinstance(x, _ARRAYS) else x for n, x in zip(names, arguments, strict=False)]
        given += arguments[len(names) :]
        keywords = {name: as_tensor(name, x) if isinstance(x, _ARRAYS) else x for name, x in keywords.items()}
        forked = not torch.compiler.is_compiling() and threads.lost_its_workers()
        if not (forked or any(map(torch.is_autocast_enabled, _AUTOCASTING))):
            return function(*given, **keywords)
        with full_precision(), threads.torch_alone(forked):
            return function(*given, **keywords)

    return cast(Function, call)


def on_host(function: Function) -> Function:
    """Make a function's tensors on the CPU, whatever the default device is."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with contextlib.nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
            return function(*arguments, **keywords)

    return cast(Function, call)
