"""Identities and events, from masks."""

import collections
import dataclasses
import datetime
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import archive, checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike
from dtmp_torch.background import objects
from dtmp_torch.camera.status import Status
from dtmp_torch.results import Object, Result
from dtmp_torch.tracking import blobs, places, targets
from dtmp_torch.tracking.events import Deed, Event, Moment, Trail
from dtmp_torch.tracking.kalman import Span
from dtmp_torch.tracking.targets import Target

KIND, VERSION = "tracker state", 2
_SPECK, _SMALLEST = 8e-4, 9  # by default, a part under this share of the frame or so many pixels begins no track
_USEFUL = 1 / 3  # of that area: a smaller part does not even keep a track going
_ONE_CAMERA = "a Tracker follows one camera; give each its own, and pass it result.mask[camera]"


class Track(NamedTuple):
    """One object in one frame."""

    id: int  # counted from 1, and never used again
    box: tuple[int, int, int, int]  # left, top, right and bottom; the last two lie just outside it
    velocity: tuple[float, float]  # of its centre, in pixels a frame: to the right, and down
    age: int  # frames since it was first seen
    stopped: bool


def _masks_of(result: object) -> np.ndarray:
    if isinstance(result, Result):
        if result.mask.ndim > 2 and result.history and result.history[-1].noise_std.numel() > 1:
            raise ValueError(f"this result is of several cameras, and {_ONE_CAMERA}")
        result = result.mask
    elif isinstance(result, Tensor) and result.ndim == 3 and result.shape[2] <= 4 < result.shape[1]:
        raise ValueError(f"the mask {tuple(result.shape)} has its channels last; give one of them, as in mask[..., 0]")
    if not isinstance(result, Tensor):
        raise TypeError(f"a Tracker takes a Result or a mask, got {type(result).__name__}")
    if result.ndim not in (2, 3) or 0 in result.shape[-2:]:
        raise ValueError(f"a mask must be (H, W) or (T, H, W), got {tuple(result.shape)}; {_ONE_CAMERA}")
    return (result if result.dtype == torch.bool else result.detach() > 0.5).cpu().numpy()


