"""The project's own counter-based random numbers.

Stored measurements can only be decoded with the patterns that made them, so `words` and `signs` must never
change; docs/formats.md specifies them. All arithmetic is on non-negative integers below 2**63, which makes it
exact, and the same on every device and in plain Python.
"""

import enum
import math
from typing import TypeVar

import torch
from torch import Tensor

from dtmp_torch._support.tensors import constant, wide

Integer = TypeVar("Integer", int, Tensor)

_WORD = 0xFFFFFFFF
_GOLDEN = 0x9E3779B9
MULTIPLIERS = 0x21F0AAAD, 0x735A2D97


class Purpose(enum.IntEnum):
    """Keeps apart the sequences that are drawn from one seed."""

    PATTERN = 0
    PROBE = 1
    NOISE = 2
    SCENE = 3
    EVOLUTION = 4


def mix(x: Integer) -> Integer:
    """A bijection of 32-bit words in which every input bit affects every output bit."""
    x = ((x ^ (x >> 16)) * MULTIPLIERS[0]) & _WORD
    x = ((x ^ (x >> 15)) * MULTIPLIERS[1]) & _WORD
    return x ^ (x >> 15)


@constant
def _counters(count: int, device: torch.device) -> Tensor:
    return mix(torch.arange(count, device=device))


def key_of(seed: int, purpose: Purpose, channel: int = 0) -> int:
    """The word from which a sequence follows."""
    key = _GOLDEN
    for part in (seed & _WORD, seed >> 32, int(purpose), channel):
        key = mix((key + _GOLDEN + part) & _WORD)
    return key


def words(seed: int, purpose: Purpose, index: Tensor, count: int, channel: int = 0) -> Tensor:
    """`count` 32-bit words for each entry of `index`, as int64 of shape (*index.shape, count)."""
    key = key_of(seed, purpose, channel)
    return _words(key, mix((index[..., None] & _WORD) ^ key), count, index.device)


def words_of_one(seed: int, purpose: Purpose, index: int, count: int, channel: int, device: torch.device) -> Tensor:
    """`words` (1, count) for an index that Python knows, in half the operations."""
    key = key_of(seed, purpose, channel)
    return _words(key, mix((index & _WORD) ^ key), count, device)[None]


def _words(key: int, salt: Tensor | int, count: int, device: torch.device) -> Tensor:
    return mix(((_counters(count, device) ^ salt) + key) & _WORD)


@constant
def _byte_shifts(device: torch.device) -> Tensor:
    return torch.arange(0, 32, 8, device=device)


@constant
def _signs_of_bytes(dtype: torch.dtype, device: torch.device) -> Tensor:
    bits = (torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)) & 1
    return (1 - 2 * bits).to(dtype)


def signs(source: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """The first `count` bits of the words in `source`, lowest first, as +1 for a clear bit and -1 for a set one."""
    octets = (source[..., None] >> _byte_shifts(source.device)) & 255
    table = _signs_of_bytes(dtype, source.device)
    return table.index_select(0, octets.flatten()).view(*source.shape[:-1], -1)[..., :count]


def normal(seed: int, purpose: Purpose, shape: tuple[int, ...], like: Tensor, start: int = 0) -> Tensor:
    """Standard Gaussian values; row `i` of the first axis depends on `start + i` and not on the other rows."""
    index = torch.arange(start, start + shape[0], device=like.device)
    uniform = (wide(words(seed, purpose, index, math.prod(shape[1:]))) + 0.5) / 2**32
    return torch.special.ndtri(uniform).to(like).view(shape)


def probe(like: Tensor, axes: int, draw: int = 0) -> Tensor:
    """Random signs with the shape of the last `axes` axes of `like`, so that a batch shares one probe."""
    shape = like.shape[-axes:]
    index = torch.full((), draw, device=like.device)
    source = words(0, Purpose.PROBE, index, -(-shape.numel() // 32))
    return signs(source, shape.numel(), like.dtype).reshape(shape)


def example(*shape: int) -> Tensor:
    """Fixed Gaussian numbers for a kernel's trial, in float64 on the CPU."""
    return normal(0, Purpose.PROBE, shape, torch.empty(0, dtype=torch.float64, device="cpu"))
