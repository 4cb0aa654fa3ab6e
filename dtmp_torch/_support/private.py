"""Every private part of torch that we use, each with a fallback for a release that lacks it."""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def _find(module: str, path: str) -> Any:
    try:
        return functools.reduce(getattr, path.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


def _makes_odd_tensors() -> bool:
    """Fake tensors and the gradients of `torch.func` show in any new tensor."""
    probe = torch.empty(1, device="cpu")
    try:
        return type(probe) is not Tensor or not probe.data_ptr()
    except RuntimeError:
        return True


def _inside_functorch() -> bool:
    """`torch.func` refuses an autograd function of the old style."""

    class Probe(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any) -> None: ...

    try:
        Probe.apply()
    except RuntimeError:
        return True
    return False


def _inside_dual_level() -> bool:
    """Levels of forward-mode differentiation cannot be nested."""
    try:
        with forward_ad.dual_level():
            return False
    except RuntimeError:
        return True


_dispatch_mode, _FAKE = _find("torch", "_C._get_dispatch_mode"), _find("torch", "_C._TorchDispatchModeKey.FAKE")
_dispatch_modes: Callable[[], int] = _find("torch", "_C._len_torch_dispatch_stack") or _makes_odd_tensors
_jit_tracing: Callable[[], bool] = _find("torch", "_C._is_tracing") or _find("torch", "jit.is_tracing")
_KNOWS_LEVEL = hasattr(forward_ad, "_current_level")

in_functorch: Callable[[], bool] = _find("torch", "_C._are_functorch_transforms_active") or _inside_functorch
convolution = _find("torch", "_convolution")  # the one that takes `allow_tf32`, or None
DispatchMode = _find("torch.utils._python_dispatch", "TorchDispatchMode") or object  # without it, no graph is captured
# Context managers, each None if it is absent.
outside_functorch = _find("torch", "_C._DisableFuncTorch")
_outside_fake_mode = _find("torch._subclasses.fake_tensor", "unset_fake_temporarily")


def unwrap(x: Tensor) -> Tensor:
    """The tensor under the wrappers of `torch.func`. The public function for it came with torch 2.7."""
    if (public := _find("torch.func", "debug_unwrap")) is not None:
        return public(x)
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """Copy tensors of one dtype, if possible in one launch."""
    if (together := _find("torch", "_foreach_copy_")) is not None:
        together(targets, sources)
    else:
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)


def in_fake_mode() -> bool:
    """Whether new tensors have shapes but no values."""
    if _dispatch_mode is None or _FAKE is None:
        return type(torch.empty(0, device="cpu")) is not Tensor
    return _dispatch_mode(_FAKE) is not None


def outside_fake_mode() -> contextlib.AbstractContextManager[Any]:
    """Make real tensors in this block."""
    return (_outside_fake_mode or contextlib.nullcontext)()


def is_transformed() -> bool:
    """Whether `torch.func`, forward-mode autograd or a trace is at work, which know only torch's own operations."""
    return bool(
        in_functorch() or _jit_tracing() or (forward_ad._current_level >= 0 if _KNOWS_LEVEL else _inside_dual_level())
    )


def is_intercepted() -> bool:
    """Whether something must see each operation: one of those, or a dispatch mode."""
    return bool(_dispatch_modes()) or is_transformed()


def version_of(x: Tensor) -> object:
    """A value that differs after a tensor has been edited in place. If that cannot be told, it differs each time."""
    return True if x.is_inference() else getattr(x, "_version", object())


def mark_constant(function: Callable[..., Any]) -> None:
    """Do what `torch.compiler.assume_constant_result` does, without the second that importing the compiler takes.

    If the compiler no longer heeds the mark, it traces the function, and `fusion` falls back on eager mode at worst.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]


def recompile_limit(count: int) -> contextlib.AbstractContextManager[Any]:
    """Let the compiler make this many variants of a function in this block."""
    config = _find("torch._dynamo", "config")
    name = next((name for name in ("recompile_limit", "cache_size_limit") if hasattr(config, name)), None)
    return config.patch(**{name: count}) if name and hasattr(config, "patch") else contextlib.nullcontext()
