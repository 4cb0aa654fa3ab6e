"""Generated pictures."""

import math

import torch
from torch import Tensor

from dtmp_torch._support.entry_points import on_host

_FLOAT = torch.float32  # a seed gives other numbers in another default dtype


@on_host
def texture(shape: tuple[int, int], rng: torch.Generator, slope: float = 1.2) -> Tensor:
    """Noise of unit variance whose amplitude falls as frequency to the power `-slope`."""
    radius = torch.hypot(torch.fft.fftfreq(shape[0], dtype=_FLOAT)[:, None], torch.fft.rfftfreq(shape[1], dtype=_FLOAT))
    spectrum = torch.fft.rfft2(torch.randn(shape, generator=rng, dtype=_FLOAT)) * (radius + 0.02) ** -slope
    field: Tensor = torch.fft.irfft2(spectrum, shape)
    return (field - field.mean()) / (field.std(correction=0) + 1e-9)


@on_host
def dead_leaves(shape: tuple[int, int], rng: torch.Generator, leaves: int, smallest: float) -> Tensor:
    """Discs and boxes of all sizes dropped on one another, each with its own shading and grain."""
    height, width = shape
    picture = torch.full(shape, 0.5, dtype=_FLOAT)
    grains = [texture(shape, rng, slope) for slope in (0.6, 1.2, 1.8)]
    largest = max(shape) / 2
    draws = torch.rand(leaves, 10, generator=rng, dtype=_FLOAT)
    draws[:, 0] = (smallest**-1 - draws[:, 0] * (smallest**-1 - largest**-1)) ** -1
    for radius, row, column, turn, squash, kind, grey, rough, shade, grain in draws.tolist():
        reach = 1.5 * radius + 1
        top, left = max(0, int(row * height - reach)), max(0, int(column * width - reach))
        window = (slice(top, int(row * height + reach) + 1), slice(left, int(column * width + reach) + 1))
        patch = picture[window]
        down = torch.arange(patch.shape[0], dtype=_FLOAT)[:, None] + (top - row * height)
        across = torch.arange(patch.shape[1], dtype=_FLOAT) + (left - column * width)
        cos, sin = math.cos(turn * math.pi), math.sin(turn * math.pi)
        u, v, flat = cos * across + sin * down, cos * down - sin * across, 0.1 + 0.9 * squash
        inside = torch.minimum(radius - u.abs(), radius * flat - v.abs()) if kind < 0.5 else radius - torch.hypot(u, v)
        paint = 0.1 + 0.8 * grey + 0.2 * (shade - 0.5) * u / radius + 0.08 * rough**2 * grains[int(3 * grain)][window]
        patch.lerp_(paint, (inside + 0.5).clamp(0, 1))
    return picture.clamp(0, 1)


@on_host
def landscape(shape: tuple[int, int], rng: torch.Generator) -> Tensor:
    """A stand-in for a real picture, well within [0, 1]."""
    return 0.25 + 0.45 * dead_leaves(shape, rng, leaves=150, smallest=min(shape) / 16) + 0.02 * texture(shape, rng)
