"""What a track does: stop, cross a line, enter a zone or leave it. Its place is the centre of its box."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from dtmp_torch.tracking.places import Line, Point, Zone

# In sizes of the object, and a pixel more. Without these margins, a box that trembles would cause event after event.
_PAST = 0.1  # how far it must be past a line or an outline
_RESTING, _MOVING = 0.12, 0.4  # how near one place it must stay to have stopped, and how far it must go to move again


class Event(NamedTuple):
    """Something that a track did."""

    kind: str  # "appeared", "stopped", "crossed", "entered" or "left"
    frame: int
    time: float | None  # in seconds, if the frames' rate or times are known
    track: int  # its id
    name: str | None = None  # of the line or the zone. "left" has none when the track ends
    direction: str | None = None  # of a crossing: "up", "down", "left" or "right"


Deed = tuple[str, str | None, str | None]  # an event's kind, name and direction


@dataclasses.dataclass
class Trail:
    """What events need to know of one target's past. The fields are stored in files."""

    anchor: list[float]  # the place that it has stayed near
    rested: int = 0  # for so many frames
    stopped: bool = False
    sides: dict[str, list[float]] = dataclasses.field(default_factory=dict)  # where it was last clear of each line
    inside: list[str] = dataclasses.field(default_factory=list)  # zones

    def rest(self, centre: Point, size: float, stop_frames: int) -> Iterator[Deed]:
        self.rested += 1
        if math.dist(centre, self.anchor) > 1 + size * (_MOVING if self.stopped else _RESTING):
            self.anchor, self.rested, self.stopped = list(centre), 0, False
        elif self.rested >= stop_frames and not self.stopped:
            self.anchor, self.stopped = list(centre), True
            yield "stopped", None, None

    def cross(self, centre: Point, size: float, lines: Mapping[str, Line], known: bool) -> Iterator[Deed]:
        """Until a target is `known`, only its first place counts, so that a crossing is told once it is."""
        for name, line in lines.items():
            side, last = line.side(centre), self.sides.get(name)
            if last is None or (known and abs(side) > 1 + _PAST * size):
                self.sides[name] = list(centre)
                if last and side * line.side((last[0], last[1])) < 0 and line.lies_between((last[0], last[1]), centre):
                    yield "crossed", name, line.directions()[side > 0]

    def visit(self, centre: Point, size: float, zones: Mapping[str, Zone]) -> Iterator[Deed]:
        for name, zone in zones.items():
            depth = zone.depth(centre)
            if name not in self.inside and depth > 0:
                self.inside.append(name)
                yield "entered", name, None
            elif name in self.inside and depth < -1 - 2 * _PAST * size:
                self.inside.remove(name)
                yield "left", name, None

    def end(self) -> Iterator[Deed]:
        return (("left", name, None) for name in (*self.inside, None))
