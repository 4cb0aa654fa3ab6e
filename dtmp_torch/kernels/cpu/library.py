"""Finding and loading the compiled library."""

import ctypes
import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

from dtmp_torch._support import tensors, threads
from dtmp_torch.kernels import constants
from dtmp_torch.kernels.cpu import compilation
from dtmp_torch.kernels.cpu.signatures import Kernels, packed

VARIABLE = tensors.KERNELS
_FOLDER = Path(__file__).parent
# The fields of `OpenMP` in threads.cpp.
_OPENMP = (
    "omp_get_thread_num",
    "GOMP_parallel",
    "__kmpc_global_thread_num",
    "__kmpc_push_num_threads",
    "__kmpc_fork_call",
)


class Library(NamedTuple):
    """The kernels for one instruction set."""

    name: str
    kernels: Kernels


def supported() -> list[str]:
    """The instruction sets that this processor runs, the widest first."""
    names = list(compilation.TARGETS)
    widest = torch.backends.cpu.get_cpu_capability().lower()
    return names[names.index(widest) :] if widest in names else ["portable"]


def paths(name: str) -> list[Path]:
    """The installed libraries for an instruction set."""
    return sorted(_FOLDER.glob(f"_{name}.*"))


def use_openmp(functions: ctypes.CDLL, runtime: object) -> None:
    """Have a library run its tasks on an OpenMP runtime's threads, or without one on the caller's."""
    found = [ctypes.cast(getattr(runtime, name, 0), ctypes.c_void_p) for name in _OPENMP]
    functions.dtmp_use_openmp((ctypes.c_void_p * len(found))(*(found if found[1] or all(found[2:]) else ())))


def opened(name: str, path: Path) -> Library:
    """Load a library, if it was built from the present sources."""
    functions = ctypes.CDLL(str(path))
    functions.dtmp_digest.restype = ctypes.c_int64
    if functions.dtmp_digest() != compilation.digest():
        raise OSError(f"{path.name} was built from other sources")
    use_openmp(functions, threads.openmp())
    kernels = Kernels(functions)
    set_constants, (struct,) = kernels["set_constants"]
    set_constants(1, packed(constants, struct.dtype))
    return Library(name, kernels)


@functools.cache
def current() -> Library | None:
    """The library that the environment asks for, or the best that there is. None stands for plain torch."""
    wanted = tensors.kernels_wanted()
    if wanted in ("off", "0") or tensors.EMULATES_GPU:
        return None
    if wanted not in ("auto", "1", "triton", *supported()):
        known = f"off, auto, triton or {', '.join(supported())}"
        raise ValueError(f"{VARIABLE} is {wanted!r}; on this machine it can be {known}")
    cause = "they were not compiled when it was installed"
    for name in [wanted] if wanted in supported() else supported():
        for path in paths(name):
            try:
                return opened(name, path)
            except OSError as error:
                cause = str(error)
    warnings.warn(
        f"dtmp_torch is on its slower path, without CPU kernels: {cause}. Install it again with a C++17 compiler "
        f"at hand, or set {VARIABLE}=off to silence this",
        RuntimeWarning,
        stacklevel=2,
    )
    return None
