"""The learned prior, in five passes. `priors/shrinkage.py` and `priors/quiet.py` specify it.

A program takes a block of one picture's patches, counted row by row. The coefficients are four times the size of the
picture, so they are worked out twice and never stored.
"""

import triton
import triton.language as tl

from dtmp_torch.kernels import constants as K
from dtmp_torch.kernels.gpu.src.common import Floats, kernel, share_of, sum_of

_WIDTH, _TILE = tl.constexpr(K.PRIOR_WIDTH), tl.constexpr(K.QUIET_TILE)
_MIN_ENERGY, _MAX_ENERGY = tl.constexpr(K.MIN_ENERGY), tl.constexpr(K.MAX_ENERGY)
_MAX_DISCOUNT, _MAX_EXTRA_ALPHA = tl.constexpr(K.MAX_DISCOUNT), tl.constexpr(K.MAX_EXTRA_ALPHA)


@triton.jit
def _times(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.dot(a, b, input_precision="ieee")


@triton.jit
def _table(values: Floats, rows: tl.constexpr, columns: tl.constexpr, stride: tl.constexpr) -> tl.tensor:
    return tl.load(values + stride * tl.arange(0, rows)[:, None] + tl.arange(0, columns)[None, :])


@triton.jit
def _grid(height: tl.tensor, width: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The patches of a picture, and those in one row."""
    return ((height + 3) // 4 + 1) * ((width + 3) // 4 + 1), (width + 3) // 4 + 1


@triton.jit
def _places(patch: tl.tensor, columns: tl.tensor, quarter: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The y and x (patches, 16) of two rows of each patch, which may lie outside the picture."""
    pixel = 16 * quarter + tl.arange(0, 16)[None, :]
    return 4 * (patch // columns)[:, None] - 4 + pixel // 8, 4 * (patch % columns)[:, None] - 4 + pixel % 8


@triton.jit
def _reflected(i: tl.tensor, size: tl.tensor) -> tl.tensor:
    return tl.where(i < size, tl.abs(i), 2 * size - 2 - i)


@triton.jit
def _analyse(
    picture: Floats, atoms: Floats, patch: tl.tensor, height: tl.tensor, width: tl.tensor, block: tl.constexpr
) -> tl.tensor:
    patches, columns = _grid(height, width)
    coefficients = tl.zeros((block, 64), tl.float32)
    for quarter in range(4):
        y, x = _places(patch, columns, quarter)
        pixels = tl.load(picture + _reflected(y, height) * width + _reflected(x, width), patch[:, None] < patches, 0.0)
        coefficients += _times(pixels, _table(atoms + 16 * 64 * quarter, 16, 64, 64))
    return coefficients


@triton.jit
def _feature(energy: tl.tensor, variance: tl.tensor) -> tl.tensor:
    return tl.log2(tl.minimum(tl.maximum(energy / variance + _MIN_ENERGY, _MIN_ENERGY), _MAX_ENERGY))


@triton.jit
def _head(weight: Floats, part: tl.tensor, energy: tl.tensor, variance: tl.tensor) -> tl.tensor:
    """What one of the six kinds of energy adds to the first layer."""
    band, channel = tl.arange(0, 16)[:, None], tl.arange(0, 32)[None, :]
    return _times(_feature(energy, variance), tl.load(weight + 96 * channel + 16 * part + band, channel < _WIDTH, 0.0))


@kernel
def first_layer(
    noisy: Floats,
    background: Floats,
    prediction: Floats,
    excess: Floats,
    variances: Floats,
    atoms: Floats,
    average: Floats,
    weight: Floats,
    bias: Floats,
    hidden: Floats,
    loud: Floats,
    totals: Floats,
    height: tl.int32,
    width: tl.int32,
    energy_limit: tl.float32,
    deviations: tl.float32,
    prediction_limit: tl.float32,
    kept: tl.float32,
    block: tl.constexpr,
) -> None:
    """The first layer, whether each patch exceeds a quiet one's limits, and the sum of what the blend leaves in it."""
    patches, columns = _grid(height, width)
    n, patch = share_of(patches, block, block)
    noisy, background, prediction = (
        noisy + n * height * width,
        background + n * height * width,
        prediction + n * height * width,
    )
    variance, at, real = tl.load(variances + n), n * patches + patch, patch < patches

    zero = tl.zeros((block,), tl.float32)
    total, power, predicted, across, down, across_power, down_power = zero, zero, zero, zero, zero, zero, zero
    unit = 1.0 / tl.sqrt(variance)
    for quarter in range(4):
        y, x = _places(patch, columns, quarter)
        i, inside = y * width + x, (y >= 0) & (y < height) & (x >= 0) & (x < width)
        guess = unit * tl.load(prediction + i, inside, 0.0)
        miss = unit * (tl.load(noisy + i, inside, 0.0) - tl.load(background + i, inside, 0.0)) - kept * guess
        left, right = tl.where(x > 0, i - 1, i), tl.where(x < width - 1, i + 1, i)
        above, below = tl.where(y > 0, i - width, i), tl.where(y < height - 1, i + width, i)
        dx = unit * (tl.load(background + right, inside, 0.0) - tl.load(background + left, inside, 0.0))
        dy = unit * (tl.load(background + below, inside, 0.0) - tl.load(background + above, inside, 0.0))
        total, power, predicted = (
            total + tl.sum(miss, 1),
            power + tl.sum(miss * miss, 1),
            predicted + tl.sum(guess * guess, 1),
        )
        across, across_power = across + tl.sum(dx * miss, 1), across_power + tl.sum(dx * dx, 1)
        down, down_power = down + tl.sum(dy * miss, 1), down_power + tl.sum(dy * dy, 1)
    bound = deviations * deviations
    quiet = (total * total <= 64 * bound) & (power <= 64 * energy_limit) & (predicted <= 64 * prediction_limit)
    quiet = quiet & (across * across <= bound * across_power) & (down * down <= bound * down_power)
    tl.store(loud + at, tl.where(quiet, 0.0, 1.0), real)
    tl.store(totals + at, total, real)

    p = _analyse(prediction, atoms, patch, height, width, block)
    b = _analyse(background, atoms, patch, height, width, block)
    r = _analyse(noisy, atoms, patch, height, width, block) - b
    band, channel = tl.arange(0, 16)[None, :], tl.arange(0, 32)[None, :]
    out = _head(weight, 5, tl.load(excess + 16 * at[:, None] + band, real[:, None], 0.0), variance)
    for part in range(5):  # r - p, p, b, r and r + b. The two that have the background leave out its brightness
        has_b = (part == 2) | (part == 4)
        signal = tl.where((part == 0) | (part > 2), r, 0.0) + tl.where(part < 2, (2 * part - 1) * p, 0.0)
        signal += tl.where(has_b, b, 0.0)
        energy = _times(signal * signal, _table(average, 64, 16, 16))
        out += _head(weight, part, tl.where((band == 0) & has_b, 0.0, energy), variance)
    out = tl.maximum(out + tl.load(bias + channel, channel < _WIDTH, 0.0), 0.0)
    tl.store(hidden + at[:, None] * _WIDTH + channel, out, real[:, None] & (channel < _WIDTH))


@kernel
def find_tiles(
    loud: Floats, totals: Floats, busy: Floats, sums: Floats, height: tl.int32, width: tl.int32, block: tl.constexpr
) -> None:
    """Which patches are busy. Each program also gives the squared totals of its quiet ones, and their count."""
    patches, columns = _grid(height, width)
    n, patch = share_of(patches, block, block)
    row, first, real = patch // columns, patch % columns // _TILE * _TILE, patch < patches
    found = tl.zeros((block,), tl.float32)
    for down in range(3):
        for across in range(_TILE + 2):
            y, x = row + down - 1, first + across - 1
            inside = (y >= 0) & (y * columns < patches) & (x >= 0) & (x < columns)
            found = tl.maximum(found, tl.load(loud + n * patches + y * columns + x, inside, 0.0))
    tl.store(busy + n * patches + patch, found, real)
    quiet = real & (found == 0)
    total = tl.load(totals + n * patches + patch, quiet, 0.0)
    tl.store(sums + tl.program_id(0), tl.sum(total * total))
    tl.store(sums + tl.num_programs(0) + tl.program_id(0), tl.sum(quiet.to(tl.float32)))


@triton.jit
def _block(
    hidden: Floats,
    busy: Floats,
    near: Floats,
    bias: Floats,
    mix: Floats,
    patch: tl.tensor,
    patches: tl.tensor,
    columns: tl.tensor,
    block: tl.constexpr,
) -> tl.tensor:
    """One separable 3×3 block of the network."""
    channel, own, around = (
        tl.arange(0, 32)[None, :],
        tl.zeros((block, 32), tl.float32),
        tl.zeros((block, 32), tl.float32),
    )
    for k in range(9):
        x, other = patch % columns + k % 3 - 1, patch + (k // 3 - 1) * columns + k % 3 - 1
        counts = tl.load(busy + other, (x >= 0) & (x < columns) & (other >= 0) & (other < patches), 0.0) > 0
        value = tl.load(hidden + other[:, None] * _WIDTH + channel, counts[:, None] & (channel < _WIDTH), 0.0)
        around += value * tl.load(near + 9 * channel + k, channel < _WIDTH, 0.0)
        own = tl.where(k == 4, value, own)
    around, source = tl.maximum(around + tl.load(bias + channel, channel < _WIDTH, 0.0), 0.0), tl.arange(0, 32)[:, None]
    return own + _times(around, tl.load(mix + channel * _WIDTH + source, (channel < _WIDTH) & (source < _WIDTH), 0.0))


@kernel
def middle_layer(
    hidden: Floats,
    busy: Floats,
    near: Floats,
    bias: Floats,
    mix: Floats,
    out: Floats,
    height: tl.int32,
    width: tl.int32,
    block: tl.constexpr,
) -> None:
    """The first of the two blocks."""
    patches, columns = _grid(height, width)
    n, patch = share_of(patches, block, block)
    value = _block(hidden + n * patches * _WIDTH, busy + n * patches, near, bias, mix, patch, patches, columns, block)
    channel = tl.arange(0, 32)[None, :]
    tl.store(
        out + (n * patches + patch[:, None]) * _WIDTH + channel, value, (patch[:, None] < patches) & (channel < _WIDTH)
    )


@triton.jit
def _tail(hidden: tl.tensor, weight: Floats, bias: Floats, part: tl.constexpr) -> tl.tensor:
    """One of the three answers for each band, before its sigmoid."""
    channel, answer = tl.arange(0, 32)[:, None], 16 * part + tl.arange(0, 16)[None, :]
    return _times(hidden, tl.load(weight + answer * _WIDTH + channel, channel < _WIDTH, 0.0)) + tl.load(bias + answer)


@kernel
def last_layer(
    noisy: Floats,
    background: Floats,
    prediction: Floats,
    excess: Floats,
    variances: Floats,
    atoms: Floats,
    average: Floats,
    repeat: Floats,
    synthesis: Floats,
    share: Floats,
    hidden: Floats,
    busy: Floats,
    totals: Floats,
    sums: Floats,
    near: Floats,
    near_bias: Floats,
    mix: Floats,
    weight: Floats,
    bias: Floats,
    skip: Floats,
    strips: Floats,
    new_excess: Floats,
    slopes: Floats,
    height: tl.int32,
    width: tl.int32,
    pictures: tl.int32,
    sums_each: tl.int32,
    kept: tl.float32,
    memory: tl.float32,
    block: tl.constexpr,
) -> None:
    """The rest of the network, and the patches that it gives. Each program also gives its share of the two slopes.

    A strip is the 8×4 pixels that a patch has in common with the next, added up. So a block's last patch is there for
    its neighbour alone, and belongs to the next block.
    """
    patches, columns = _grid(height, width)
    n, patch = share_of(patches, block, block - 1)
    lane, band, channel = tl.arange(0, block), tl.arange(0, 16)[None, :], tl.arange(0, 32)[None, :]
    variance, at, real = tl.load(variances + n), n * patches + patch, patch < patches
    own, is_busy = real & (lane < block - 1), tl.load(busy + at, real, 0.0) > 0

    p = _analyse(prediction + n * height * width, atoms, patch, height, width, block)
    b = _analyse(background + n * height * width, atoms, patch, height, width, block)
    left = _analyse(noisy + n * height * width, atoms, patch, height, width, block) - b - p
    energy = _times(left * left, _table(average, 64, 16, 16))
    found, old = (
        tl.where(is_busy[:, None], energy - variance, 0.0),
        tl.load(excess + 16 * at[:, None] + band, own[:, None], 0.0),
    )
    tl.store(new_excess + 16 * at[:, None] + band, found + memory * (old - found), own[:, None])

    last = _block(
        hidden + n * patches * _WIDTH, busy + n * patches, near, near_bias, mix, patch, patches, columns, block
    )
    last = tl.maximum(last, 0.0)
    gain = tl.sigmoid(_tail(last, weight, bias, 0) + _feature(energy, variance) * tl.load(skip + band))
    lost = tl.sigmoid(_tail(last, weight, bias, 1)) * (1 - gain) * _MAX_DISCOUNT
    covered = tl.where(is_busy[:, None] & (band > 0), lost * tl.sigmoid(_tail(last, weight, bias, 2)), 0.0)
    gain, lost = tl.where(is_busy[:, None], gain, 0.0), tl.where(is_busy[:, None], lost, 1 - kept)
    extra = tl.sum(last * tl.load(weight + 48 * _WIDTH + channel, channel < _WIDTH, 0.0), 1) + tl.load(bias + 48)
    power = sum_of(sums + n * sums_each, sums_each) / (sum_of(sums + (pictures + n) * sums_each, sums_each) + 1)
    wiener = 1 / 64 - 1 / tl.maximum(power, 64.0)

    shares = tl.load(share + band)
    alpha = tl.sum(gain * shares, 1) + tl.where(is_busy, tl.sigmoid(extra) * _MAX_EXTRA_ALPHA, wiener)
    tl.store(slopes + tl.program_id(0), tl.sum(tl.where(own, alpha, 0.0)) / patches)
    removed = tl.sum(tl.where(own, tl.sum((lost - covered) * shares, 1), 0.0)) / patches
    tl.store(slopes + tl.num_programs(0) + tl.program_id(0), removed)

    spread = _table(repeat, 16, 64, 64)
    out = _times(gain, spread) * left + (1 - _times(lost, spread)) * p + (1 - _times(covered, spread)) * b
    mean = tl.load(totals + at, real & ~is_busy, 0.0) * wiener * tl.sqrt(variance)
    flat = tl.sum(tl.load(atoms + 64 * tl.arange(0, 64)))
    out += tl.where(tl.arange(0, 64)[None, :] == 0, flat * mean[:, None], 0.0)
    halves = synthesis + 64 * tl.arange(0, 64)[:, None] + 8 * (channel // 4) + channel % 4
    following = tl.broadcast_to(tl.minimum(lane + 1, block - 1)[:, None], (block, 32))
    strip = _times(out, tl.load(halves + 4)) + tl.gather(_times(out, tl.load(halves)), following, 0)
    tl.store(strips + 32 * at[:, None] + channel, strip, own[:, None])


@kernel
def overlap(
    strips: Floats,
    slopes: Floats,
    frames: Floats,
    alpha: Floats,
    removed: Floats,
    height: tl.int32,
    width: tl.int32,
    pictures: tl.int32,
    slopes_each: tl.int32,
    block: tl.constexpr,
) -> None:
    """Each pixel from its two strips, and each picture's slopes from their shares."""
    patches, columns = _grid(height, width)
    n, i = share_of(height * width, block, block)
    y, x, inside = i // width, i % width, i < height * width
    strips += 32 * (n * patches + y // 4 * columns + x // 4) + 4 * (y % 4) + x % 4
    value = tl.load(strips + 16, inside, 0.0) + tl.load(strips + 32 * columns, inside, 0.0)
    tl.store(frames + n * height * width + i, value, inside)
    if tl.min(i) == 0:
        tl.store(alpha + n, sum_of(slopes + n * slopes_each, slopes_each))
        tl.store(removed + n, sum_of(slopes + (pictures + n) * slopes_each, slopes_each))
