"""The bindings to src/operators.py."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch.kernels.gpu.choice import MOST_PIXELS
from dtmp_torch.kernels.gpu.launching import Given, blocks, launch, programs_for


class Transform(NamedTuple):
    """Signs, a DCT and a choice of rows, for clips (..., T, H, W). Only `draw` makes one."""

    signs: Tensor  # (T, words): int32, a bit for each pixel
    rows: Tensor  # (T, m): int32, rising
    down: Tensor  # (H, 2): the DCT's twiddles
    across: Tensor  # (W, 2)

    def _given(self) -> list[Given]:
        return [(x, x.shape) for x in self]

    def sample(self, x: Tensor) -> Tensor:
        """Measure."""
        (frames, count), height, width, block = self.rows.shape, len(self.down), len(self.across), blocks()[0]
        (signs, *tables), clip = self._given(), (*x.shape[:-3], frames, height, width)
        pictures, sizes = x.shape[:-2].numel(), (frames, height, width)
        programs = pictures * programs_for(height * width, block)
        (scrambled,) = launch("operators.scramble", programs, [(x, clip), signs], [clip], [*sizes, block])
        spectrum = torch.view_as_real(torch.fft.rfft2(scrambled)), (*clip[:-1], width // 2 + 1, 2)
        programs, y = pictures * programs_for(count, block), (*clip[:-2], count)
        return launch("operators.gather", programs, [spectrum, *tables], [y], [*sizes, count, block])[0]

    def spread(self, y: Tensor, onto: Tensor | None = None) -> Tensor:
        """Apply the adjoint, and add `onto`."""
        (frames, count), height, width, block = self.rows.shape, len(self.down), len(self.across), blocks()[0]
        (signs, *tables), clip = self._given(), (*y.shape[:-2], frames, height, width)
        pictures, sizes, half = y.shape[:-1].numel(), (frames, height, width), (*clip[:-1], width // 2 + 1, 2)
        programs, readings = pictures * programs_for(height * half[-2], block), (y, (*clip[:-2], count))
        (spectrum,) = launch("operators.fill", programs, [readings, *tables], [half], [*sizes, count, block])
        x = torch.fft.irfft2(torch.view_as_complex(spectrum), (height, width), norm="forward")
        inputs = (x, clip), signs, (x if onto is None else onto.expand(clip), clip)
        programs, numbers = pictures * programs_for(height * width, block), [*sizes, int(onto is not None), block]
        return launch("operators.unscramble", programs, inputs, [clip], numbers)[0]


def draw(key: int, frames: Tensor, count: int, down: Tensor, across: Tensor) -> Transform:
    """The patterns of the frames with these numbers, for pictures whose axes have these twiddles."""
    pixels, block = len(down) * len(across), blocks()[0]
    if not 1 <= count <= pixels <= MOST_PIXELS or frames.dtype != torch.int64:
        raise ValueError(f"cannot choose {count} rows of {pixels} for frames of {frames.dtype}")
    total, words = len(frames), -(-pixels // 32)
    programs, outputs = total * programs_for(words + count, block), [(total, words), (total, count)]
    numbers = key, pixels, count, block
    signs, rows = launch("operators.draw", programs, [(frames, (total,))], outputs, numbers, torch.int32)
    return Transform(signs, rows, down, across)
