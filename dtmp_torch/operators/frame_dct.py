"""The default operator: random signs, a 2-D DCT and a choice of rows, anew for each frame."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from dtmp_torch._support import random
from dtmp_torch._support.fusion import fusable
from dtmp_torch._support.tensors import HOST
from dtmp_torch.kernels import gpu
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

    def runs_on_gpu(self, like: Tensor) -> bool:
        return _TRIAL.serves(like)

    def draw_on_gpu(self, frames: Tensor, channel: int) -> "_OnGPU":
        key = random.key_of(self.seed, random.Purpose.PATTERN, channel)
        twiddles = (dct.twiddle_table(side, frames.device) for side in self.shape[-2:])
        transform = gpu.operators.draw(key, frames, self.m, *twiddles)
        return _OnGPU(transform, functools.cache(lambda: self._draw(frames, channel, torch.float32)))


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


class _OnGPU(Sensing):
    """Runs on Triton's kernels. For a tensor that they cannot take, as under autograd, it draws its `reference`."""

    def __init__(self, transform: gpu.operators.Transform, reference: Callable[[], Sensing]) -> None:
        frames, count = transform.rows.shape
        super().__init__((frames, len(transform.down), len(transform.across)), frames, count)
        self.transform, self.reference = transform, reference

    def forward(self, x: Tensor) -> Tensor:
        return self.transform.sample(x) if _TRIAL.serves(x) else self.reference().forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.transform.spread(y) if _TRIAL.serves(y) else self.reference().adjoint(y)

    def adjoint_onto(self, x: Tensor, y: Tensor) -> Tensor:
        return self.transform.spread(y, x) if _TRIAL.serves(x, y) else self.reference().adjoint_onto(x, y)


def _compare(device: torch.device) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """The first and the last frame of two cameras, there and back."""
    op, frames = FrameDCT((37, 50), 0.3, 2**40 + 1), torch.arange(2, device=HOST) * patterns.LAST_FRAME
    x = random.example(2, 2, *op.shape)
    found = op.draw_on_gpu(frames.to(device), 1).transform
    reference = DrawnDCT(*draw(op.seed, frames, op.shape, op.m, x.dtype, 1))
    y, there = reference.forward(x), x.to(device, torch.float32)
    return (found.sample(there), found.spread(y.to(there), there)), (y, reference.adjoint_onto(x, y))


_TRIAL = gpu.Trial("FrameDCT", _compare)
