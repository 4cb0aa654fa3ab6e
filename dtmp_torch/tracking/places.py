"""Named lines and zones in the picture. Points are (x, y), in pixels from its top left corner."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dtmp_torch._support import checks

Point = tuple[float, float]


def _distance(point: Point, a: Point, b: Point) -> float:
    """From a point to a segment."""
    dx, dy, x, y = b[0] - a[0], b[1] - a[1], point[0] - a[0], point[1] - a[1]
    along = min(max((x * dx + y * dy) / (dx * dx + dy * dy or 1), 0), 1)
    return math.hypot(x - along * dx, y - along * dy)


def _turn(a: Point, b: Point, c: Point) -> float:
    """Positive if c lies clockwise of the way from a to b, as the picture is seen."""
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])


class Line(NamedTuple):
    """A segment that objects cross."""

    points: tuple[Point, ...]

    def side(self, point: Point) -> float:
        """The signed distance of a point from the endless line."""
        return _turn(self.points[0], self.points[1], point) / math.dist(*self.points)

    def lies_between(self, before: Point, after: Point) -> bool:
        """Whether a way from one side to the other passes between the ends."""
        return _turn(before, after, self.points[0]) * _turn(before, after, self.points[1]) <= 0

    def directions(self) -> tuple[str, str]:
        """What it is to cross to the negative side, and to the positive one."""
        (x, y), (u, v) = self.points
        if abs(u - x) >= abs(v - y):
            return ("up", "down") if u > x else ("down", "up")
        return ("right", "left") if v > y else ("left", "right")


class Zone(NamedTuple):
    """A polygon that objects enter and leave."""

    points: tuple[Point, ...]

    def _edges(self) -> Iterator[tuple[Point, Point]]:
        return zip(self.points, self.points[1:] + self.points[:1], strict=True)

    def holds(self, point: Point) -> bool:
        """A point on the outline that two zones share is in one of them."""
        x, y = point
        spanning = (sorted(edge) for edge in self._edges() if (edge[0][1] > y) != (edge[1][1] > y))
        return sum(x < a[0] + (y - a[1]) * (b[0] - a[0]) / (b[1] - a[1]) for a, b in spanning) % 2 == 1

    def distance(self, point: Point) -> float:
        """From the outline."""
        return min(_distance(point, a, b) for a, b in self._edges())

    def is_crossed(self, before: Point, after: Point) -> bool:
        """Whether a way passes through the outline."""
        return any(
            _turn(a, b, before) * _turn(a, b, after) < 0 and Line((a, b)).lies_between(before, after)
            for a, b in self._edges()
        )


Place = TypeVar("Place", Line, Zone)


def _points(what: str, given: Any) -> tuple[Point, ...]:
    """From pairs, or from their numbers in a row."""
    listed = given.tolist() if hasattr(given, "tolist") else given
    array = np.array(listed if isinstance(listed, (list, tuple)) else None, object)
    if array.size % 2 or not (array.ndim == 1 or array.shape[1:] == (2,)):
        raise ValueError(f"{what} must be points (x, y), or their numbers in a row; got {given!r}")
    numbers = [checks.number(f"each number of {what}", x, -math.inf) for x in array.flat]
    return tuple(zip(numbers[::2], numbers[1::2], strict=True))


def line(name: str, given: Any) -> Line:
    """From its two ends."""
    points = _points(f"the line {name!r}", given)
    if len(points) != 2 or points[0] == points[1]:
        raise ValueError(f"the line {name!r} must have two different ends (x1, y1, x2, y2); got {given!r}")
    return Line(points)


def zone(name: str, given: Any) -> Zone:
    """From a box (left, top, right, bottom), or from its corners."""
    points = _points(f"the zone {name!r}", given)
    if len(points) == 2:
        (left, top), (right, bottom) = points
        points = (left, top), (right, top), (right, bottom), (left, bottom)
    if not any(_turn(points[0], a, b) for a in points for b in points):
        raise ValueError(
            f"the zone {name!r} must be a box (left, top, right, bottom) or a polygon with an area; got {given!r}"
        )
    return Zone(points)


def named(what: str, given: object, read: Callable[[str, Any], Place]) -> dict[str, Place]:
    """The lines or the zones that a user gave."""
    if not isinstance(given, Mapping | None) or not all(isinstance(name, str) and name for name in given or ()):
        raise TypeError(f"{what} must map names to points, such as {{'gate': (0, 100, 320, 100)}}; got {given!r}")
    return {name: read(name, points) for name, points in (given or {}).items()}


def check_within(lines: Mapping[str, Line], zones: Mapping[str, Zone], shape: tuple[int, int]) -> None:
    """Refuse a place that does not lie within frames of (H, W)."""
    height, width = shape
    for name, place in (*lines.items(), *zones.items()):
        for x, y in place[0]:
            if not (0 <= x <= width and 0 <= y <= height):
                raise ValueError(
                    f"the {type(place).__name__.lower()} {name!r} has the point ({x:g}, {y:g}), which is outside the "
                    f"frame of {width}x{height}; points are (x, y) in pixels, from the top left corner"
                )
