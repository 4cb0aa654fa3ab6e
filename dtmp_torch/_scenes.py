"""Generated pictures and videos, for the demo, the benchmarks and training."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import _random


def texture(shape: tuple[int, int], rng: torch.Generator, slope: float = 1.2) -> Tensor:
    """Noise of unit variance whose amplitude falls as frequency to the power `-slope`."""
    radius = torch.hypot(torch.fft.fftfreq(shape[0])[:, None], torch.fft.rfftfreq(shape[1]))
    spectrum = torch.fft.rfft2(torch.randn(shape, generator=rng)) * (radius + 0.02) ** -slope
    field: Tensor = torch.fft.irfft2(spectrum, shape)
    return (field - field.mean()) / (field.std(correction=0) + 1e-9)


def dead_leaves(shape: tuple[int, int], rng: torch.Generator, leaves: int, smallest: float) -> Tensor:
    """Discs and boxes of all sizes dropped on one another, each with its own shading and grain."""
    height, width = shape
    picture = torch.full(shape, 0.5)
    grains = [texture(shape, rng, slope) for slope in (0.6, 1.2, 1.8)]
    largest = max(shape) / 2
    draws = torch.rand(leaves, 10, generator=rng)
    draws[:, 0] = (smallest**-1 - draws[:, 0] * (smallest**-1 - largest**-1)) ** -1
    for radius, row, column, turn, squash, kind, grey, rough, shade, grain in draws.tolist():
        reach = 1.5 * radius + 1
        top, left = max(0, int(row * height - reach)), max(0, int(column * width - reach))
        window = (slice(top, int(row * height + reach) + 1), slice(left, int(column * width + reach) + 1))
        patch = picture[window]
        down = torch.arange(patch.shape[0])[:, None] + (top - row * height)
        across = torch.arange(patch.shape[1]) + (left - column * width)
        cos, sin = math.cos(turn * math.pi), math.sin(turn * math.pi)
        u, v, flat = cos * across + sin * down, cos * down - sin * across, 0.1 + 0.9 * squash
        inside = torch.minimum(radius - u.abs(), radius * flat - v.abs()) if kind < 0.5 else radius - torch.hypot(u, v)
        paint = 0.1 + 0.8 * grey + 0.2 * (shade - 0.5) * u / radius + 0.08 * rough**2 * grains[int(3 * grain)][window]
        patch.lerp_(paint, (inside + 0.5).clamp(0, 1))
    return picture.clamp(0, 1)


class Scene:
    """An endless video: textured objects cross a textured background, under slowly changing light and sensor noise."""

    def __init__(self, shape: tuple[int, int], seed: int = 0, objects: int = 3, grain: float = 0.004) -> None:
        rng = torch.Generator().manual_seed(seed)
        self.shape, self.seed, self.grain = shape, seed, grain
        size = min(shape)
        leaves = dead_leaves(shape, rng, leaves=150, smallest=size / 16)
        self.background = 0.25 + 0.45 * leaves + 0.02 * texture(shape, rng)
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
        noise = _random.normal(self.seed, _random.Purpose.SCENE, (1, *self.shape), frame, t)[0]
        return (frame * (1 + 0.03 * math.sin(t / 40)) + self.grain * noise).clamp(0, 1), mask
