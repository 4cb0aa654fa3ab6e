"""The binding to src/arithmetic.cpp, which takes torch's pointwise operations and sums out of a tape's Python.

Between two kernels the caches have lost torch's dispatcher, and even a product of two numbers takes 20 µs.
"""

import enum
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Code = enum.IntEnum(
    "Code", "COPY ADD MUL DIV ADDCMUL LERP MAX MIN LT LE EQ NE WHERE ABS SQRT RSQRT LOG SHRINK", start=0
)
WORDS = 42  # in an instruction
_AXES = 4
_TYPES, _NUMBER = {torch.float32: 0, torch.bool: 1, torch.int64: 2}, 3  # the last dtype only as an output


class Instruction(NamedTuple):
    """`out = code(*inputs)`, or `out += code(*inputs)` along the axes in which `out` is too small."""

    out: Tensor
    code: Code
    inputs: tuple[Tensor | float, ...]
    sums: bool = False


def _clamp(x: Tensor, low: Any = None, high: Any = None) -> tuple[Any, ...] | None:
    return (Code.MAX, x, low) if high is None else (Code.MIN, x, high) if low is None else None


_POINTWISE: dict[str, Callable[..., tuple[Any, ...] | None]] = {
    "clone": lambda a, **_: (Code.COPY, a),
    "_to_copy": lambda a, **_: (Code.COPY, a),
    "zeros_like": lambda _, **__: (Code.COPY, 0),
    "add": lambda a, b, alpha=1: (Code.ADD, a, b, alpha),
    "sub": lambda a, b, alpha=1: (Code.ADD, a, b, -alpha),
    "rsub": lambda a, b, alpha=1: (Code.ADD, b, a, -alpha),
    "mul": lambda a, b: (Code.MUL, a, b),
    "neg": lambda a: (Code.MUL, a, -1),
    "pow": lambda a, b: (Code.MUL, a, a) if isinstance(b, int) and b == 2 else None,
    "div": lambda a, b, rounding_mode=None: None if rounding_mode else (Code.DIV, a, b),
    "reciprocal": lambda a: (Code.DIV, 1, a),
    "addcmul": lambda a, b, c, value=1: (Code.ADDCMUL, a, b, c, value),
    "lerp": lambda a, b, c: (Code.LERP, a, b, c),
    "relu": lambda a: (Code.MAX, a, 0),
    "clamp": _clamp,
    **dict.fromkeys(("maximum", "clamp_min", "bitwise_or"), lambda a, b: (Code.MAX, a, b)),
    **dict.fromkeys(("minimum", "clamp_max", "bitwise_and"), lambda a, b: (Code.MIN, a, b)),
    "bitwise_not": lambda a: (Code.EQ, a, 0),
    "lt": lambda a, b: (Code.LT, a, b),
    "gt": lambda a, b: (Code.LT, b, a),
    "le": lambda a, b: (Code.LE, a, b),
    "ge": lambda a, b: (Code.LE, b, a),
    "eq": lambda a, b: (Code.EQ, a, b),
    "ne": lambda a, b: (Code.NE, a, b),
    "where": lambda a, b, c: (Code.WHERE, a, b, c),
    "masked_fill": lambda a, b, c: (Code.WHERE, b, c, a),
    "abs": lambda a: (Code.ABS, a),
    "sqrt": lambda a: (Code.SQRT, a),
    "rsqrt": lambda a: (Code.RSQRT, a),
    "log10": lambda a: (Code.LOG, a, 1 / math.log(10)),
    "hardshrink": lambda a, b=0.5: (Code.SHRINK, a, b),
}


def _joined(out: Tensor, parts: list[Tensor], axis: int) -> list[Instruction]:
    places = out.split([x.shape[axis] for x in parts], axis)
    return [Instruction(place, Code.COPY, (x,)) for place, x in zip(places, parts, strict=True)]


def _summed(name: str, out: Tensor, x: Tensor, axes: Any = None, keepdim: bool = False, **_: Any) -> list[Instruction]:
    summed = {axis % max(x.ndim, 1) for axis in ([axes] if isinstance(axes, int) else axes or range(x.ndim))}
    out = out.view([1 if axis in summed else size for axis, size in enumerate(x.shape)])
    code, number = (Code.NE, 0) if name == "any" else (Code.MUL, out.numel() / x.numel() if name == "mean" else 1)
    return [Instruction(out, Code.COPY, (0,)), Instruction(out, code, (x, number), sums=True)]


def lower(name: str, out: Tensor, *args: Any, **keywords: Any) -> list[Instruction]:
    """What gives the result `out` of one of torch's operations, or nothing if that is left to torch."""
    given = args[0] if name in ("cat", "stack") else [x for x in args if isinstance(x, Tensor)]
    if out.dtype not in _TYPES or any(x.dtype not in (torch.float32, torch.bool) or x.is_neg() for x in given):
        return []
    if not all(x.numel() for x in given) or (out.dtype is torch.int64 and name != "_to_copy"):
        return []
    if any(x.ndim - x.shape.count(1) > _AXES for x in (out, *given)):
        return []
    if name in ("cat", "stack"):
        axis = (args[1] if len(args) > 1 else 0) % out.ndim
        return _joined(out, [x.unsqueeze(axis) for x in given] if name == "stack" else given, axis)
    if name == "any" or (name in ("sum", "mean") and out.dtype is torch.float32):
        return _summed(name, out, *args, **keywords)
    form = _POINTWISE[name](*args, **keywords) if name in _POINTWISE else None
    return [] if form is None else [Instruction(out, form[0], form[1:])]


def encode(instruction: Instruction, locate: Callable[[Tensor], Sequence[int]]) -> list[int]:
    """Its words. `locate` gives a tensor's array, and its offset in that."""
    operands = instruction.out, *instruction.inputs
    tensors = torch.broadcast_tensors(*(x for x in operands if isinstance(x, Tensor)))
    steps = map(list, zip(*([step * x.itemsize for step in x.stride()] for x in tensors), strict=True))
    axes: list[tuple[int, list[int]]] = []  # the size and the strides of each, from the row outward
    for size, step in sorted(zip(tensors[0].shape, steps, strict=True), key=lambda axis: axis[1][instruction.sums]):
        if axes and step == [axes[-1][0] * inner for inner in axes[-1][1]]:
            axes[-1] = size * axes[-1][0], axes[-1][1]
        elif size > 1:
            axes.append((size, step))
    sizes, strides = zip(*reversed(axes + [(1, [0] * len(tensors))] * (_AXES - len(axes))), strict=True)
    words, each = [instruction.code, instruction.sums, len(operands) - 1, *sizes], zip(*strides, strict=True)
    for x in operands:
        if isinstance(x, Tensor):
            words += _TYPES[x.dtype], *locate(x), *next(each)
        else:
            rounded = x if abs(x) <= torch.finfo(torch.float32).max else x * math.inf
            words += _NUMBER, 0, *struct.unpack("=q", struct.pack("=ff", rounded, rounded)), *[0] * _AXES
    return words + [0] * (WORDS - len(words))
