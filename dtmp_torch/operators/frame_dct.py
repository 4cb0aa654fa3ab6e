"""The default operator: random signs, a 2-D DCT and a choice of rows, anew for each frame."""

import torch
from torch import Tensor

from dtmp_torch._support.fusion import fusable
from dtmp_torch.kernels.cpu.operators import Transform
from dtmp_torch.operators import compiled, dct, patterns
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.operators.sensing import Sensing


class FrameDCT(Framewise):
    """Measure frame t as `y_t = P_t DCT2(s_t * x_t)`, with random signs `s_t` and a random choice of rows `P_t`.

    The rows are orthonormal.

    Args:
        shape: (H, W) of a frame, or (3, H, W). Each colour channel has its own patterns.
        rate: measurements per pixel, in (0, 1].
        seed: with the frame's number, it fixes the pattern on every device and in every release.
        repeat: measure every frame with the pattern of frame 0, which recovers far less.

    >>> op = FrameDCT((24, 32), rate=0.25)
    >>> op.A(torch.ones(5, 24, 32)).shape
    torch.Size([5, 192])
    """

    def _draw(self, frames: patterns.Frames, channel: int, dtype: torch.dtype) -> Sensing:
        return DrawnDCT(*draw(self.seed, frames, self.shape[-2:], self.m, dtype, channel))

    def draw_compiled(self, frames: Tensor, channel: int) -> Sensing:
        height, width = self.shape[-2:]
        drawn = compiled.draw(self.seed, frames, height * width, self.m, channel)
        transform = Transform(drawn, (height, width))
        return compiled.CompiledSensing(transform, lambda: self._draw(frames, channel, torch.float32))


@fusable
def draw(
    seed: int, frames: patterns.Frames, shape: tuple[int, ...], count: int, dtype: torch.dtype, channel: int
) -> tuple[Tensor, dct.Taps]:
    """The signs and the taps of the frames numbered `frames`."""
    height, width = shape
    signs, rows = patterns.draw(seed, frames, height * width, count, dtype, channel)
    signs = signs.reshape(-1, height, width)
    taps = dct.taps(rows, height, width, dtype)
    if len(signs) == 1:
        return signs, taps._replace(weight_back=taps.weight * taps.back)
    return signs.to(torch.int8), taps._replace(where=taps.where.int())  # a clip's are kept for the whole solve


class DrawnDCT(Sensing):
    """The patterns of a few frames, ready to apply."""

    def __init__(self, signs: Tensor, taps: dct.Taps) -> None:
        super().__init__(tuple(signs.shape), len(signs), taps.weight.shape[-1])
        self.signs, self.taps = signs, taps

    def forward(self, x: Tensor) -> Tensor:
        return dct.sample(x * self.signs, self.taps)

    def adjoint(self, y: Tensor) -> Tensor:
        return dct.spread(y, self.taps, *self.shape[-2:]) * self.signs

    def adjoint_onto(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.addcmul(x, dct.spread(y, self.taps, *self.shape[-2:]), self.signs)
