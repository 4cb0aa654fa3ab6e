"""Calling a kernel by its own signature, with arrays that have been checked."""

import contextvars
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import threads
from dtmp_torch._support.storage import address_of
from dtmp_torch.kernels.cpu import library
from dtmp_torch.kernels.cpu.signatures import CONSTANTS, INPUT, INTEGER, REAL, Parameter, packed

Given = tuple[Tensor, Sequence[int]]  # an array, and the shape that it must have

_packed = functools.lru_cache(64)(packed)
_CPU = torch.device("cpu")
_ON_THE_HEAP = range(2**23 + 2**20, 2**25)  # bytes: more than a 1080p frame, and less than glibc always maps
_LARGEST = 2**48  # ctypes would drop the high bits of a larger integer in silence

# While a `tape.Tape` records, it is told of each call: the function, its values, and its arrays by place.
recorder: contextvars.ContextVar[Callable[..., None] | None] = contextvars.ContextVar("recorder", default=None)


def broadcast(x: Tensor, shape: Sequence[int]) -> Given:
    """An input that may have size 1 along some axes."""
    return x if x.shape == shape else x.expand(shape), shape


@functools.lru_cache(256)
def maker(shape: tuple[int, ...], dtype: torch.dtype, strides: tuple[int, ...] | None = None) -> Callable[[], Tensor]:
    """What makes uninitialised outputs. A step asks for dozens, so all that can be is worked out once."""
    shape = tuple(map(operator.index, shape))
    if min(shape, default=1) < 1:
        raise ValueError(f"a kernel cannot give an array of shape {shape}")
    if (size := math.prod(shape) * dtype.itemsize) in _ON_THE_HEAP and strides is None:
        # torch asks for aligned blocks, which glibc cannot fit into the hole that one of the same size has left.
        return lambda: torch.frombuffer(np.empty(size, np.uint8), dtype=dtype).view(shape).detach()
    like = torch.empty(0, dtype=dtype, device=_CPU)  # its methods are twice as quick as `torch.empty`
    return (
        functools.partial(like.new_empty_strided, shape, strides)
        if strides
        else functools.partial(like.new_empty, shape)
    )


def function(name: str) -> tuple[Any, list[Parameter]]:
    """A kernel, and its parameters after the thread count."""
    found = library.current()
    if found is None:
        raise RuntimeError(f"the kernel {name} was called, but the kernels are off")
    return found.kernels[name]


def run(name: str, *arguments: Any) -> list[Tensor]:
    """Call a kernel, which may use as many threads as torch, and return its outputs.

    An input is `Given`, and is copied if it is not dense. For an output, pass its shape, or a `Given` to overwrite.
    """
    kernel, parameters = function(name)
    values: list[Any] = []
    arrays, outputs, record = {}, [], recorder.get()
    for (label, kind, dtype, nullable), x in zip(parameters, arguments, strict=True):
        if kind is INTEGER:
            if type(x) is not int or not -_LARGEST < x < _LARGEST:
                raise ValueError(f"the kernel {name} needs an integer of ordinary size for {label}, got {x!r}")
        elif kind is REAL:
            x = float(x)
        elif x is None:
            if not nullable:
                raise ValueError(f"the kernel {name} needs {label}")
        elif kind is CONSTANTS:
            x = _packed(x, dtype)
        else:
            if kind is not INPUT and not (x and isinstance(x[0], Tensor)):
                array = maker(x, dtype)() if record is None else torch.empty(x, dtype=dtype, device=_CPU)
                x = array.data_ptr()
            else:
                array, shape = x
                if not (x := address_of(array)) or array.dtype is not dtype or array.shape != shape or 0 in shape:
                    raise ValueError(
                        f"the kernel {name} needs {label} as {dtype} of shape {tuple(shape)}, with memory of its own "
                        f"on the CPU; got {array.dtype} of shape {tuple(array.shape)} on {array.device}"
                    )
                if not array.is_contiguous() or array.is_neg():
                    array = array.resolve_neg().contiguous()
                    x = array.data_ptr()
            arrays[len(values)] = array  # a copy must outlive the call
            if kind is not INPUT:
                outputs.append(array)
        values.append(x)
    if kernel(threads.allowed(), *values):
        raise MemoryError(f"the kernel {name} ran out of memory")
    if record is not None:
        record(kernel, values, arrays)
    return outputs
