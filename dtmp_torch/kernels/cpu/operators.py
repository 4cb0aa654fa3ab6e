"""The bindings to src/patterns.cpp, src/dct.cpp and src/hadamard.cpp."""

import math
from typing import NamedTuple

from torch import Tensor

from dtmp_torch.kernels.cpu.calling import Given, broadcast, run

_LARGEST_ORDER = 108


class Patterns(NamedTuple):
    """The patterns of T frames, as the kernels keep them."""

    signs: Tensor  # (T, words): int32, a bit for each pixel
    rows: Tensor  # (T, m): int32, rising


def _words(pixels: int) -> int:
    return -(-pixels // 32) + 2  # as in src/signs.h


def draw(key: int, frames: Tensor, pixels: int, count: int) -> Patterns:
    """The patterns of the frames with these numbers."""
    if not 1 <= count <= pixels < 2**31:
        raise ValueError(f"cannot choose {count} rows of {pixels}")
    total = len(frames)
    outputs = (total, _words(pixels)), (total, count)
    return Patterns(*run("draw", total, pixels, count, key, (frames, (total,)), *outputs))


class Transform(NamedTuple):
    """Signs, an orthogonal transform and a choice of rows, for clips (..., T, H, W)."""

    patterns: Patterns
    shape: tuple[int, ...]  # (H, W)
    paley: Tensor | None = None  # None for the DCT; otherwise the Hadamard matrix is this one times Sylvester's
    sylvester: int = 0

    def arrays(self) -> tuple[Given, Given]:
        """The signs and the rows, checked against the transform."""
        (frames, count), pixels = self.patterns.rows.shape, math.prod(self.shape)
        if self.paley is not None:
            order = len(self.paley)
            if order > _LARGEST_ORDER or (order > 1 and order % 4) or self.sylvester.bit_count() != 1:
                raise ValueError(f"there is no Hadamard matrix of {order} times {self.sylvester} here")
            if pixels > order * self.sylvester:
                raise ValueError(f"{pixels} pixels do not fit a Hadamard matrix of {order * self.sylvester}")
            pixels = order * self.sylvester
        return (self.patterns.signs, (frames, _words(pixels))), (self.patterns.rows, (frames, count))

    def matrix(self, transposed: bool) -> Given | None:
        """Paley's matrix, if there is one."""
        if self.paley is None:
            return None
        return (self.paley.T if transposed else self.paley).contiguous(), (len(self.paley),) * 2

    def _arguments(self, transposed: bool) -> tuple[Given | int | None, ...]:
        frames, count = self.patterns.rows.shape
        if self.paley is None:
            return frames, *self.shape, count, *self.arrays()
        sizes = math.prod(self.shape), len(self.paley), self.sylvester, count
        return frames, *sizes, self.matrix(transposed), *self.arrays()

    def sample(self, x: Tensor) -> Tensor:
        """Measure."""
        frames, count = self.patterns.rows.shape
        clip, y = (x, (*x.shape[:-3], frames, *self.shape)), (*x.shape[:-2], count)
        name = "dct_sample" if self.paley is None else "hadamard_sample"
        return run(name, x.shape[:-2].numel(), *self._arguments(False), clip, y)[0]

    def spread(self, y: Tensor, onto: Tensor | None = None) -> Tensor:
        """Apply the adjoint, and add `onto`."""
        shape, readings = (*y.shape[:-1], *self.shape), (y, (*y.shape[:-2], *self.patterns.rows.shape))
        base = None if onto is None else broadcast(onto, shape)
        name = "dct_spread" if self.paley is None else "hadamard_spread"
        return run(name, y.shape[:-1].numel(), *self._arguments(True), readings, base, shape)[0]