class Tracker:
    """Give each object of a mask an identity that lasts, and tell what it does. It runs on the CPU.

    Args:
        lines: names, each with the two ends (x1, y1, x2, y2) of a line whose crossings are events.
        zones: names, each with a box (left, top, right, bottom) or the corners (x, y) of a polygon.
        fps: frames a second, which gives events a time.
        start: the number of the first frame to come.
        min_area: the fewest pixels of a new object. By default 0.08% of the frame, and at least 9.
        patience: for how many frames an object may be out of sight and keep its identity.
        stop_frames: for how many frames it must stay in one place to have stopped.

    Attributes:
        events: what happened in the frames of the last `update`, as a list of `Event`.

    >>> tracker, masks = Tracker(lines={"gate": (30, 0, 30, 40)}, fps=10), torch.zeros(12, 40, 60)
    >>> for t in range(12):
    ...     masks[t, 10:20, 4 * t : 4 * t + 8] = 1
    >>> tracker.update(masks)[-1][0].box
    (44, 10, 52, 20)
    >>> tracker.events[-1][:7]
    ('crossed', 7, 0.7, 1, 'gate', 'right', (28, 10, 36, 20))
    """

    @public
    def __init__(
        self,
        *,
        lines: Mapping[str, Any] | None = None,
        zones: Mapping[str, Any] | None = None,
        fps: float | None = None,
        start: int = 0,
        min_area: int | None = None,
        patience: int = 30,
        stop_frames: int = 25,
    ) -> None:
        self.lines, self.zones = places.named("lines", lines, places.line), places.named("zones", zones, places.zone)
        self._fps = None if fps is None else checks.number("fps", fps, above=True)
        self._next = checks.integer("start", start, 0)
        self._min_area = None if min_area is None else checks.integer("min_area", min_area, 1)
        self._patience = checks.integer("patience", patience, 1)
        self._stop_frames = checks.integer("stop_frames", stop_frames, 1)
        self.events: list[Event] = []
        self._shape: tuple[int, int] | None = None
        self._status = int(Status.STILL)
        self._targets: list[Target] = []
        self._trails: list[Trail] = []  # one for each target
        self._counts: collections.Counter[Deed] = collections.Counter()

    @property
    def counts(self) -> dict[str, Any]:
        """How often each thing has happened: "appeared", "stopped" and "left", and by name in "lines" and "zones"."""
        total = self._counts
        found: dict[str, Any] = {kind: total[kind, None, None] for kind in ("appeared", "stopped", "left")}
        found["lines"] = {
            name: {way: total["crossed", name, way] for way in sorted(line.directions())}
            for name, line in self.lines.items()
        }
        found["zones"] = {name: {kind: total[kind, name, None] for kind in ("entered", "left")} for name in self.zones}
        return found

    @public
    def update(
        self, result: Result | Tensor, time: float | None = None, *, clock: datetime.datetime | None = None
    ) -> list[Any]:
        """The tracks that the next frame shows, by their ids. For a clip, a list of them for each frame.

        `result` may also be a mask (H, W) or (T, H, W), which has an object where it is above a half. `time` is that of
        the frame, or of a clip's first, in place of its number over `fps`. So is `clock`, which its events carry.
        """
        masks, time = _masks_of(result), None if time is None else checks.number("time", time, -np.inf)
        if not isinstance(clock, datetime.datetime | None):
            raise TypeError(f"clock must be a datetime, such as datetime.now().astimezone(); got {clock!r}")
        clip, tracks, events = masks.reshape(-1, *masks.shape[-2:]), [], []
        statuses = result.status.expand(len(clip)).tolist() if isinstance(result, Result) else [None] * len(clip)
        for t, (mask, status) in enumerate(zip(clip, statuses, strict=True)):
            later = t / self._fps if self._fps else None if t else 0.0
            own = self._next / self._fps if self._fps else None
            stamp = None if clock is None or later is None else stamp_of(clock + datetime.timedelta(seconds=later))
            now = Moment(self._next, own if time is None or later is None else time + later, stamp)
            tracks.append(self._advance(objects.in_frame(mask), mask.shape, now, status))
            events += self.events
        self.events = events
        return tracks[0] if masks.ndim == 2 else tracks

    def skip(self, frames: int = 1) -> None:
        """Pass over frames that have no mask. The tracks go on at their speed."""
        frames = checks.integer("frames", frames, 0)
        self._next += frames
        for target in self._targets * min(frames, self._patience + 1):
            target.predict()

    def _note(self, target: Target, trail: Trail, deeds: Iterable[Deed], now: Moment) -> None:
        for deed in deeds:
            self._counts[deed] += 1
            self.events.append(trail.event(deed, target.id, now))

    def _prune(self, now: Moment) -> None:
        pairs, self._targets, self._trails = zip(self._targets, self._trails, strict=True), [], []
        for target, trail in pairs:
            if not target.is_gone(self._patience):
                self._targets.append(target)
                self._trails.append(trail)
            elif target.id:
                (x, y), (height, width) = (target.across.centre, target.down.centre), self._shape or (0, 0)
                if target.at_edge and not (0 < x < width and 0 < y < height):  # it crossed what lay on its way out
                    self._note(target, trail, trail.cross((x, y), 0, self.lines, True), now)
                self._note(target, trail, trail.end(), now)

    def _advance(self, found: list[Object], shape: tuple[int, ...], now: Moment, status: int | None) -> list[Track]:
        (height, width), tracks = shape, []
        if self._shape is None:
            places.check_within(self.lines, self.zones, (height, width))
        elif self._shape != (height, width):
            raise ValueError(f"the mask is {(height, width)}, but this tracker's frames have been {self._shape}")
        self._shape, self.events = (height, width), []
        if status is not None and status != self._status:
            self._status = status
            self.events.append(Event("status", now.frame, now.time, None, Status(status).name.lower(), clock=now.clock))
        self._prune(now)  # those that were lost while frames were skipped
        least = self._min_area or max(_SPECK * height * width, _SMALLEST)
        parts = [blobs.Blob(part.box, part.area) for part in found if part.area >= _USEFUL * least]
        targets.associate(self._targets, parts, self._shape, least, self._patience)
        for new in self._targets[len(self._trails) :]:
            self._trails.append(Trail(list(place := blobs.centre_of(new.box)), last=list(place), since={"": now}))
        for target, trail in zip(self._targets, self._trails, strict=True):
            if target.missed:
                continue
            left, top, right, bottom = map(round, target.box)
            left, top = min(max(left, 0), width - 1), min(max(top, 0), height - 1)
            box = left, top, min(max(right, left + 1), width), min(max(bottom, top + 1), height)
            trail.seen, trail.box = now, box
            if not target.id and target.is_confirmed():
                target.id = self._counts["appeared", None, None] + 1
                self._note(target, trail, [("appeared", None, None)], now)
            centre, size = (target.across.centre, target.down.centre), target.size
            self._note(target, trail, trail.cross(centre, size, self.lines, target.id > 0), now)
            if target.id:
                self._note(target, trail, trail.visit(centre, size, self.zones), now)
                self._note(target, trail, trail.rest(centre, size, self._stop_frames), now)
                tracks.append(
                    Track(target.id, box, (target.across.speed, target.down.speed), target.age, trail.stopped)
                )
        self._prune(now)
        self._next = now.frame + 1
        return sorted(tracks)

    def _settings(self) -> dict[str, Any]:
        found: dict[str, Any] = {"lines": {name: line.points for name, line in self.lines.items()}}
        found["zones"] = {name: zone.points for name, zone in self.zones.items()}
        return found | {"min_area": self._min_area, "patience": self._patience, "stop_frames": self._stop_frames}

    def save(self, path: PathLike) -> None:
        """Write all that it remembers to an `.npz` file. `OnlineSeparator.save` can put that into a stream's file."""
        archive.write(path, KIND, VERSION, {"tracker": pack(self)}, {})

    def load(self, path: PathLike) -> None:
        """Go on from a file that a tracker with the same settings saved."""
        with archive.read(path, KIND, VERSION) as file:
            vars(self).update(unpacked(self, file.header["tracker"]))


