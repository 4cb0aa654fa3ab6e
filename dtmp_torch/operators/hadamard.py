"""Patterns of +1 and -1, for micromirror and single-pixel cameras."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.tensors import constant
from dtmp_torch.kernels.cpu.operators import Transform
from dtmp_torch.operators import compiled, patterns
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.operators.sensing import Sensing

# The orders of the Paley matrices that a Sylvester matrix is multiplied with; each is one more than a prime. They
# bring the transform's size within 13% of any pixel count above 64. They are part of the file format.
_PALEY_ORDERS = (1, 12, 20, 44, 60, 68, 72, 84, 104, 108)
_LARGEST_FACTOR = 32  # the Sylvester part is applied as products with matrices up to this size


def sizes_for(pixels: int) -> tuple[int, int]:
    """The Paley and the Sylvester order whose product is the least that holds this many pixels."""
    options = [(order, 1 << (-(-pixels // order) - 1).bit_length()) for order in _PALEY_ORDERS]
    return min(options, key=math.prod)


@constant
def _factors(pixels: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Small Hadamard matrices whose Kronecker product is the transform."""
    order, rest = sizes_for(pixels)
    i, prime = torch.arange(order, device=device), max(1, order - 1)
    residue = ((i[:, None] - i)[..., None] % prime == i.square() % prime).any(-1)
    factors = [torch.where((i[:, None] == 0) | ((i > 0) & residue), 1, -1)]
    while rest > 1:
        i = torch.arange(min(rest, _LARGEST_FACTOR), device=device)
        bits = ((i[:, None] & i)[..., None] >> torch.arange(5, device=device)) & 1
        factors.append(1 - 2 * (bits.sum(-1) % 2))
        rest //= len(i)
    return tuple(factor.to(dtype) for factor in factors)


def transform(x: Tensor, pixels: int, transposed: bool) -> Tensor:
    """Multiply rows (..., N) by the Hadamard matrix. Each product moves the first axis last, so all come round."""
    flat = x.reshape(-1, x.shape[-1])
    for factor in _factors(pixels, x.dtype, x.device):
        flat = (flat.view(len(flat), len(factor), -1).mT @ (factor if transposed else factor.T)).flatten(1)
    return flat.view(x.shape)


class FrameHadamard(Framewise):
    """Measure each frame with patterns of +1 and -1: rows of a Hadamard matrix, times random signs.

    `A` divides the sums by the square root of the pixel count, so that its rows have unit length. Where no Hadamard
    matrix has the frame's size, the next larger one is cut to fit, and its rows are only nearly orthogonal.
    The arguments are those of `FrameDCT`.

    >>> FrameHadamard((3, 4), rate=0.25).patterns(frame=0).abs().unique()
    tensor([1], dtype=torch.int8)
    """

    def _draw(self, frames: patterns.Frames, channel: int, dtype: torch.dtype) -> "_DrawnHadamard":
        height, width = self.shape[-2:]
        signs, rows = patterns.draw(self.seed, frames, math.prod(sizes_for(height * width)), self.m, dtype, channel)
        return _DrawnHadamard((len(rows), height, width), signs, rows)

    def draw_compiled(self, frames: Tensor, channel: int) -> Sensing:
        pixels = math.prod(self.shape[-2:])
        (order, length), paley = sizes_for(pixels), _factors(pixels, torch.float32, frames.device)[0]
        drawn = compiled.draw(self.seed, frames, order * length, self.m, channel)
        kernel, fill = Transform(drawn, self.shape[-2:], paley, length), pixels / (order * length)
        return compiled.CompiledSensing(kernel, lambda: self._draw(frames, channel, torch.float32), fill)

    @public
    def patterns(self, frame: int, rows: slice = slice(None), channel: int = 0) -> Tensor:
        """The patterns (m, H, W) of one frame, as int8 +1 and -1, in the order of its measurements."""
        frame = checks.integer("frame", frame, 0, patterns.LAST_FRAME)
        channel = checks.integer("channel", channel, 0, 2)
        drawn = self._piece(frame, slice(0, 1), channel, torch.empty(0, dtype=torch.float32, device="cpu"))
        chosen = F.one_hot(torch.arange(self.m, device="cpu")[rows], self.m).float()[:, None]
        return drawn.adjoint(chosen)[:, 0].sign().to(torch.int8)


class _DrawnHadamard(Sensing):
    def __init__(self, shape: tuple[int, ...], signs: Tensor, rows: Tensor) -> None:
        super().__init__(shape, shape[0], rows.shape[-1])
        self.pixels, self.size = shape[1] * shape[2], signs.shape[-1]
        self.signs, self.rows, self.fill = signs[:, : self.pixels].to(torch.int8), rows, self.pixels / self.size

    def forward(self, x: Tensor) -> Tensor:
        sums = transform(F.pad(x.flatten(-2) * self.signs, (0, self.size - self.pixels)), self.pixels, False)
        return sums.gather(-1, self.rows.expand(*sums.shape[:-1], -1)) / math.sqrt(self.pixels)

    def adjoint(self, y: Tensor) -> Tensor:
        sums = y.new_zeros(*y.shape[:-1], self.size).scatter(-1, self.rows.expand_as(y), y / math.sqrt(self.pixels))
        return (transform(sums, self.pixels, True)[..., : self.pixels] * self.signs).unflatten(-1, self.shape[1:])
