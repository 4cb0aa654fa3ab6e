"""The paper's offline operator: one transform over the whole clip."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch.operators import patterns
from dtmp_torch.operators.frame_dct import DrawnDCT, draw
from dtmp_torch.operators.sensing import Sensing


class VideoDCT:
    """Measure a clip as `y = P DCT2(s * X)`, where X is the frames stacked into one (T·H, W) picture.

    Every measurement mixes all frames, so it cannot be solved as a stream. The rows are orthonormal.

    Args:
        shape: (T, H, W) of the clip.
        rate: measurements per pixel, in (0, 1].
        seed: fixes the pattern on every device and in every release.

    >>> VideoDCT((5, 24, 32), rate=0.25).A(torch.ones(5, 24, 32)).shape
    torch.Size([960])
    """

    least_noise_std = 0.0  # on its readings, if they come from a file in which they were rounded

    def __init__(self, shape: Sequence[int], rate: float = 0.1, seed: int = 0) -> None:
        self.shape = checks.sizes("shape", shape, "T, H, W")
        self.m = patterns.measurement_count(math.prod(self.shape), rate)
        self.rate = float(rate)
        self.seed = checks.integer("seed", seed, 0, patterns.LARGEST_SEED)

    def __repr__(self) -> str:
        return f"VideoDCT({self.shape}, rate={self.rate}, seed={self.seed})"

    @public
    def A(self, x: Tensor) -> Tensor:
        """Measure a clip (T, H, W) as (m,)."""
        x = checks.pixels("x", x)
        if x.shape[-3:] != self.shape:
            raise ValueError(f"x has shape {tuple(x.shape)}, but {self} measures clips of {self.shape}")
        return self._sensing(x).forward(x).squeeze(-2)

    @public
    def A_adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose of `A` to (m,), giving (T, H, W)."""
        if checks.finite("y", y).shape[-1:] != (self.m,):
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} takes {self.m} measurements")
        return self._sensing(y).adjoint(y[..., None, :])

    def describe(self) -> dict[str, Any]:
        return {"operator": "VideoDCT", "shape": self.shape, "rate": self.rate, "seed": self.seed}

    def check_clip(self, y: Tensor) -> None:
        if y.shape[-1:] != (self.m,):
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} gives ({self.m},)")

    def bind(self, y: Tensor, start: int) -> tuple[Tensor, Sensing]:
        self.check_clip(y)
        return y[..., None, :], self._sensing(y)

    def _sensing(self, like: Tensor) -> Sensing:
        frames, height, width = self.shape
        first = torch.arange(1, device=like.device)
        drawn = DrawnDCT(*draw(self.seed, first, (frames * height, width), self.m, like.dtype, 0))
        return _Stacked(self.shape, drawn, self.m)


class _Stacked(Sensing):
    def __init__(self, shape: tuple[int, ...], picture: DrawnDCT, count: int) -> None:
        super().__init__(shape, 1, count)
        self.picture = picture

    def forward(self, x: Tensor) -> Tensor:
        return self.picture.forward(x.reshape(*x.shape[:-3], *self.picture.shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.picture.adjoint(y).reshape(*y.shape[:-2], *self.shape)
