"""The one place that chooses between a kernel and its reference in plain torch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from dtmp_torch._support import private
from dtmp_torch._support.storage import address_of
from dtmp_torch._support.tensors import map_tensors
from dtmp_torch.kernels.cpu import calling, library
from dtmp_torch.kernels.gpu.choice import TRIALS, Trial

Function = TypeVar("Function", bound=Callable[..., Any])
_TYPES = torch.float32, torch.int32, torch.uint8  # the others are those of indices that a kernel gave, and of frames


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
        elif isinstance(x, Tensor) and (x.dtype not in _TYPES or (recording and x.requires_grad) or not address_of(x)):
            return False
    return library.current() is not None


class OnTriton(NamedTuple):
    """A reference's stand-in on a GPU. It is used on a device once it has passed a `Trial` there."""

    name: str
    kernel: Callable[..., Any]
    example: Callable[[], tuple[Any, ...]]  # the trial's arguments, in float64 on the CPU
    when: Callable[..., bool] | None = None


def reference_for(
    kernel: Callable[..., Any] | None = None, when: Callable[..., bool] | None = None, gpu: OnTriton | None = None
) -> Callable[[Function], Function]:
    """Mark a function as the specification of kernels with the same arguments, which run wherever they can.

    `when` tells from those arguments whether the CPU's kernel covers the case.
    """

    def decorate(reference: Function) -> Function:
        def compare(device: torch.device) -> tuple[Any, Any]:
            assert gpu is not None
            given = gpu.example()
            return gpu.kernel(*map_tensors(lambda x: x.to(device, torch.float32), given)), reference(*given)

        trial = gpu and Trial(gpu.name, compare)

        @functools.wraps(reference)
        def call(*given: Any) -> Any:
            if kernel is not None and serve(*given) and (when is None or when(*given)):
                return kernel(*given)
            if gpu is not None and trial and (gpu.when is None or gpu.when(*given)) and trial.serves(*given):
                return gpu.kernel(*given)
            return reference(*given)

        return cast(Function, call)

    return decorate


def path(like: Tensor) -> str:
    """What solves for tensors like this one: "avx512", "avx2", "portable", "triton", or "torch" for the references."""
    like = like if like.numel() else like.new_empty(1)
    if any([trial.serves(like) for trial in TRIALS]):  # noqa: C419
        return "triton"
    found = library.current() if serve(like) else None
    return "torch" if found is None else found.name