def stamp_of(clock: datetime.datetime) -> str:
    return clock.isoformat(timespec="milliseconds")


def advance(tracker: Tracker, found: list[Object], result: Result, now: Moment) -> list[Track]:
    """`update` for one frame whose objects have been found."""
    return tracker._advance(found, result.mask.shape, now, int(result.status))  # noqa: SLF001


def pack(tracker: Tracker) -> dict[str, Any]:
    """A tracker's state, to be written into a file's header before it goes on."""
    own = vars(tracker)
    state = {"version": VERSION, "settings": tracker._settings(), "next": own["_next"], "shape": own["_shape"]}  # noqa: SLF001
    state["targets"] = [vars(each) | {"across": vars(each.across), "down": vars(each.down)} for each in own["_targets"]]
    state |= {"trails": list(map(vars, own["_trails"])), "status": own["_status"]}
    return state | {"counts": [[*deed, count] for deed, count in own["_counts"].items()]}


def _checked(record: Any) -> Any:
    """Refuse a stored record whose numbers are not of their kinds."""
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.type is int:
            checks.integer(field.name, value, 0)
        elif field.type is float:
            positive = field.name in ("length", "variance", "speed_variance")
            checks.number(field.name, value, 0 if positive else -1e12, 1e18, above=positive)
    return record


def unpacked(tracker: Tracker, state: dict[str, Any]) -> dict[str, Any]:
    """The attributes with which a tracker goes on from that. They are all checked before any is set."""
    if state["version"] not in range(1, VERSION + 1):
        raise ValueError(f"its tracker has version {state['version']!r}; upgrade dtmp_torch")
    archive.check_same(state["settings"], tracker._settings())  # noqa: SLF001
    spans = [{axis: _checked(Span(**each[axis])) for axis in ("across", "down")} for each in state["targets"]]
    found = [_checked(Target(**each | own)) for each, own in zip(state["targets"], spans, strict=True)]
    trails = [_checked(Trail(**each)) for each, _ in zip(state["trails"], found, strict=True)]
    for trail in trails:  # version 1 has none of these
        trail.since = {name: Moment(*moment) for name, moment in trail.since.items()}
        trail.seen, trail.box = trail.seen and Moment(*trail.seen), trail.box and (*trail.box,)
    for x, y in (point for trail in trails for point in (trail.anchor, *dict(trail.sides).values())):
        checks.number("a place", x + y, -np.inf)
    counts = {(kind, name, way): checks.integer("a count", count, 0) for kind, name, way, count in state["counts"]}
    own = {"_next": checks.integer("next", state["next"], 0), "_targets": found, "_trails": trails, "events": []}
    shape = state["shape"] and checks.sizes("shape", state["shape"], "H, W")
    return own | {
        "_shape": shape,
        "_status": int(Status(state.get("status", Status.STILL))),
        "_counts": collections.Counter(counts),
    }
