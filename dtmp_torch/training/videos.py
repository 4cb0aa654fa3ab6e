"""A generated video with its true masks, for the demo, the benchmarks and the tests."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import random
from dtmp_torch._support.pictures import landscape, texture


class GeneratedVideo:
    """An endless video: textured objects cross a textured background, under slowly changing light and sensor noise."""

    def __init__(self, shape: tuple[int, int], seed: int = 0, objects: int = 3, grain: float = 0.004) -> None:
        rng = torch.Generator().manual_seed(seed)
        self.shape, self.seed, self.grain = shape, seed, grain
        self.background = landscape(shape, rng)
        self._skins = [(0.9, 0.08)[i % 2] + 0.06 * texture((32, 32), rng, 1.6) for i in range(objects)]
        self._paths = torch.rand(objects, 5, generator=rng).tolist()

    def clip(self, count: int, start: int = 0) -> tuple[Tensor, Tensor]:
        """Frames (count, H, W) in [0, 1], and where they show an object."""
        frames, masks = zip(*map(self._frame, range(start, start + count)), strict=True)
        return torch.stack(frames), torch.stack(masks)

    def _frame(self, t: int) -> tuple[Tensor, Tensor]:
        height, width = self.shape
        frame, mask = self.background.clone(), torch.zeros(self.shape, dtype=torch.bool)
        for i, (skin, (size, speed, phase, lane, sway)) in enumerate(zip(self._skins, self._paths, strict=True)):
            radius = min(self.shape) * (0.07 + 0.05 * size)
            travelled = (phase + (-1) ** i * t * (0.007 + 0.006 * speed)) % 1
            column = travelled * (width + 4 * radius) - 2 * radius
            row = height * ((i + 0.3 + 0.4 * lane) / len(self._skins) + 0.06 * math.sin(t / 11 + 6 * sway))
            v = (torch.arange(height)[:, None] - row).expand(self.shape) / radius
            u = (torch.arange(width) - column).expand(self.shape) / (1.4 * radius)
            distance = (u**4 + v**4) ** 0.25 if i % 2 else torch.hypot(u, v)
            cover = ((1 - distance) * radius + 0.5).clamp(0, 1)
            paint = F.grid_sample(skin[None, None], torch.stack([u, v], -1)[None], "bilinear", "border", False)[0, 0]
            frame, mask = frame.lerp(paint, cover), mask | (cover > 0.5)
        noise = random.normal(self.seed, random.Purpose.SCENE, (1, *self.shape), frame, t)[0]
        return (frame * (1 + 0.03 * math.sin(t / 40)) + self.grain * noise).clamp(0, 1), mask
