"""What the kernels share."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

# Pointers. Their names tell what to compile for where there is no GPU to launch on.
Floats: TypeAlias = tl.tensor
Words: TypeAlias = tl.tensor
Longs: TypeAlias = tl.tensor


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with one binary for all sizes and addresses: the one that was compiled in CI, and checks itself."""
    names = list(inspect.signature(function).parameters)[:-1]  # the last is the size of a block
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def share_of(count: tl.tensor, block: tl.constexpr, step: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This program's picture, and its block of the `count` items of that picture. Blocks begin `step` apart."""
    programs = (count + step - 1) // step
    return (tl.program_id(0) // programs).to(tl.int64), tl.program_id(0) % programs * step + tl.arange(0, block)


@triton.jit
def sum_of(values: Floats, count: tl.tensor) -> tl.tensor:
    """Of so many values in a row, always added in the same order."""
    total, first = tl.zeros((256,), tl.float32), 0
    while first < count:
        at = first + tl.arange(0, 256)
        total += tl.load(values + at, at < count, 0.0)
        first += 256
    return tl.sum(total)
