"""Running the heavy parts of a step through `torch.compile`, where that is asked for and possible."""

import contextlib
import contextvars
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch

from dtmp_torch._support import private
from dtmp_torch._support.errors import is_out_of_memory

Function = TypeVar("Function", bound=Callable[..., Any])

_wanted = contextvars.ContextVar("fusion", default=False)
_failures: list[str] = []
_VARIANTS = 64  # sizes, dtypes and settings for which one function may be compiled in a process


@contextlib.contextmanager
def fusing(wanted: bool) -> Iterator[None]:
    """Compile the `fusable` functions that this block calls."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def fusion_wanted() -> bool:
    """Whether a Python number given to a `fusable` function would be compiled into it."""
    return torch.compiler.is_compiling() or _wanted.get()


def fusable(function: Function) -> Function:
    """Mark a pure function of tensors as worth compiling. Without a compiler it runs as it is, after one warning."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return torch.compile(function, dynamic=False)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if torch.compiler.is_compiling() or _failures or not _wanted.get():
            return function(*arguments)
        try:
            fused = compiled()
            with warnings.catch_warnings(), private.recompile_limit(_VARIANTS):
                warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
                return fused(*arguments)
        except Exception as error:  # a missing compiler, a missing Triton and an old GPU each have a type of their own
            if is_out_of_memory(error):
                raise
            cause = " ".join(str(error).strip().splitlines()[:2])
        with fusing(False):
            result = function(*arguments)  # which raises again, if the fault was not the compiler's
        _failures.append(cause)
        warnings.warn(f"torch.compile failed, so dtmp_torch goes on in eager mode: {cause}", stacklevel=2)
        return result

    return cast(Function, call)
