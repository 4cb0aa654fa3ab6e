"""A plot of a run's activity, gathered in constant memory."""

import dataclasses

from PIL import Image, ImageDraw

_MOST_BINS = 800
_WIDTH, _ROW, _MARGIN, _TICKS = 800, 90, 18, 8  # pixels, and the frame numbers along the axis
_ROWS = (("masked, % of the frame", "steelblue"), ("tracks", "seagreen"), ("events", "darkorange"))


@dataclasses.dataclass
class Timeline:
    """Runs of frames: the number of the first, the most of each of the first two rows, and the sum of the third."""

    bins: list[list[float]] = dataclasses.field(default_factory=list)
    span: int = 1  # frames in a bin
    frames: int = 0

    def add(self, number: int, masked: float, tracks: int, events: int) -> None:
        new = [number, 100 * masked, tracks, events]
        if self.frames % self.span:
            new = _merged(self.bins.pop(), new)
        elif len(self.bins) == _MOST_BINS:
            self.bins, self.span = list(map(_merged, self.bins[::2], self.bins[1::2])), 2 * self.span
        self.bins.append(new)
        self.frames += 1

    def picture(self) -> Image.Image:
        pitch = _ROW + _MARGIN
        image = Image.new("RGB", (_WIDTH + 2 * _MARGIN, len(_ROWS) * pitch + 2 * _MARGIN), "white")
        pen, count = ImageDraw.Draw(image), len(self.bins)
        edges = [_MARGIN + k * _WIDTH // max(count, 1) for k in range(count + 1)]
        for row, (title, colour) in enumerate(_ROWS, 1):
            most, floor = max((each[row] for each in self.bins), default=0), row * pitch
            pen.text((_MARGIN, floor - pitch + 4), f"{title}: up to {most:.3g}", "black")
            for left, right, each in zip(edges, edges[1:], self.bins, strict=False):
                if each[row]:
                    pen.rectangle((left, floor - round(_ROW * each[row] / most), right - 1, floor), colour)
            pen.line((_MARGIN, floor, _MARGIN + _WIDTH, floor), "grey")
        for k in range(0, count, max(1, -(-count // _TICKS))):
            pen.line((edges[k], floor, edges[k], floor + 4), "black")
            pen.text((edges[k], floor + 6), f"{'frame ' * (k == 0)}{self.bins[k][0]:.0f}", "black")
        return image


def _merged(first: list[float], second: list[float]) -> list[float]:
    return [first[0], max(first[1], second[1]), max(first[2], second[2]), first[3] + second[3]]
