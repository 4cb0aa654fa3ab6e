"""Using a module that belongs to the caller, without changing it."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from dtmp_torch._support import threads

Marked = TypeVar("Marked")


def frugal(denoiser: Marked) -> Marked:
    """Mark a function or a class of ours whose heavy work runs on the kernels, and so needs no threads of torch's."""
    denoiser.dtmp_frugal = True  # type: ignore[attr-defined]
    return denoiser


def borrowed(module: Callable[..., Any], like: Tensor, method: str = "forward") -> Callable[..., Any]:
    """Wrap a callable so that, if it is a module, it runs in eval mode, on the device and in the dtype of `like`.

    The module keeps its mode, its device and its batch-norm statistics, and gradients reach its own parameters.
    It has all of torch's threads, unless it is `frugal`.
    """

    def call(*arguments: Any, **keywords: Any) -> Any:
        with contextlib.nullcontext() if getattr(module, "dtmp_frugal", False) else threads.torch_freed():
            if isinstance(module, nn.Module):
                return evaluated(module, arguments, keywords)
            return (module if method == "forward" else getattr(module, method))(*arguments, **keywords)

    def evaluated(module: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        own = itertools.chain(module.named_parameters(), module.named_buffers())
        moved = {
            f"module.{name}": tensor.to(like.device, like.dtype if tensor.is_floating_point() else tensor.dtype)
            for name, tensor in own
            if tensor.device != like.device or (tensor.is_floating_point() and tensor.dtype != like.dtype)
        }
        training = [part for part in module.modules() if part.training]
        try:
            for part in training:
                part.training = False
            if moved:
                return torch.func.functional_call(_Method(module, method), moved, arguments, keywords)
            return (module if method == "forward" else getattr(module, method))(*arguments, **keywords)
        finally:
            for part in training:
                part.training = True

    return call


class _Method(nn.Module):
    """One method of a module as `forward`, which is all that `functional_call` can run."""

    def __init__(self, module: nn.Module, method: str) -> None:
        super().__init__()
        self.module, self.method = module, method

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        return (self.module if self.method == "forward" else getattr(self.module, self.method))(*arguments, **keywords)
