"""A plot of a run's activity, gathered in constant memory."""

import dataclasses
import datetime
import math
from typing import Any

from dtmp_torch._support import libraries, pixels
from dtmp_torch.tracking.events import Event, Moment

_MOST_BINS = 800
_WIDTH, _LEFT, _ROW, _LANE, _GAP = 800, 90, 100, 18, 36  # pixels
_TICKS = 6  # at most, after the first
_PLOTS = ("Masked, in % of the frame", "steelblue"), ("Tracks", "seagreen")
# Each kind of event has a bit, in this order, and a lane with its colour and the corners of its mark.
_KINDS = {
    "appeared": ("seagreen", 3),
    "stopped": ("firebrick", 4),
    "crossed": ("darkorange", 16),
    "entered": ("royalblue", 5),
    "left": ("purple", 3),
    "status": ("black", 6),
    "gap": ("grey", 4),
}


def _rounded_up(x: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(x))
    return power * next(k for k in (1, 2, 5, 10) if k * power >= x)


def _merged(first: list[Any], second: list[Any]) -> list[Any]:
    return [first[0], *map(max, first[1:3], second[1:3]), first[3] + second[3], first[4] | second[4], *first[5:]]


@dataclasses.dataclass
class Timeline:
    """Runs of frames. Each has the first's number, the most that was masked and tracked, the count of its events, the
    bits of their kinds, and the first's time and clock.
    """

    bins: list[list[Any]] = dataclasses.field(default_factory=list)
    span: int = 1  # frames in a bin
    frames: int = 0

    def __post_init__(self) -> None:
        self.bins = [[*each, 0, None, None][:7] for each in self.bins]  # older checkpoints have the first four

    def add(self, now: Moment, masked: float, tracks: int, events: list[Event]) -> None:
        kinds = sum({1 << list(_KINDS).index(event.kind) for event in events})
        new = [now.frame, 100 * masked, tracks, len(events), kinds, now.time, now.clock]
        if self.frames % self.span:
            new = _merged(self.bins.pop(), new)
        elif len(self.bins) == _MOST_BINS:
            self.bins, self.span = list(map(_merged, self.bins[::2], self.bins[1::2])), 2 * self.span
        self.bins.append(new)
        self.frames += 1

    def picture(self) -> Any:
        lanes = len(_PLOTS) * (_ROW + _GAP) + _GAP
        floor, right, count = lanes + len(_KINDS) * _LANE, _LEFT + _WIDTH, max(len(self.bins), 1)
        image = libraries.need("PIL.Image").new("RGB", (right + 60, floor + 48), "white")
        pen, edges = (
            libraries.need("PIL.ImageDraw").Draw(image),
            [_LEFT + k * _WIDTH // count for k in range(count + 1)],
        )

        def write(x: float, y: float, text: str, anchor: str) -> None:
            pen.text((x, y), text, "black", pixels.font(12), anchor)

        for k in range(0, len(self.bins), round(max(_rounded_up(count / _TICKS), 1))):
            number, *_, time, clock = self.bins[k]
            when = (
                "" if time is None else str(datetime.timedelta(seconds=round(time))) if time > 60 else f"{time:.1f} s"
            )
            pen.line((edges[k], _GAP, edges[k], floor + 4), "gainsboro")
            write(edges[k], floor + 14, f"frame {number:.0f}", "mm")
            write(edges[k], floor + 30, clock[5:19].replace("T", " ") if clock else when, "mm")
        for row, (title, colour) in enumerate(_PLOTS, 1):
            base, most = row * (_ROW + _GAP), _rounded_up(max((0.1, 2)[row - 1], *(each[row] for each in self.bins), 0))
            write(_LEFT, base - _ROW - 14, title, "lm")
            for share in (0, 1):
                pen.line(
                    (_LEFT - 4, base - share * _ROW, right, base - share * _ROW), "gainsboro" if share else "black"
                )
                write(_LEFT - 8, base - share * _ROW, f"{share * most:g}", "rm")
            for left, end, each in zip(edges, edges[1:], self.bins, strict=False):
                if each[row]:
                    pen.rectangle((left, base - round(_ROW * each[row] / most), end - 1, base), colour)
            pen.line((_LEFT, base - _ROW, _LEFT, base), "black")
        write(_LEFT, lanes - 14, "Events", "lm")
        for bit, (kind, (colour, corners)) in enumerate(_KINDS.items()):
            write(_LEFT - 8, y := lanes + (bit + 0.5) * _LANE, kind, "rm")
            pen.line((_LEFT, y, right, y), "gainsboro")
            for left, each in zip(edges, self.bins, strict=False):
                if each[4] >> bit & 1:
                    pen.regular_polygon((left, y, 5), corners, 180 * (kind == "left"), colour)
        pen.line((_LEFT, floor, right, floor), "black")
        return image
