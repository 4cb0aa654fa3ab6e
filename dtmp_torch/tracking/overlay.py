"""Outlines, boxes, identities, lines and zones, drawn on a frame."""

import colorsys
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from dtmp_torch._support import libraries
from dtmp_torch.tracking.tracker import Track, Tracker

_OUTLINE, _PLACES = (255, 255, 255), (255, 220, 0)
_GOLDEN = 0.618  # of the hues between one identity and the next, so that neighbours differ


def drawn(picture: Tensor, draw: Callable[[ImageDraw.ImageDraw], object]) -> Tensor:
    """A copy of bytes (C, H, W) that Pillow has drawn on."""
    image = Image.fromarray(picture.permute(1, 2, 0).squeeze(2).numpy()).copy()
    draw(ImageDraw.Draw(image))
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)


def caption(pen: ImageDraw.ImageDraw, corner: tuple[float, float], text: str, colour: str | tuple[int, ...]) -> None:
    """Text on black. What Pillow's own font cannot show becomes a question mark."""
    text = " ".join(text.split()).encode("ascii", "replace").decode()
    pen.rectangle(pen.textbbox(corner, text), "black")
    pen.text(corner, text, colour)


def colour_of(identity: int) -> tuple[int, ...]:
    return tuple(round(255 * x) for x in colorsys.hsv_to_rgb(identity * _GOLDEN % 1, 0.75, 1))


def overlay(frame: Tensor, mask: Tensor, tracks: list[Track], tracker: Tracker) -> Tensor:
    """RGB bytes (3, H, W), from a frame (H, W) or (3, H, W) in [0, 1]. Lines and zones show their counts."""
    picture, inside = (255 * frame.cpu().clamp(0, 1)).round().byte().expand(3, -1, -1), mask.cpu()[None, None].float()
    rim = (inside - libraries.need("kornia").morphology.erosion(inside, inside.new_ones(3, 3)))[0] > 0.5
    picture = torch.where(rim, picture.new_tensor(_OUTLINE)[:, None, None], picture)
    counts, (height, width) = tracker.counts, mask.shape

    def marks(pen: ImageDraw.ImageDraw) -> None:
        for track in tracks:
            (left, top, right, bottom), colour = track.box, colour_of(track.id)
            pen.rectangle((left, top, right - 1, bottom - 1), outline=colour)
            pen.text((left + 2, top + 2), f"{track.id}{' stopped' * track.stopped}", colour)
        for kind, named in (("lines", tracker.lines), ("zones", tracker.zones)):
            for name, (points,) in named.items():
                pen.line([*points, points[0]], _PLACES)
                text = f"{name}: " + ", ".join(f"{count} {what}" for what, count in counts[kind][name].items())
                x, y = min(points[0][0] + 2, max(width - 6 * len(text), 0)), min(points[0][1] + 1, height - 12)
                caption(pen, (x, y), text, _PLACES)

    return drawn(picture, marks)
