"""Checks made at the public boundary. Each error names the argument and the value it had."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import private
from dtmp_torch._support.tensors import is_tracing

Checked = TypeVar("Checked")

_LARGEST = 2**63 - 1


def _scalar(value: object) -> object:
    """Python's own number for NumPy's, or for a tensor of one value."""
    if isinstance(value, (Tensor, np.ndarray, np.generic)) and math.prod(value.shape) == 1:
        return value if isinstance(value, Tensor) and value.is_meta else value.item()
    return value


def integer(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, if it is one within the bounds."""
    value = value if type(value) is int else _scalar(value)
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not least <= int(value) <= (_LARGEST if most is None else most):
        between = f"between {least} and {_LARGEST if most is None else most}"
        bounds = f"at least {least}" if most is None and int(value) < least else between
        raise ValueError(f"{name} must be {bounds}, got {value}")
    return int(value)


def boolean(name: str, value: object) -> bool:
    """Return `value` as a bool, if it is True or False."""
    if not isinstance(found := _scalar(value), bool):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return found


def number(name: str, value: object, least: float = 0.0, most: float = math.inf, *, above: bool = False) -> float:
    """Return `value` as a float, if it is finite and within the bounds; `above` excludes the lower one."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    found = math.inf if isinstance(value, int) and value.bit_length() > 1023 else float(value)
    if not (math.isfinite(found) and least <= found <= most) or (above and found == least):
        interval = f"{'(' if above else '['}{least:g}, {most:g}{']' if math.isfinite(most) else ')'}"
        raise ValueError(f"{name} must be in {interval}, got {value}")
    return found


def listed(value: Any) -> Any:
    """A vector as a list, and anything else as it is."""
    return value.tolist() if isinstance(value, (Tensor, np.ndarray)) and value.ndim == 1 else value


def sizes(name: str, value: Sequence[int], axes: str) -> tuple[int, ...]:
    """Return a shape with one positive size for each of the comma-separated `axes`."""
    value = listed(value)
    if not isinstance(value, Sequence) or len(value) != len(axes.split(",")):
        raise ValueError(f"{name} must be ({axes}), got {tuple(value) if isinstance(value, Sequence) else value!r}")
    return tuple(integer(f"each size in {name}={tuple(value)}", size, 1) for size in value)


def function(name: str, value: Checked) -> Checked:
    """Return `value`, if it is None or can be called, and is not a class where an instance is meant."""
    if value is not None and (not callable(value) or isinstance(value, type)):
        raise TypeError(f"{name} must be a function or an instance of a module, got {value!r}")
    return value


def floating(name: str, value: object) -> Tensor:
    """Return `value`, if it is a float32 or float64 tensor that holds something."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor or a NumPy array, got {type(value).__name__}")
    if value.is_complex():
        raise TypeError(f"{name} must be real, got complex values ({value.dtype})")
    if value.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, got {value.dtype}; convert it with .float()")
    if value.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(value.shape)}")
    return value


def is_finite(value: Tensor) -> bool:
    """Whether no entry is NaN or infinite. It waits for the device, so keep it out of iterations."""
    if is_tracing() or value.is_meta:
        return True
    value = private.unwrap(value)
    total = (value.detach() if value.requires_grad else value).sum().item()
    return math.isfinite(total) or bool(value.isfinite().all())  # a sum that overflowed does not settle it


def finite(name: str, value: object) -> Tensor:
    """Return `value`, if it is a floating tensor without NaN or infinity."""
    tensor = floating(name, value)
    if not is_finite(tensor):
        tensor = private.unwrap(tensor)
        bad = (~tensor.isfinite()).nonzero()
        where = tuple(bad[0].tolist())
        raise ValueError(
            f"{name} has {len(bad)} NaN or infinite values; the first is {tensor[where].item()} at {where}"
        )
    return tensor


def _is_whole(value: object) -> bool:
    return isinstance(value, Tensor) and not (value.is_floating_point() or value.is_complex())


def real(value: Tensor) -> Tensor:
    """Integers and booleans as float32, unscaled. Anything else as it is."""
    return value.float() if _is_whole(value) else value


def scaled(name: str, value: Tensor) -> Tensor:
    """Integers as float32, scaled to [0, 1] by the largest value of their type. Other tensors as they are."""
    if not _is_whole(value):
        return value
    peak, values = 1 if value.dtype == torch.bool else torch.iinfo(value.dtype).max, value.float()
    if (
        peak > 2**16
        and value.numel()
        and not is_tracing()
        and 0 < (most := float(private.unwrap(values).abs().max())) < peak / 256
    ):
        raise ValueError(
            f"{name} is {value.dtype} and only reaches {most:.0f}, so its type does not tell what white is; "
            f"divide it by that, such as {name} / 255"
        )
    return values / peak


def pixels(name: str, value: object) -> Tensor:
    """Return finite frames, `scaled` if they are integers."""
    return finite(name, scaled(name, value) if isinstance(value, Tensor) else value)


def runs(numbers: list[int]) -> list[tuple[int, int]]:
    """The first and the last of each run of successive numbers."""
    held = set(numbers)
    return list(zip(*(sorted(n for n in held if n + step not in held) for step in (-1, 1)), strict=True))


def frames_named(numbers: list[int], most: int = 8) -> str:
    """Frames in words, for a message: the first few runs of them."""
    spans = [str(first) + f"-{last}" * (last > first) for first, last in runs(numbers)]
    return f"frame{'s' * (len(set(numbers)) > 1)} {', '.join(spans[:most])}{' and more' * (len(spans) > most)}"
