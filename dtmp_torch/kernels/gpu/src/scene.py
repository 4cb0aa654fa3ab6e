"""The pass over a whole frame that follows its mask. `background/running.py` specifies it."""

import triton
import triton.language as tl

from dtmp_torch.kernels import constants as K
from dtmp_torch.kernels.gpu.src.common import Floats, kernel, share_of

_RAW_SHARE, _MAX_FOLD, _MIN_GAIN = map(tl.constexpr, (K.RAW_SHARE, K.MAX_FOLD, K.MIN_GAIN))


@triton.jit
def _corner(i: tl.tensor, size: tl.tensor, later: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Along one axis, one of the two cells of 4 between whose centres a pixel lies, and its weight."""
    eighths = tl.maximum(2 * i - 3, 0)
    return tl.minimum(eighths // 8 + later, (size - 1) // 4), tl.where(later != 0, eighths % 8, 8 - eighths % 8) / 8


@triton.jit
def _raw(rate: tl.tensor) -> tl.tensor:
    return tl.maximum(1 - 2 * rate, 0.0) * _RAW_SHARE


@kernel
def update_background(
    basis: Floats,
    hidden: Floats,
    frame: Floats,
    noisy: Floats,
    background: Floats,
    clears: Floats,
    rates: Floats,
    settles: Floats,
    gains: Floats,
    grains: Floats,
    variances: Floats,
    typicals: Floats,
    new_basis: Floats,
    new_hidden: Floats,
    new_change: Floats,
    new_gains: Floats,
    new_grains: Floats,
    height: tl.int32,
    width: tl.int32,
    block: tl.constexpr,
) -> None:
    """Update a background of rank 1."""
    n, i = share_of(height * width, block, block)
    at, inside, typical = n * height * width + i, i < height * width, tl.load(typicals + n)
    most = tl.minimum(4 * typical, _MAX_FOLD)
    fold = tl.minimum(tl.maximum(tl.load(gains + n), 1 - most), 1 + most)
    fold = tl.maximum(fold, tl.abs(tl.load(gains + n)) * _MIN_GAIN)
    first, gain = tl.load(basis + at, inside, 0.0) * fold, tl.load(gains + n) / fold
    light = tl.minimum(tl.maximum(gain, _MIN_GAIN), 1 / _MIN_GAIN)
    share, settle = tl.zeros((block,), tl.float32), tl.zeros((block,), tl.float32)
    for k in range(4):
        row, down = _corner(i // width, height, k // 2)
        column, across = _corner(i % width, width, k % 2)
        cell = (n * ((height + 3) // 4) + row) * ((width + 3) // 4) + column
        rate = tl.maximum(tl.load(rates + cell, inside, 0.0), tl.load(clears + cell, inside, 0.0) * typical)
        share, settle = share + down * across * rate, settle + down * across * tl.load(settles + cell, inside, 0.0)
    seen = tl.load(frame + at, inside, 0.0)
    change = seen - tl.load(background + at, inside, 0.0)
    step = (change + _raw(share) * (tl.load(noisy + at, inside, 0.0) - seen) + (gain - light) * first) * (share / light)
    kept = tl.load(hidden + at, inside, 0.0) * (1 - share) * fold
    moved = settle * tl.where(settle > 0, change / light, -kept)
    tl.store(new_basis + at, first + (step + moved), inside)
    tl.store(new_hidden + at, kept - moved, inside)
    tl.store(new_change + at, change - gain * (step + moved), inside)
    if tl.min(i) == 0:
        old, new = (1 - typical) * fold, typical * _raw(typical) / light
        tl.store(new_gains + n, gain)
        tl.store(new_grains + n, old * old * tl.load(grains + n) + new * new * tl.load(variances + n))
