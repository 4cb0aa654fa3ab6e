"""`FrameDCT` but for its FFTs. `operators/patterns.py` and `operators/dct.py` specify it."""

import triton
import triton.language as tl

from dtmp_torch._support import random
from dtmp_torch.kernels.gpu.src.common import Floats, Longs, Words, kernel, share_of

_FIRST, _SECOND = map(tl.constexpr, random.MULTIPLIERS)


@triton.jit
def _mix(x: tl.tensor) -> tl.tensor:
    x = (x ^ (x >> 16)) * _FIRST
    x = (x ^ (x >> 15)) * _SECOND
    return x ^ (x >> 15)


@kernel
def draw(
    frames: Longs, signs: Words, rows: Words, key: tl.int64, pixels: tl.int32, count: tl.int32, block: tl.constexpr
) -> None:
    """A bit for each pixel, and a row from each of `count` bins."""
    words = (pixels + 31) // 32
    t, i = share_of(words + count, block, block)
    secret = key.to(tl.uint32)
    word = _mix((_mix(i.to(tl.uint32)) ^ _mix(tl.load(frames + t).to(tl.uint32) ^ secret)) + secret)
    tl.store(signs + t * words + i, word.to(tl.int32, bitcast=True), i < words)
    r = (i - words).to(tl.int64)
    first, end = r * pixels // count, (r + 1) * pixels // count
    row = first + ((word.to(tl.int64) * (end - first)) >> 32)
    tl.store(rows + t * count + r, row.to(tl.int32), (r >= 0) & (r < count))


@triton.jit
def _sign(signs: Words, t: tl.tensor, pixel: tl.tensor, pixels: tl.tensor, inside: tl.tensor) -> tl.tensor:
    word = tl.load(signs + t * ((pixels + 31) // 32) + pixel // 32, inside, 0)
    return 1.0 - 2.0 * ((word >> (pixel % 32)) & 1).to(tl.float32)


@triton.jit
def _reordered(pixel: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """Where Makhoul's order puts a pixel."""
    y, x = pixel // width, pixel % width
    return tl.where(y % 2 == 0, y // 2, height - 1 - y // 2) * width + tl.where(x % 2 == 0, x // 2, width - 1 - x // 2)


@kernel
def scramble(
    x: Floats, signs: Words, out: Floats, frames: tl.int32, height: tl.int32, width: tl.int32, block: tl.constexpr
) -> None:
    """Apply the signs, and reorder."""
    pixels = height * width
    n, i = share_of(pixels, block, block)
    value = tl.load(x + n * pixels + i, i < pixels, 0.0) * _sign(signs, n % frames, i, pixels, i < pixels)
    tl.store(out + n * pixels + _reordered(i, height, width), value, i < pixels)


@kernel
def unscramble(
    x: Floats,
    signs: Words,
    onto: Floats,
    out: Floats,
    frames: tl.int32,
    height: tl.int32,
    width: tl.int32,
    adds: tl.int32,
    block: tl.constexpr,
) -> None:
    """Undo that, and perhaps add `onto`."""
    pixels = height * width
    n, i = share_of(pixels, block, block)
    value = tl.load(x + n * pixels + _reordered(i, height, width), i < pixels, 0.0)
    base = tl.load(onto + n * pixels + i, (i < pixels) & (adds != 0), 0.0)
    tl.store(out + n * pixels + i, base + value * _sign(signs, n % frames, i, pixels, i < pixels), i < pixels)


@triton.jit
def _twiddle(table: Floats, k: tl.tensor, inside: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return tl.load(table + 2 * k, inside, 0.0), tl.load(table + 2 * k + 1, inside, 0.0)


@kernel
def gather(
    spectrum: Floats,
    rows: Words,
    down: Floats,
    across: Floats,
    out: Floats,
    frames: tl.int32,
    height: tl.int32,
    width: tl.int32,
    count: tl.int32,
    block: tl.constexpr,
) -> None:
    """The chosen DCT coefficients, each from two entries of the half spectrum."""
    n, r = share_of(count, block, block)
    inside, columns = r < count, width // 2 + 1
    row = tl.load(rows + n % frames * count + r, inside, 0)
    k, j = row // width, row % width
    spectrum += 2 * (n * height * columns + tl.where(j < columns, j, width - j))
    a, b = _twiddle(spectrum, k * columns, inside)
    c, d = _twiddle(spectrum, (height - k) % height * columns, inside)
    row_cos, row_sin = _twiddle(down, k, inside)
    cos, sin = _twiddle(across, j, inside)
    even, odd = row_cos * (a + c) + row_sin * (b - d), row_cos * (b + d) - row_sin * (a - c)
    tl.store(out + n * count + r, 0.5 * (cos * even + tl.where(j < columns, sin, -sin) * odd), inside)


@triton.jit
def _coefficient(
    y: Floats, rows: Words, index: tl.tensor, pixels: tl.tensor, count: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    """The reading of a DCT coefficient, or 0. Only the reading of its own bin can be that."""
    r = ((index + 1).to(tl.int64) * count - 1) // pixels
    return tl.load(y + r, inside & (tl.load(rows + r, inside, -1) == index), 0.0)


@kernel
def fill(
    y: Floats,
    rows: Words,
    down: Floats,
    across: Floats,
    spectrum: Floats,
    frames: tl.int32,
    height: tl.int32,
    width: tl.int32,
    count: tl.int32,
    block: tl.constexpr,
) -> None:
    """The half spectrum of the picture that has these DCT coefficients, each entry from the four that it holds."""
    pixels, columns = height * width, width // 2 + 1
    n, i = share_of(height * columns, block, block)
    k, j, inside = i // columns, i % columns, i < height * columns
    y += n * count
    rows += n % frames * count
    real = _coefficient(y, rows, k * width + j, pixels, count, inside)
    real -= _coefficient(y, rows, (height - k) * width + width - j, pixels, count, inside & (k > 0) & (j > 0))
    imaginary = -_coefficient(y, rows, (height - k) * width + j, pixels, count, inside & (k > 0))
    imaginary -= _coefficient(y, rows, k * width + width - j, pixels, count, inside & (j > 0))
    row_cos, row_sin = _twiddle(down, k, inside)
    column_cos, column_sin = _twiddle(across, j, inside)
    cos, sin = row_cos * column_cos - row_sin * column_sin, row_cos * column_sin + row_sin * column_cos
    size = tl.where(k > 0, 0.5, 1.0) * tl.where(j > 0, 0.5, 1.0)
    spectrum += 2 * (n * height * columns + i)
    tl.store(spectrum, size * (cos * real - sin * imaginary), inside)
    tl.store(spectrum + 1, size * (cos * imaginary + sin * real), inside)
