"""Pictures for people to look at: bytes (C, H, W) on the CPU, resized, tinted and written on."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import libraries

TITLE_HEIGHT = 16
_TINT = 255, 64, 32


def as_bytes(picture: Tensor) -> Tensor:
    """From (H, W) or (3, H, W) in [0, 1]."""
    return picture.clamp(0, 1).mul(255).round().byte().cpu().view(-1, *picture.shape[-2:])


def resized(pixels: Tensor, size: tuple[int, ...]) -> Tensor:
    return pixels if pixels.shape[1:] == size else F.interpolate(pixels[None], size, mode="bilinear", antialias=True)[0]


def fitted(pixels: Tensor, room: tuple[int, int], most: float = torch.inf) -> Tensor:
    """In their own proportions, and as large as the `room` allows, up to `most` times their size."""
    scale = min(most, room[0] / pixels.shape[1], room[1] / pixels.shape[2])
    return resized(pixels, tuple(max(1, round(scale * side)) for side in pixels.shape[1:]))


def tinted(pixels: Tensor, mask: Tensor, share: float = 0.5) -> Tensor:
    """RGB pixels with a mask (H, W) laid over them."""
    return ((1 - share) * pixels + share * pixels.new_tensor(_TINT)[:, None, None]).byte().where(mask.cpu(), pixels)


def drawn(pixels: Tensor, draw: Callable[[Any], object]) -> Tensor:
    """A copy that Pillow has drawn on."""
    image = libraries.need("PIL.Image").fromarray(pixels.permute(1, 2, 0).squeeze(2).numpy()).copy()
    draw(libraries.need("PIL.ImageDraw").Draw(image))
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)


@functools.lru_cache(16)
def font(size: int) -> Any:
    return libraries.need("PIL.ImageFont").load_default(size)


def plain(text: str) -> str:
    """On one line. What Pillow's own font cannot show becomes a question mark."""
    return " ".join(text.split()).encode("ascii", "replace").decode()


@functools.lru_cache(128)
def title(text: str, width: int, zoom: int = 1) -> Tensor:
    """A strip of white text on black."""
    strip = torch.zeros(1, zoom * TITLE_HEIGHT, width, dtype=torch.uint8, device="cpu")
    return drawn(strip, lambda pen: pen.text((4 * zoom, 0), plain(text), "white", font(12 * zoom)))


def titled(pixels: Tensor, text: str, zoom: int = 1) -> Tensor:
    return torch.cat([title(text, pixels.shape[2], zoom).expand(len(pixels), -1, -1), pixels], 1)
