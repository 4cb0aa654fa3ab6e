"""What a run writes down as it goes: the objects, the tracks, the events and the timeline."""

import dataclasses
import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from dtmp_torch._support import checks, files
from dtmp_torch.cli.camera import Shot
from dtmp_torch.results import Object, Result
from dtmp_torch.tracking import blobs, tracker as tracking
from dtmp_torch.tracking.events import Event, Moment
from dtmp_torch.tracking.timeline import Timeline
from dtmp_torch.tracking.tracker import Track, Tracker

OBJECTS, TRACKS, EVENTS, TIMELINE = "objects.csv", "tracks.txt", "events.jsonl", "timeline.png"
_COLUMNS = "frame,left,top,right,bottom,area,score,track,time"


def _rows(objects: list[Object], tracks: list[Track], now: Moment) -> Iterator[str]:
    """An object's track is the one whose box fits best, of those that share half of the smaller box with it."""
    grid = blobs.Grid([track.box for track in tracks])
    for box, area, score in (found[1:4] for found in objects):
        near = [tracks[k] for k in grid.near(box)]
        near = [t for t in near if 2 * blobs.shared(box, t.box) > min(blobs.area_of(box), blobs.area_of(t.box))]
        track = max(near, key=lambda t: blobs.iou(box, t.box)).id if near else ""
        yield ",".join(map(str, [now.frame, *box, area, f"{score:.3f}", track, "" if now.time is None else now.time]))


class Logs:
    """Each file grows by a frame at a time. What an interrupted run wrote after its checkpoint is written again."""

    def __init__(self, folder: Path, tracker: Tracker, min_area: int, wanted: Collection[str]) -> None:
        self._folder, self.tracker, self._min_area = folder, tracker, checks.integer("min_area", min_area, 0)
        self._wanted = [name for name in (OBJECTS, TRACKS, EVENTS) if name in wanted]
        self._sizes = dict.fromkeys((OBJECTS, TRACKS, EVENTS), 0)  # in bytes: how much of each is final
        self._due: dict[str, list[str]] = {}  # the lines that come next
        self.timeline = Timeline()

    def add(self, shot: Shot, place: int, time: float | None, result: Result) -> tuple[list[Track], list[Event]]:
        """Track the frame that has this place in the run. Its lines wait for `flush`."""
        now, objects = Moment(shot.number, None if time is None else round(time, 6), shot.clock), result.objects()
        tracks = tracking.advance(self.tracker, objects, result, now)
        gap = (
            []
            if shot.gap is None
            else [Event("gap", now.frame, now.time, None, clock=now.clock, seconds=round(shot.gap, 3))]
        )
        events, boxes = gap + self.tracker.events, ((track.id, *track.box) for track in tracks)
        lines = {
            OBJECTS: _rows([found for found in objects if found.area >= self._min_area], tracks, now),
            # MOTChallenge counts frames and pixels from 1.
            TRACKS: (f"{place + 1},{k},{x + 1},{y + 1},{u - x},{v - y},1,-1,-1,-1" for k, x, y, u, v in boxes),
            EVENTS: (json.dumps(event._asdict()) for event in events),
        }
        self._due = {name: list(lines[name]) for name in self._wanted}
        self.timeline.add(now, sum(found.area for found in objects) / result.mask.numel(), len(tracks), events)
        return tracks, events

    def flush(self) -> None:
        for name in self._wanted:
            lines = [_COLUMNS] * (name == OBJECTS and not self._sizes[name]) + self._due.get(name, [])
            with (self._folder / name).open("ab") as file:
                if (size := file.tell()) < self._sizes[name]:
                    raise ValueError(
                        f"{file.name} lacks lines that were written before the run was interrupted; start again"
                    )
                text = "".join(f"{line}\n" for line in lines).encode()
                if size != self._sizes[name] + len(text) or not text:  # or else a reader would see these lines twice
                    if size > self._sizes[name]:
                        file.truncate(self._sizes[name])
                    file.write(text)
            self._sizes[name], self._due[name] = self._sizes[name] + len(text), []

    def draw(self) -> None:
        with files.atomic(self._folder / TIMELINE) as scratch:
            self.timeline.picture().save(scratch)

    def pack(self, with_timeline: bool = True) -> dict[str, Any]:
        own = {"sizes": self._sizes, "due": self._due, "tracker": tracking.pack(self.tracker)}
        return own | ({"timeline": dataclasses.asdict(self.timeline)} if with_timeline else {})

    def unpack(self, state: dict[str, Any] | None, object_bytes: int) -> None:
        """Go on from a checkpoint. The oldest have no `state`, but the size of a table of seven columns."""
        self._sizes[OBJECTS] = object_bytes
        if state is not None:
            vars(self.tracker).update(tracking.unpacked(self.tracker, state["tracker"]))
            self._sizes = {name: checks.integer(name, state["sizes"][name], 0) for name in self._sizes}
            self._due = dict(state.get("due", {}))
            self.timeline = Timeline(**state["timeline"]) if "timeline" in state else self.timeline
        if self._sizes[OBJECTS] and not (state and state.get("wide", True)):
            with files.atomic(table := self._folder / OBJECTS) as scratch:
                narrow = "\n".join(",".join(row.split(",")[:7]) for row in table.read_text("utf-8").splitlines())
                rows = [_COLUMNS, *(f"{row},," for row in narrow[: self._sizes[OBJECTS]].splitlines()[1:]), ""]
                self._sizes[OBJECTS] = scratch.write_bytes("\n".join(rows).encode())
