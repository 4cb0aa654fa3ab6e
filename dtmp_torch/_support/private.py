"""Every private part of torch that we use."""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import unset_fake_temporarily
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

ITEM = torch.ops.aten._local_scalar_dense.default
convolution = torch._convolution  # the one that takes `allow_tf32`
copy_each = torch._foreach_copy_  # in one launch, if the tensors have one dtype
is_jit_tracing = torch._C._is_tracing
in_functorch = torch._C._are_functorch_transforms_active
outside_functorch, outside_fake_mode = torch._C._DisableFuncTorch, unset_fake_temporarily


class DispatchMode(TorchDispatchMode):
    """One that does not import the compiler, which takes seconds, only to hide from it."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


@contextlib.contextmanager
def unobserved() -> Iterator[None]:
    """Hide a block from `torch.func`, and from a tape or any other dispatch mode."""
    with outside_functorch(), _disable_current_modes():
        yield


def unwrap(x: Tensor) -> Tensor:
    """The tensor under the wrappers of `torch.func`. Under `torch.vmap`, that is the whole batch."""
    while in_functorch() and torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


def in_fake_mode() -> bool:
    """Whether new tensors have shapes but no values."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def is_transformed() -> bool:
    """Whether `torch.func`, forward-mode autograd or a trace is at work, which know only torch's own operations."""
    return bool(in_functorch() or is_jit_tracing() or forward_ad._current_level >= 0)


def is_intercepted() -> bool:
    """Whether something must see each operation: one of those, or a dispatch mode."""
    return bool(torch._C._len_torch_dispatch_stack()) or is_transformed()


def version_of(x: Tensor) -> int:
    """A number that changes when a tensor is edited in place. One from inference mode has none."""
    return -1 if x.is_inference() else x._version


def mark_constant(function: Callable[..., Any]) -> None:
    """Do what `torch.compiler.assume_constant_result` does, without the second that importing the compiler takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]


def recompile_limit(count: int) -> contextlib.AbstractContextManager[Any]:
    """Let the compiler make this many variants of a function in this block."""
    name = "recompile_limit" if torch.__version__ >= "2.7" else "cache_size_limit"
    return importlib.import_module("torch._dynamo").config.patch(**{name: count})


def writes(operation: Any) -> bool:
    """Whether one of torch's operations changes the values of an argument."""
    return operation._schema.is_mutable and torch.Tag.inplace_view not in operation.tags
