"""Finding the compiled library, and calling it with arrays that have been checked."""

import ctypes
import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import threads
from dtmp_torch.kernels import compilation

VARIABLE = "DTMP_KERNELS"
_TYPES: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
_CPU = torch.device("cpu")
_ON_THE_HEAP = range(2**23 + 2**20, 2**25)  # bytes: more than a 1080p frame, and less than glibc always maps
_FOLDER = Path(__file__).parent


class Library(NamedTuple):
    """The kernels for one instruction set."""

    name: str
    functions: ctypes.CDLL


def supported() -> list[str]:
    """The instruction sets that this processor runs, the widest first."""
    names = list(compilation.TARGETS)
    widest = torch.backends.cpu.get_cpu_capability().lower()
    return names[names.index(widest) :] if widest in names else ["portable"]


def paths(name: str) -> list[Path]:
    """The installed libraries for an instruction set."""
    return sorted(_FOLDER.glob(f"_{name}.*"))


def opened(name: str, path: Path) -> Library:
    """Load a library, if it was built from the present sources."""
    functions = ctypes.CDLL(str(path))
    functions.dtmp_digest.restype = ctypes.c_int64
    if functions.dtmp_digest() != compilation.digest():
        raise OSError(f"{path.name} was built from other sources")
    functions.dtmp_use_openmp(threads.openmp_region())
    return Library(name, functions)


@functools.cache
def current() -> Library | None:
    """The library that the environment asks for, or the best that there is. None stands for plain torch."""
    wanted = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    if wanted in ("off", "0"):
        return None
    if wanted not in ("auto", "1", *supported()):
        raise ValueError(f"{VARIABLE} is {wanted!r}; on this machine it can be off, auto or {', '.join(supported())}")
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


class Array:
    """Dense memory on the CPU, of a known shape and dtype. Nothing else reaches a kernel as a pointer."""

    __slots__ = ("_as_parameter_", "tensor")

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self._as_parameter_ = tensor, tensor.data_ptr()  # which is what ctypes passes


def given(x: Tensor, shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Array:
    """An input, which must have exactly this shape and dtype. It is copied if it is not dense."""
    if x.shape != shape or x.dtype != dtype or not x.is_cpu or x.layout != torch.strided or 0 in shape:
        raise ValueError(
            f"a kernel needs {dtype} of shape {tuple(shape)} on the CPU, with something in it; "
            f"got {x.dtype} of shape {tuple(x.shape)} on {x.device}"
        )
    return Array((x.resolve_neg() if x.is_neg() else x).contiguous())


def spread_over(x: Tensor, shape: Sequence[int]) -> Array:
    """`given` for an input that may broadcast."""
    return given(x if x.shape == shape else x.expand(shape), shape)


@functools.lru_cache(256)
def _maker(shape: tuple[int, ...], dtype: torch.dtype) -> Callable[[], Tensor]:
    """A step asks for dozens of arrays, so all that can be is worked out once."""
    if min(shape) < 1:
        raise ValueError(f"a kernel cannot give an array of shape {tuple(shape)}")
    if (size := math.prod(shape) * dtype.itemsize) in _ON_THE_HEAP:
        # torch asks for aligned blocks, which glibc cannot fit into the hole that one of the same size has left.
        return lambda: torch.frombuffer(bytearray(size), dtype=dtype).view(shape).detach()
    return functools.partial(torch.empty, *shape, dtype=dtype, device=_CPU)


def fresh(shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Array:
    """An output, which the kernel fills."""
    return Array(_maker(shape, dtype)())


def run(name: str, *arguments: Array | float | None) -> None:
    """Call a kernel, which may use as many threads as torch."""
    library = current()
    if library is None:
        raise RuntimeError(f"the kernel {name} was called, but the kernels are off")
    function = getattr(library.functions, f"dtmp_{name}")
    if function.argtypes is None:
        function.argtypes = [ctypes.c_int64, *(_TYPES.get(type(x), ctypes.c_void_p) for x in arguments)]
    if function(threads.allowed(), *arguments):
        raise MemoryError(f"the kernel {name} ran out of memory")
