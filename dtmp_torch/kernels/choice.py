"""The one place that chooses between a kernel and its twin in plain torch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from dtmp_torch._support.tensors import is_tracing
from dtmp_torch.kernels import library

Function = TypeVar("Function", bound=Callable[..., Any])

_PLAIN = (Tensor, torch.nn.Parameter)


def _fit(values: tuple[Any, ...], recording: bool) -> bool:
    for x in values:
        if isinstance(x, Tensor):
            if x.dtype != torch.float32 or not x.is_cpu or type(x) not in _PLAIN or (recording and x.requires_grad):
                return False
        elif isinstance(x, tuple) and not _fit(x, recording):
            return False
    return True


def serve(*values: Any, linear: bool = False) -> bool:
    """Whether kernels can stand in for torch on these values, which may be tensors or tuples of them.

    They take float32 on the CPU, when nothing is tracing or differentiating. A `linear` one has its own gradient.
    """
    return (
        not is_tracing()
        and _fit(values, torch.is_grad_enabled() and not linear)
        and not torch._C._are_functorch_transforms_active()
        and torch.autograd.forward_ad._current_level < 0
        and not torch._C._is_tracing()
        and library.current() is not None
    )


def twin_of(kernel: Callable[..., Any]) -> Callable[[Function], Function]:
    """Mark a function as the specification of a kernel with the same arguments, which runs wherever it can."""

    def decorate(twin: Function) -> Function:
        @functools.wraps(twin)
        def call(*arguments: Any) -> Any:
            return kernel(*arguments) if serve(*arguments) else twin(*arguments)

        return cast(Function, call)

    return decorate


def path(like: Tensor) -> str:
    """What solves for tensors like this one: "avx512", "avx2", "portable", or "torch" for the twins."""
    found = library.current() if serve(like) else None
    return "torch" if found is None else found.name
