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
    """Something that a track did, or that happened to the camera."""

    kind: str  # "appeared", "stopped", "crossed", "entered" or "left"; for the camera "status" or "gap"
    frame: int
    time: float | None  # in seconds, if the frames' rate or times are known
    track: int | None  # its id
    name: str | None = None  # of the line, the zone or the new status. "left" has none when the track ends
    direction: str | None = None  # of a crossing: "up", "down", "left" or "right"
    box: tuple[int, int, int, int] | None = None
    clock: str | None = None  # the date and the time of day, in ISO 8601, if the frames came with them
    frames: int | None = None  # for "left": how long it had been in the zone, or in view
    seconds: float | None = None  # the same, or the length of a gap


class Moment(NamedTuple):
    """When a frame was taken."""

    frame: int
    time: float | None
    clock: str | None


Deed = tuple[str, str | None, str | None]  # an event's kind, name and direction


@dataclasses.dataclass
class Trail:
    """What events need to know of one target's past. The fields are stored in files."""

    anchor: list[float]  # the place that it has stayed near
    rested: int = 0  # for so many frames
    stopped: bool = False
    sides: dict[str, list[float]] = dataclasses.field(default_factory=dict)  # where it was last clear of each line
    inside: list[str] = dataclasses.field(default_factory=list)  # zones
    last: list[float] | None = None  # the place up to which the zones have seen its path
    since: dict[str, Moment] = dataclasses.field(default_factory=dict)  # it entered each zone, and under "" the view
    seen: Moment | None = None  # last
    box: tuple[int, int, int, int] | None = None  # then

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
        """It enters no zone while it lingers just outside another. Once it has stopped, that place alone counts."""
        place, margin = ((self.anchor[0], self.anchor[1]), 0) if self.stopped else (centre, 1 + 2 * _PAST * size)

        def leave(name: str) -> Iterator[Deed]:
            if not zones[name].holds(place) and zones[name].distance(place) >= margin:
                self.inside.remove(name)
                yield "left", name, None

        (x, y), known = self.last or place, list(self.inside)
        for name in known:
            yield from leave(name)
        if all(zones[name].holds(place) for name in self.inside):
            self.last = list(place)
            for name, zone in zones.items():
                if name not in known and (zone.holds(place) or zone.is_crossed((x, y), place)):
                    self.inside.append(name)
                    yield "entered", name, None
                    yield from leave(name)

    def end(self) -> Iterator[Deed]:
        return (("left", name, None) for name in (*self.inside, None))

    def event(self, deed: Deed, track: int, now: Moment) -> Event:
        """What it did when it was last seen."""
        (kind, name, direction), (frame, time, clock) = deed, self.seen or now
        event = Event(kind, frame, time, track, name, direction, self.box, clock)
        if kind == "entered":
            self.since[name or ""] = now
        if kind != "left" or (began := self.since.pop(name or "", None)) is None:
            return event
        seconds = None if time is None or began.time is None else round(time - began.time, 6)
        return event._replace(frames=frame - began.frame, seconds=seconds)
