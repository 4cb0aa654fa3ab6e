"""Which signs and which rows measure a frame. The scheme is part of the file format and never changes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import checks, random
from dtmp_torch._support.tensors import constant

LAST_FRAME = 2**32 - 1
LARGEST_SEED = 2**63 - 1
MOST_PIXELS = 2**31 - 1  # keeps the hash's products below 2**63


def measurement_count(pixels: int, rate: float) -> int:
    """The nearest whole number to `rate * pixels`, and at least 1."""
    checks.integer("the number of pixels under one transform", pixels, 1, MOST_PIXELS)
    return max(1, math.floor(checks.number("rate", rate, 0, 1, above=True) * pixels + 0.5))


@constant
def _bins(pixels: int, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    edges = torch.arange(count + 1, device=device) * pixels // count
    return edges[:-1], edges.diff()


class OneFrame(NamedTuple):
    """A frame's number that Python knows, and the device on which its pattern is wanted."""

    number: int
    device: torch.device


Frames = Tensor | OneFrame


def draw(
    seed: int, frames: Frames, pixels: int, count: int, dtype: torch.dtype, channel: int = 0
) -> tuple[Tensor, Tensor]:
    """Signs (T, pixels) and rising row numbers (T, count) for the frame numbers `frames`.

    One row comes from each of `count` equal bins, which needs no sort and can never repeat a row.
    """
    sign_words = -(-pixels // 32)
    if isinstance(frames, Tensor):
        words = random.words(seed, random.Purpose.PATTERN, frames, sign_words + count, channel)
    else:
        total = sign_words + count
        words = random.words_of_one(seed, random.Purpose.PATTERN, frames.number, total, channel, frames.device)
    first, width = _bins(pixels, count, frames.device)
    return random.signs(words[..., :sign_words], pixels, dtype), first + ((words[..., sign_words:] * width) >> 32)
