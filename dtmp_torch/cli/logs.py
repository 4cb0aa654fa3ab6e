"""What a run writes down as it goes: the objects, the tracks, the events and the timeline."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from dtmp_torch._support import checks, files
from dtmp_torch.results import Object, Result
from dtmp_torch.tracking import blobs, tracker as tracking
from dtmp_torch.tracking.timeline import Timeline
from dtmp_torch.tracking.tracker import Track, Tracker

OBJECTS, TRACKS, EVENTS, TIMELINE = "objects.csv", "tracks.txt", "events.jsonl", "timeline.png"
_COLUMNS = "frame,left,top,right,bottom,area,score,track,time"


def _track_of(found: Object, tracks: list[Track]) -> int | None:
    """The track whose box fits an object best, of those that share half of the smaller box with it."""
    area = blobs.area_of(found.box)
    near = [t for t in tracks if 2 * blobs.shared(found.box, t.box) > min(area, blobs.area_of(t.box))]
    return max(near, key=lambda track: blobs.iou(found.box, track.box)).id if near else None


class Logs:
    """Each file grows by a frame at a time. What an interrupted run wrote after its checkpoint is written again."""

    def __init__(self, folder: Path, tracker: Tracker, min_area: int) -> None:
        self._folder, self.tracker, self._min_area = folder, tracker, checks.integer("min_area", min_area, 0)
        self.sizes = dict.fromkeys((OBJECTS, TRACKS, EVENTS), 0)  # in bytes: how much of each is final
        self._timeline = Timeline()

    def _append(self, name: str, lines: list[str]) -> None:
        with (self._folder / name).open("ab") as file:
            if file.tell() < self.sizes[name]:
                raise ValueError(
                    f"{file.name} lacks lines that were written before the run was interrupted; start again"
                )
            file.truncate(self.sizes[name])
            self.sizes[name] += file.write("".join(f"{line}\n" for line in lines).encode())

    def _list(self, rows: list[str]) -> None:
        self._append(OBJECTS, rows if self.sizes[OBJECTS] else [_COLUMNS, *rows])

    def add(self, number: int, place: int, time: float | None, result: Result) -> list[Track]:
        """Track the frame that has this number, and this place in the run."""
        time = None if time is None else round(time, 6)
        tracks, rows = self.tracker.update(result, time), []
        for found in result.objects(self._min_area):
            later = ["" if x is None else x for x in (_track_of(found, tracks), time)]
            rows.append(",".join(map(str, [number, *found.box, found.area, f"{found.score:.3f}", *later])))
        self._list(rows)
        # MOTChallenge counts frames and pixels from 1.
        boxes = ((track.id, *track.box) for track in tracks)
        self._append(TRACKS, [f"{place + 1},{k},{x + 1},{y + 1},{u - x},{v - y},1,-1,-1,-1" for k, x, y, u, v in boxes])
        self._append(EVENTS, [json.dumps(event._replace(frame=number)._asdict()) for event in self.tracker.events])
        self._timeline.add(
            number, float(result.mask.sum()) / result.mask.numel(), len(tracks), len(self.tracker.events)
        )
        return tracks

    def finish(self) -> None:
        self._list([])
        for name in (TRACKS, EVENTS):
            self._append(name, [])

    def draw(self) -> None:
        with files.atomic(self._folder / TIMELINE) as scratch:
            self._timeline.picture().save(scratch)

    def pack(self) -> dict[str, Any]:
        own = {"sizes": self.sizes, "timeline": dataclasses.asdict(self._timeline)}
        return own | {"tracker": tracking.pack(self.tracker)}

    def unpack(self, state: dict[str, Any] | None, object_bytes: int) -> None:
        """Go on from a checkpoint. The oldest have no `state`, but the size of a table of seven columns."""
        self.sizes[OBJECTS] = object_bytes
        if state is not None:
            vars(self.tracker).update(tracking.unpacked(self.tracker, state["tracker"]))
            self.sizes = {name: checks.integer(name, state["sizes"][name], 0) for name in self.sizes}
            self._timeline = Timeline(**state["timeline"])
        if self.sizes[OBJECTS] and not (state and state.get("wide", True)):
            with files.atomic(table := self._folder / OBJECTS) as scratch:
                narrow = "\n".join(",".join(row.split(",")[:7]) for row in table.read_text("utf-8").splitlines())
                rows = [_COLUMNS, *(f"{row},," for row in narrow[: self.sizes[OBJECTS]].splitlines()[1:]), ""]
                self.sizes[OBJECTS] = scratch.write_bytes("\n".join(rows).encode())
