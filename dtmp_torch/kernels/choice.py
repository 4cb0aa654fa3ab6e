"""The one place that chooses between a kernel and its reference in plain torch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from dtmp_torch._support import private
from dtmp_torch._support.storage import address_of
from dtmp_torch.kernels.cpu import calling, library
from dtmp_torch.kernels.gpu.choice import TRIALS

Function = TypeVar("Function", bound=Callable[..., Any])


def serve(*values: Any, linear: bool = False) -> bool:
    """Whether kernels can stand in for torch on these values, which may be tensors or tuples of them.

    They take float32 with memory of its own on the CPU, when nothing is tracing or differentiating. A `linear` one has
    its own gradient.
    """
    if torch.compiler.is_compiling() or (private.is_intercepted() and calling.recorder.get() is None):
        return False
    recording, pending = not linear and torch.is_grad_enabled(), list(values)
    for x in pending:
        if isinstance(x, tuple):
            pending += x
        elif isinstance(x, Tensor) and (
            x.dtype is not torch.float32 or (recording and x.requires_grad) or not address_of(x)
        ):
            return False
    return library.current() is not None


def reference_for(kernel: Callable[..., Any]) -> Callable[[Function], Function]:
    """Mark a function as the specification of a kernel with the same arguments, which runs wherever it can."""

    def decorate(reference: Function) -> Function:
        @functools.wraps(reference)
        def call(*arguments: Any) -> Any:
            return kernel(*arguments) if serve(*arguments) else reference(*arguments)

        return cast(Function, call)

    return decorate


def path(like: Tensor) -> str:
    """What solves for tensors like this one: "avx512", "avx2", "portable", "triton", or "torch" for the references."""
    like = like if like.numel() else like.new_empty(1)
    if any([trial.serves(like) for trial in TRIALS]):  # noqa: C419
        return "triton"
    found = library.current() if serve(like) else None
    return "torch" if found is None else found.name
