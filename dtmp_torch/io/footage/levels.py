"""From stored values to [0, 1], with a word wherever the file leaves black or white in doubt."""

import warnings

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch.io.footage.sources import Picture

OVERSHOOT = 1.5  # frames that pass this are not on the [0, 1] scale
_UNDERSHOOT = -0.25  # and noise does not take black below this
_JUDGED_FRAMES = 64  # a recording may begin in the dark
_SPARE_BITS = 2  # that a 16-bit type must leave unused, to be taken for a smaller one
_DEPTHS = (1, 8, 10, 12, 14)


class Levels:
    """Scales the frames of one reading of some footage."""

    def __init__(self, name: str, black: float | None, peak: float | None) -> None:
        self._name, self._black, self._peak = name, black, peak
        self._trusted = True  # the peak that the file states
        self._seen, self._lowest, self._highest = 0, 0.0, 0.0
        self._assumed: int | None = None  # the peak of an integer type, where nothing else said

    def _find_peak(self, picture: Picture, highest: float) -> float:
        if self._peak is not None:
            return self._peak
        # Some cameras state their depth, and yet shift their values to the top of the type.
        self._trusted &= picture.peak is None or highest <= picture.peak or self._seen > 0
        if picture.peak is not None and self._trusted:
            return picture.peak
        dtype = picture.pixels.dtype
        if dtype.kind in "ui" and dtype.itemsize <= 2:
            self._assumed = int(np.iinfo(dtype).max)
            return self._assumed
        return 1

    def __call__(self, picture: Picture) -> Tensor:
        """The frame as float32 (C, H, W)."""
        frame = torch.from_numpy(np.array(picture.pixels, np.float32, order="C"))
        lowest, highest = map(float, checks.finite(f"a frame of {self._name}", frame).aminmax())
        black, peak = self._black or 0, self._find_peak(picture, highest)
        if peak <= black:
            raise ValueError(f"black must be below the value of white, {peak:g}; got {black:g}")
        if self._peak is None and highest - black > OVERSHOOT * (peak - black):
            raise ValueError(
                f"a frame of {self._name} is {picture.pixels.dtype} up to {highest:g}; "
                "give the value of white with peak= or --peak"
            )
        self._lowest, self._highest = min(self._lowest, lowest / peak), max(self._highest, highest)
        self._seen += 1
        if self._seen == _JUDGED_FRAMES:
            self._judge()
        return (frame.sub_(black) if black else frame).div_(peak - black)

    def finish(self) -> None:
        """Say what there is to say of a short clip."""
        if self._seen < _JUDGED_FRAMES:
            self._judge()

    def _judge(self) -> None:
        if self._assumed and 0 < self._highest <= (1 if self._assumed < 256 else 65535 >> _SPARE_BITS):
            likely = next(2**bits - 1 for bits in _DEPTHS if self._highest < 2**bits)
            warnings.warn(
                f"{self._name} only reaches {self._highest:g} of {self._assumed}, which is taken for white, so the "
                f"frames are dark and any PSNR is inflated; give white with peak= or --peak, such as {likely}",
                stacklevel=4,
            )
        if self._black is None and self._lowest < _UNDERSHOOT:
            warnings.warn(
                f"{self._name} goes down to {self._lowest:.2g} of white, and 0 is taken for black; "
                "give the value of black with black= or --black",
                stacklevel=4,
            )
