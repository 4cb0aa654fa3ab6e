"""Using a module that belongs to the caller, without changing it, though other threads may be using it too."""

import collections
import contextlib
import copy
import itertools
import os
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from dtmp_torch._support import threads

Marked = TypeVar("Marked")

_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child would never see another thread let go of it
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
_borrowers: collections.Counter[int] = collections.Counter()  # of each part that was in training mode, by its id


def uses_cpu_kernels(denoiser: Marked) -> Marked:
    """Mark a function or a class of ours whose heavy work runs on the kernels, and so needs no threads of torch's."""
    denoiser.dtmp_uses_cpu_kernels = True  # type: ignore[attr-defined]
    return denoiser


@contextlib.contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Eval mode, until the last thread that needs it is done."""
    with _lock:
        parts = [part for part in module.modules() if part.training or id(part) in _borrowers]
        for part in parts:
            _borrowers[id(part)] += 1
            part.training = False
    try:
        yield
    finally:
        with _lock:
            for part in parts:
                _borrowers[id(part)] -= 1
                if not _borrowers[id(part)]:
                    del _borrowers[id(part)]
                    part.training = True


def _stand_in(module: nn.Module, move: Callable[[Tensor], Tensor], made: dict[int, Any]) -> Any:
    """A module that shares all with this one but its tensors, which are moved, and its mode, which is eval."""
    module = getattr(module, "_orig_mod", module)  # a compiled one would call the original
    if id(module) in made:
        return made[id(module)]
    if isinstance(module, torch.jit.ScriptModule):  # its tensors are not Python's to replace
        script = copy.deepcopy(module).eval()
        for x in itertools.chain(script.parameters(), script.buffers()):
            x.data = move(x.data)
        return script
    made[id(module)] = reference = object.__new__(type(module))
    own = vars(reference)
    own |= {
        name: types.MethodType(value.__func__, reference) if getattr(value, "__self__", None) is module else value
        for name, value in vars(module).items()
        if name != "_compiled_call_impl"
    }
    for kind in ("_parameters", "_buffers"):
        own[kind] = {name: x if x is None else made.setdefault(id(x), move(x)) for name, x in own[kind].items()}
    own["_modules"] = {name: x if x is None else _stand_in(x, move, made) for name, x in own["_modules"].items()}
    own["training"] = False
    return reference


def twin(module: Marked) -> Marked:
    """A module as it is now, whatever attributes a later call gives the original. Anything else is its own twin."""
    if not isinstance(module, nn.Module) or isinstance(module, torch.jit.ScriptModule) or hasattr(module, "_orig_mod"):
        return module
    return module if torch.compiler.is_compiling() else _stand_in(module, lambda x: x, {})


def borrowed(module: Callable[..., Any], like: Tensor, method: str = "forward") -> Callable[..., Any]:
    """Wrap a callable so that, if it is a module, it runs in eval mode, on the device and in the dtype of `like`.

    The module keeps its mode, its device and its batch-norm statistics, and gradients reach its own parameters.
    It has all of torch's threads, unless it is `uses_cpu_kernels`.
    """

    def wanted(x: Tensor) -> tuple[torch.device, torch.dtype]:
        return like.device, like.dtype if x.is_floating_point() else x.dtype

    def call(*arguments: Any, **keywords: Any) -> Any:
        def run(target: Any) -> Any:
            return (target if method == "forward" else getattr(target, method))(*arguments, **keywords)

        with contextlib.nullcontext() if getattr(module, "dtmp_uses_cpu_kernels", False) else threads.torch_freed():
            if not isinstance(module, nn.Module):
                return run(module)
            if any((x.device, x.dtype) != wanted(x) for x in itertools.chain(module.parameters(), module.buffers())):
                return run(_stand_in(module, lambda x: x.to(*wanted(x)), {}))
            if torch.compiler.is_compiling() and not any(part.training for part in module.modules()):
                return run(module)  # a graph can hold no lock
            with _evaluating(module):
                return run(module)

    return call
