"""Who gets the cores: the kernels, or torch's operations.

Each parallel operation of torch waits for all its threads. Beside a busy process one of them is seldom running, and
a step of many small operations slows tenfold. The kernels notice that wait and avoid it (see threads.cpp), so while
they do the heavy work, torch does the light work on the calling thread alone.
"""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import threadpoolctl
import torch

_FORKED_WITHOUT_EXEC = 0x40  # among the flags that Linux keeps for a process
_NOTHING = contextlib.nullcontext()


class _Local(threading.local):
    allowed = 0  # the caller's own thread count, while torch is held to another


_local = _Local()


def _was_forked() -> bool:
    try:
        return bool(int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return False


def _after_fork() -> None:
    """It may be we who started the workers, so the child's own operations must not wait for them either."""
    _forked.append(True)
    for _, put in _limits():
        put(1)


_forked = [True] * _was_forked()  # this module may first be imported in the child
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def lost_its_workers() -> bool:
    """Whether this thread came through a fork. Its OpenMP workers did not, and it would wait for them for ever."""
    return bool(_forked) and threading.current_thread() is threading.main_thread()


def _torch_libraries() -> list[ctypes.CDLL]:
    found = []
    for path in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        with contextlib.suppress(OSError):
            found.append(ctypes.CDLL(str(path)))
    return found


@functools.cache
def _runtimes() -> list[ctypes.CDLL]:
    """The OpenMP runtimes that are loaded. Where torch's library leads to its own, that one is enough."""
    own = [library for library in _torch_libraries() if hasattr(library, "omp_set_num_threads")][:1]
    if own:
        return own
    loaded = threadpoolctl.ThreadpoolController().select(user_api="openmp").lib_controllers
    return [runtime.dynlib for runtime in sorted(loaded, key=lambda runtime: "torch" not in runtime.filepath)]


def openmp() -> ctypes.CDLL | None:
    """The OpenMP runtime that torch uses, if it has one."""
    return next(iter(_runtimes()), None)


@functools.cache
def _limits() -> list[tuple[Callable[[], int] | None, Callable[[int], int]]]:
    """A getter and a setter for each limit that is the calling thread's own. MKL's setter returns the old value.

    `torch.set_num_threads` would reach the caller's other threads too.
    """
    found: list[Any] = [(runtime.omp_get_max_threads, runtime.omp_set_num_threads) for runtime in _runtimes()]
    name = "MKL_Set_Num_Threads_Local"  # not every torch has MKL linked into it
    return found + [(None, getattr(library, name)) for library in _torch_libraries() if hasattr(library, name)]


def allowed() -> int:
    """How many threads the caller lets us use: its `torch.get_num_threads()`."""
    return 1 if _forked and lost_its_workers() else _local.allowed or torch.get_num_threads()


class _TorchOn:
    """Gives torch this many threads in a block."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __enter__(self) -> None:
        self.held, _local.allowed = _local.allowed, allowed()
        self.before = []
        for get, put in _limits():
            old = get() if get else None
            answer = put(self.count)
            self.before.append((put, answer if old is None else old))

    def __exit__(self, *_: object) -> None:
        for put, old in reversed(self.before):  # two of them may share one runtime
            put(old)
        _local.allowed = self.held


def torch_alone(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Keep torch to the calling thread in this block."""
    return _TorchOn(1) if wanted and torch.get_num_threads() > 1 else _NOTHING


def torch_freed() -> contextlib.AbstractContextManager[None]:
    """Give torch its threads back in this block, for a caller's own network."""
    return _NOTHING if torch.compiler.is_compiling() or allowed() == torch.get_num_threads() else _TorchOn(allowed())
