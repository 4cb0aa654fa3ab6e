"""Who gets the cores: the kernels, or torch's operations.

Each parallel operation of torch waits for all its threads. Beside a busy process one of them is seldom running, and
a step of many small operations slows tenfold. The kernels can avoid that wait (see src/runtime.cpp), so while they do
the heavy work, torch does the light work on the calling thread alone.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import threadpoolctl
import torch

_PROCESS = os.getpid()
_local = threading.local()


def _setter(runtime: Any) -> Callable[[int], int]:
    def swap(count: int) -> int:
        before = runtime.num_threads
        runtime.set_num_threads(count)
        return before

    return swap


@functools.cache
def _setters() -> list[Callable[[int], int]]:
    """Each sets a limit that is the calling thread's own, and returns the one before.

    `torch.set_num_threads` would reach the caller's other threads too.
    """
    found = list(map(_setter, threadpoolctl.ThreadpoolController().select(user_api="openmp").lib_controllers))
    for path in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        with contextlib.suppress(OSError, AttributeError):  # not every torch has MKL linked into it
            found.append(ctypes.CDLL(str(path)).MKL_Set_Num_Threads_Local)
    return found


def openmp_region() -> Any:
    """The function that starts a parallel region in torch's own OpenMP, or None where that cannot be had."""
    # A forked child has lost its parent's workers, and OpenMP would wait for them for ever.
    if sys.platform != "linux" or os.getpid() != _PROCESS:
        return None
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)


def allowed() -> int:
    """The caller's `torch.get_num_threads()`."""
    return getattr(_local, "allowed", None) or torch.get_num_threads()


@contextlib.contextmanager
def _torch_on(count: int) -> Iterator[None]:
    held, _local.allowed = getattr(_local, "allowed", None), allowed()
    before = [swap(count) for swap in _setters()]
    try:
        yield
    finally:
        for swap, old in zip(_setters()[::-1], before[::-1], strict=True):  # two of them may share one runtime
            swap(old)
        _local.allowed = held


def torch_alone(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Keep torch to the calling thread in this block."""
    return _torch_on(1) if wanted and torch.get_num_threads() > 1 else contextlib.nullcontext()


def torch_freed() -> contextlib.AbstractContextManager[None]:
    """Give torch its threads back in this block, for a caller's own network."""
    if torch.compiler.is_compiling() or allowed() == torch.get_num_threads():
        return contextlib.nullcontext()
    return _torch_on(allowed())
