"""Launching a Triton kernel, as one operation of torch's that takes tensors and returns new ones."""

import contextlib
import functools
import importlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import tensors

Given = tuple[Tensor, tuple[int, ...]]  # an input, and the shape that it must have
WARPS = 8
# The items that one program takes on a device. The interpreter spends its time on programs, and takes more in each.
ITEMS, PATCHES = 1024, 16
INTERPRETED_ITEMS, INTERPRETED_PATCHES = 2**14, 2**9
READINGS = 4096  # that a program takes at once, where it goes through all of a camera's
MOST_PROGRAMS = 2**30
_SCHEMA = "launch(str name, int programs, Tensor[] inputs, int[] sizes, ScalarType dtype, Scalar[] numbers) -> Tensor[]"


def blocks() -> tuple[int, int]:
    """How many pixels or readings a program takes, and how many patches."""
    return (INTERPRETED_ITEMS, INTERPRETED_PATCHES) if tensors.EMULATES_GPU else (ITEMS, PATCHES)


def programs_for(items: int, each: int) -> int:
    """How many it takes to cover one picture."""
    return -(-items // each)


@functools.cache
def find(name: str) -> Any:
    """The kernel "file.function" of `src/`."""
    file, function = name.split(".")
    return getattr(importlib.import_module(f"dtmp_torch.kernels.gpu.src.{file}"), function)


def _launch(
    name: str, programs: int, inputs: list[Tensor], sizes: list[int], dtype: torch.dtype, numbers: list[float]
) -> list[Tensor]:
    device = inputs[0].device
    outputs = [torch.empty(size, dtype=dtype, device=device) for size in sizes]
    # Triton launches on the current device. Its interpreter computes in NumPy, on idle lanes too.
    guard: contextlib.AbstractContextManager[Any]
    guard = torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore")
    with guard:
        find(name)[(programs,)](*inputs, *outputs, *numbers, num_warps=WARPS)
    return outputs


@functools.cache
def _library() -> torch.library.Library:
    """Through the dispatcher, a profiler or a recording sees each launch."""
    library = torch.library.Library("dtmp_torch", "FRAGMENT")
    library.define(_SCHEMA)
    library.impl("launch", _launch, "CompositeExplicitAutograd")
    return library


def launch(
    name: str,
    programs: int,
    inputs: Sequence[Given],
    outputs: Sequence[tuple[int, ...]],
    numbers: Sequence[float],
    dtype: torch.dtype = torch.float32,
) -> list[Tensor]:
    """Run a kernel, and give its outputs, which have these shapes. A kernel trusts its sizes, so they are checked."""
    device = inputs[0][0].device
    for x, shape in inputs:
        if x.shape != shape or x.device != device:
            raise ValueError(f"{name} needs {tuple(shape)} on {device}, and got {tuple(x.shape)} on {x.device}")
    if not 0 < programs <= MOST_PROGRAMS:
        raise ValueError(f"{name} cannot run {programs} programs")
    _library()
    dense = [x.detach().resolve_neg().contiguous() for x, _ in inputs]
    found = torch.ops.dtmp_torch.launch(name, programs, dense, list(map(math.prod, outputs)), dtype, list(numbers))
    return [x.view(shape) for x, shape in zip(found, outputs, strict=True)]
