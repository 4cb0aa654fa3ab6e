"""Masks, boxes, identities, trails, lines and zones, drawn on a frame."""

import colorsys
import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from dtmp_torch._support import pixels
from dtmp_torch.tracking import blobs
from dtmp_torch.tracking.places import Point
from dtmp_torch.tracking.tracker import Track, Tracker

_PLACES = 255, 220, 0
_GOLDEN = 0.618  # of the hues between one identity and the next, so that neighbours differ
_TRAIL = 50  # frames

Colour = tuple[int, ...]


def colour_of(identity: int) -> Colour:
    return tuple(round(255 * x) for x in colorsys.hsv_to_rgb((0.8 + identity * _GOLDEN) % 1, 0.55, 1))


def label(pen: Any, corner: Point, text: str, colour: Colour | str, size: int) -> None:
    """Black text on a colour, whose bottom left corner is here, or as near as the picture allows."""
    (width, height), font, text = pen.im.size, pixels.font(size), pixels.plain(text)
    wide, tall = pen.textlength(text, font) + size / 2, round(1.25 * size)
    left, top = max(min(corner[0], width - wide), 0), max(min(corner[1], height) - tall, 0)
    pen.rectangle((left, top, left + wide, top + tall - 1), colour)
    pen.text((left + size / 4, top + tall / 2), text, "black", font, "lm")


class Overlay:
    """Remembers where a tracker's objects have been."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._trails = tracker, dict[int, list[Point]]()

    def add(self, frame: Tensor, mask: Tensor, tracks: list[Track]) -> Callable[[], Tensor]:
        """What draws the next frame as RGB bytes (3, H, W), at any later time. Lines and zones show their counts."""
        tracker, counts = self._tracker, self._tracker.counts
        self._trails = {x.id: [*self._trails.get(x.id, [])[-_TRAIL:], blobs.centre_of(x.box)] for x in tracks}
        places = [
            (list(place.points), f"{name}: " + ", ".join(f"{n} {what}" for what, n in counts[kind][name].items()))
            for kind, named in (("lines", tracker.lines), ("zones", tracker.zones))
            for name, place in named.items()
        ]
        shown = pixels.as_bytes(frame), mask.cpu(), tracks, list(self._trails.values()), places
        return functools.partial(self._draw, *shown)

    @staticmethod
    def _draw(
        frame: Tensor,
        mask: Tensor,
        tracks: list[Track],
        trails: list[list[Point]],
        places: list[tuple[list[Point], str]],
    ) -> Tensor:
        size = max(round(min(mask.shape) / 36), 12)
        thick = max(round(size / 9), 1)

        def marks(pen: Any) -> None:
            for points, text in places:
                pen.line([*points, points[0]], _PLACES, thick)
                label(pen, points[0], text, _PLACES, size)
            for track, trail in zip(tracks, trails, strict=True):
                left, top, right, bottom = track.box
                pen.line(trail, colour_of(track.id), thick, "curve")
                pen.rectangle((left, top, right - 1, bottom - 1), outline=colour_of(track.id), width=thick)
            for track in tracks:
                label(pen, track.box[:2], f"{track.id}{' stopped' * track.stopped}", colour_of(track.id), size)

        return pixels.drawn(pixels.tinted(frame.expand(3, -1, -1), mask, 0.2), marks)
