"""The small sums of a stream's step. `turbo/loop.py` and `turbo/noise.py` specify them."""

import triton
import triton.language as tl

from dtmp_torch.kernels import constants as K
from dtmp_torch.kernels.gpu.src.common import Floats, kernel

_MAX_ALPHA, _NOISE_FRAMES = tl.constexpr(K.MAX_ALPHA), tl.constexpr(K.NOISE_FRAMES)
_MAX_RATIO, _MAX_CERTAINTY = tl.constexpr(K.NOISE_MAX_RATIO), tl.constexpr(K.NOISE_MAX_CERTAINTY)


@triton.jit
def _residuals(
    y: Floats, predicted: Floats, residual: Floats, i: tl.tensor, count: tl.tensor, reach: tl.tensor, rate: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """That of the guess, that of the denoised frame, and what a whole step takes from the first."""
    old = tl.load(residual + i, i < count, 0.0)
    unexplained = tl.load(y + i, i < count, 0.0) - tl.load(predicted + i, i < count, 0.0)
    overshoot = old * (1 - 1 / rate)
    return old, unexplained, old - (overshoot + reach * (unexplained - overshoot))


@kernel
def step(
    y: Floats,
    predicted: Floats,
    residual: Floats,
    alphas: Floats,
    floors: Floats,
    noises: Floats,
    new_residual: Floats,
    scaled: Floats,
    figures: Floats,
    count: tl.int32,
    rate: tl.float32,
    tolerance: tl.float32,
    first: tl.int32,
    last: tl.int32,
    block: tl.constexpr,
) -> None:
    """Search the line, and make the next message, or after the `last` iteration the correction. A program is a camera.

    Before the `first` iteration there is no line: `predicted` is that of the guess.
    """
    n, lanes, zero = tl.program_id(0).to(tl.int64), tl.arange(0, block), tl.zeros((block,), tl.float32)
    y, predicted, residual = y + n * count, predicted + n * count, residual + n * count
    floor, noise = tl.load(floors + n), tl.load(noises + n)
    alpha = tl.minimum(tl.maximum(tl.load(alphas + n), 0.0), _MAX_ALPHA)
    reach = 1 / (1 - alpha)

    before, left, along, length, done = zero, zero, zero, zero, 0
    while done < count:
        old, unexplained, change = _residuals(y, predicted, residual, done + lanes, count, reach, rate)
        before, left = before + old * old, left + unexplained * unexplained
        along, length, done = along + old * change, length + change * change, done + block
    size = tl.minimum(tl.maximum(tl.sum(along) / (floor * count + tl.sum(length)), 0.0), 1.0)

    after, done = zero, 0
    while done < count:
        old, unexplained, change = _residuals(y, predicted, residual, done + lanes, count, reach, rate)
        after, done = after + (old - size * change) * (old - size * change), done + block
    was, now, missed = tl.sum(before) / count, tl.sum(after) / count, tl.sum(left) / count
    stalled = (tolerance > 0) & ((now + floor) / (was + floor) > 1 - tolerance)
    taken, power = tl.where(stalled, 0.0, size), tl.where(first != 0, missed, tl.where(stalled, was, now))
    error = tl.maximum(missed - noise, missed / tl.sqrt(count * 1.0)) + floor

    done = 0
    while done < count:
        i = done + lanes
        old, unexplained, change = _residuals(y, predicted, residual, i, count, reach, rate)
        new = tl.where(first != 0, unexplained, old - taken * change)
        tl.store(new_residual + n * count + i, new, i < count)
        tl.store(
            scaled + n * count + i, tl.where(last != 0, unexplained * (error / (error + noise)), new / rate), i < count
        )
        done += block

    figures, cameras = figures + n, tl.num_programs(0)
    tl.store(figures, floor + power * (1 / rate - 1) + noise)
    tl.store(figures + cameras, reach)
    tl.store(figures + 2 * cameras, taken)
    tl.store(figures + 3 * cameras, tl.sqrt(now))
    tl.store(figures + 4 * cameras, alpha)
    tl.store(figures + 5 * cameras, size)
    tl.store(figures + 6 * cameras, tl.sqrt(noise))


@kernel
def track_noise(
    estimates: Floats,
    variances: Floats,
    certainties: Floats,
    last: Floats,
    observed: Floats,
    assumed: Floats,
    floors: Floats,
    new_variances: Floats,
    new_certainties: Floats,
    sampled: Floats,
    cameras: tl.int32,
    block: tl.constexpr,
) -> None:
    """Take one frame into the running estimate of the noise."""
    n = tl.program_id(0) * block + tl.arange(0, block)
    real = n < cameras
    before, floor = tl.load(last + n, real, 0.0), tl.load(floors + n, real, 1.0)
    now = tl.maximum(tl.load(observed + n, real, 0.0) - tl.load(assumed + n, real, 0.0), 0.0)
    ratio = tl.minimum((now + floor) / (before + floor), _MAX_RATIO)
    certainty = tl.load(certainties + n, real, 0.0) * ratio * ratio * (1 - 1 / _NOISE_FRAMES) + 1
    certainty, variance = tl.minimum(certainty, _MAX_CERTAINTY), tl.load(variances + n, real, 0.0)
    found = tl.load(estimates + n, real, 0.0) - (before + now) / 2
    tl.store(new_variances + n, variance + (found - variance) / certainty, real)
    tl.store(new_certainties + n, certainty, real)
    tl.store(sampled + n, now, real)
