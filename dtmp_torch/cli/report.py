"""What a command leaves behind: videos, a contact sheet, the masks, the logs and the figures."""

import functools
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import files, pixels
from dtmp_torch._support.archive import Archive
from dtmp_torch._support.links import Link
from dtmp_torch.cli import inventory, journal, panels, saving
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.clips import Clips
from dtmp_torch.cli.inventory import FIGURES, PIECES, PROGRESS, STATE
from dtmp_torch.cli.logs import TIMELINE, Logs
from dtmp_torch.cli.reels import Reel
from dtmp_torch.cli.saving import CLIPS, MASKS, OVERLAY, SHEET, VIDEO
from dtmp_torch.cli.tally import Tally
from dtmp_torch.io.footage import images
from dtmp_torch.metrics import Confusion, decibels
from dtmp_torch.results import Result
from dtmp_torch.tracking.events import Event, Moment
from dtmp_torch.tracking.overlay import Overlay
from dtmp_torch.tracking.timeline import Timeline
from dtmp_torch.tracking.tracker import Track, Tracker
from dtmp_torch.training.tuning import Taught

_PLAYED_FPS = 25  # where the input has no rate


class Wishes(NamedTuple):
    """What the options ask a report for."""

    fps: float | None
    min_area: int
    files: list[str]
    tracker: Tracker


class Report:
    """Takes solved frames one at a time, and keeps only a few. It touches no file before it has called `begin`.

    A live run has a `scratch` folder of its own. If it `goes_on`, the folder has its earlier frames.
    """

    def __init__(
        self,
        folder: Path,
        scratch: Path,
        wishes: Wishes,
        begin: Callable[[], None] = lambda: None,
        goes_on: bool = False,
    ) -> None:
        self.folder, self._scratch, self._wishes, self._begin = folder, scratch, wishes, begin
        self.tally, self.goes_on, self._is_live, fps = Tally(), goes_on, scratch != folder, wishes.fps or _PLAYED_FPS
        self._logs = Logs(folder, wishes.tracker, wishes.min_area, wishes.files)
        self._arrays = {name: folder / file for name, file in saving.ARRAYS.items() if file in wishes.files}
        stems = {VIDEO: "video", OVERLAY: "overlay"}
        self._reels = {name: Reel(scratch / stem, fps) for name, stem in stems.items() if name in wishes.files}
        self._overlay, self._clips = Overlay(wishes.tracker), Clips(folder / CLIPS, fps)
        self._titles: Tensor | None = None
        self._rows: list[Tensor] = []
        self._confusion = Confusion()
        self._last: Result | None = None
        self.has_reels = bool(self._reels)
        self.figures: dict[str, Any] | None = None  # once it is finished

    @property
    def has_begun(self) -> bool:
        return self._last is not None

    def shows_backgrounds(self) -> bool:
        """Whether the next frame's background or foreground will be looked at."""
        on_sheet = SHEET in self._wishes.files and self.tally.frames % self.tally.stride == 0
        return on_sheet or VIDEO in self._reels or bool(self._arrays.keys() & {"background", "foreground"})

    def _try(self, name: str, make: Callable[[], object]) -> None:
        """Work on something that the masks can do without. If that fails, it is given up."""
        try:
            if name in self._wishes.files and name not in self.tally.given_up:
                make()
        except Exception as error:
            self.tally.given_up.append(name)
            warnings.warn(f"{name} could not be made, and the run goes on without it: {error}", stacklevel=1)

    def follow(self, shots: Iterator[Shot], link: Link) -> Iterator[Shot]:
        """A live input's shots, after those that the folder has."""
        last = None
        if self.goes_on:
            with journal.read(self.folder / PROGRESS) as noted:
                self._unpack_sums(noted)
                last = Moment(*noted["last"])
            self._logs.flush()
            if (
                MASKS in self._wishes.files
                and not self._mask(last.frame).exists()
                and (self._scratch / ".mask").exists()
            ):
                (self._scratch / ".mask").replace(self._mask(last.frame))
        return journal.stamped(shots, link, last)

    def _mask(self, number: int) -> Path:
        return self.folder / MASKS / f"bin{number:06d}.png"

    def add_clip(self, shots: Iterable[Shot], result: Result) -> None:
        for t, shot in enumerate(shots):
            self.add(shot, result[t])

    def add(self, shot: Shot, result: Result) -> None:
        """Write and score one frame."""
        tally, fps = self.tally, self._wishes.fps
        place, time = tally.frames + tally.dropped_frames, shot.number / fps if shot.time is None and fps else shot.time
        if self._last is None:
            self._begin()
            for name, reel in self._reels.items() if self.goes_on else ():
                reel.take_up(self.folder / name)
        tally.score(shot, result)
        if shot.labels is not None:
            self._confusion += Confusion.of(result.mask, shot.labels)
        for name, path in self._arrays.items():
            saving.put(path, place, tally.saved_frames, getattr(result, name))
        tally.saved_frames, self._last = place + 1, result
        self._draw(shot, result, *self._logs.add(shot, place, time, result))
        if with_mask := MASKS in self._wishes.files:
            images.write_image(self._scratch / ".mask", result.mask[None].byte() * 255)
        tally.frames += 1
        if self._is_live:  # from here on the frame counts, and a resumed run writes what is missing of it
            noted = {"tally": vars(tally), "logs": self._logs.pack(False), "last": (shot.number, time, shot.clock)}
            journal.write(self.folder / PROGRESS, self._scratch / ".progress", noted)
        self._logs.flush()
        if with_mask:
            (self._scratch / ".mask").replace(self._mask(shot.number))  # last: all else is there

    def _draw(self, shot: Shot, result: Result, tracks: list[Track], events: list[Event]) -> None:
        self._try(VIDEO, lambda: self._reels[VIDEO].write(panels.grid(self._panels(shot, result))))
        if self.tally.frames % self.tally.stride == 0:
            self._try(SHEET, lambda: self._add_row(shot, result))
        if {OVERLAY, CLIPS} & {*self._wishes.files}:
            draw, tracker = self._overlay.add(result.frames, result.mask, tracks), self._wishes.tracker
            # Where there are lines or zones, an object that only comes and goes is worth no clip.
            minor = ("appeared", "left") if tracker.lines or tracker.zones else ()
            is_eventful = any(event.name or event.kind not in minor for event in events)
            self._try(OVERLAY, lambda: self._reels[OVERLAY].write(draw()))
            self._try(CLIPS, lambda: self._clips.add(shot.number, draw, is_eventful))

    def note_teaching(self, taught: Taught | None) -> None:
        if taught is not None and taught.changes is not None:
            self.tally.self_taught = str(taught.changes._replace(picture=Path(taught.changes.picture.name)))

    def _panels(self, shot: Shot, result: Result, with_score: bool = True) -> dict[str, Tensor]:
        truth = torch.zeros_like(result.frames) if shot.truth is None else shot.truth  # the true frames may run out
        shown = ({} if self.tally.squared_error is None else {"original": truth}) | (shot.panels or {})
        error = 0 if shot.truth is None else float((result.frames - truth).square().mean())
        title = (shot.title or "recovered") + f", PSNR {decibels(error or 1):.1f} dB" * (error > 0 and with_score)
        shown |= {title: result.frames, "background": result.background}
        shown |= {"foreground": result.foreground / 2 + 0.5, "mask": result.mask.to(truth).expand_as(truth)}
        return {name: pixels.as_bytes(picture) for name, picture in shown.items()}

    def _add_row(self, shot: Shot, result: Result) -> None:
        self._titles, row = panels.sheet_row(self._panels(shot, result, False), shot.number)
        self._rows.append(row)
        if len(self._rows) == 4 * panels.SHEET_ROWS:
            self._rows, self.tally.stride = self._rows[::2], 2 * self.tally.stride

    def drop(self, shot: Shot) -> None:
        """Pass over a frame that has hardly any readings."""
        if not self.tally.dropped_frames:
            warnings.warn(
                f"frame {shot.number} has hardly any readings, and is passed over like any later one", stacklevel=1
            )
        self.tally.dropped_frames += 1
        self._logs.tracker.skip()
        self.tally.fail(shot.number)

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Finish the video so far, and give the header and the arrays from which `unpack` goes on."""
        for name, reel in self._reels.items():
            self._try(name, reel.cut)
        if not self._is_live:
            self._try(CLIPS, self._clips.cut)
        self.tally.segments = max((reel.pieces for reel in self._reels.values()), default=self.tally.segments + 1)
        pictures = [] if self._titles is None else [self._titles, *self._rows]
        header = {"tally": vars(self.tally), "confusion": vars(self._confusion), "pictures": len(pictures)}
        header["logs"] = self._logs.pack()
        return header, {f"report.{i}": picture.numpy() for i, picture in enumerate(pictures)}

    def _unpack_sums(self, header: dict[str, Any]) -> None:
        sums = dict(header["tally"])
        self._logs.unpack(header.get("logs"), sums.pop("object_bytes", 0))
        vars(self.tally).update(vars(Tally(**sums)))

    def unpack(self, header: dict[str, Any], file: Archive) -> None:
        """Go on from a checkpoint. What was written after it will be written again."""
        if self._is_live:  # the rest is in its journal, which is later
            self._logs.timeline = Timeline(**header["logs"]["timeline"])
        else:
            self._unpack_sums(header)
        for reel in self._reels.values():
            reel.pieces = self.tally.segments
        pictures = [torch.from_numpy(file.array(f"report.{i}")) for i in range(header["pictures"])]
        self._titles, self._rows = next(iter(pictures), None), pictures[1:]
        self._confusion = Confusion(**header["confusion"])
        if not self._is_live and (self.folder / FIGURES).exists():  # it was cut short as it was being moved
            self.figures = json.loads((self.folder / FIGURES).read_bytes())

    def finish(self, figures: dict[str, Any], told: list[Warning]) -> dict[str, Any]:
        """Write the video, the contact sheet and the figures, and return the figures with the scores added."""
        tally = self.tally
        if self.figures is not None:
            return self.figures
        if not tally.frames:
            raise ValueError("no frame had enough readings to be solved")
        self._logs.flush()
        count = tally.frames + tally.dropped_frames
        if self._last is not None and tally.saved_frames < count:  # the last frames were dropped
            for name, path in self._arrays.items():
                saving.put(path, count - 1, tally.saved_frames, saving.missing(getattr(self._last, name)))
        for name, reel in self._reels.items():
            self._try(name, functools.partial(reel.finish, self.folder / name))
        self._try(CLIPS, self._clips.cut)
        self._try(SHEET, self._write_sheet)
        self._try(TIMELINE, self._logs.draw)
        saved = [name for name, file in saving.EXTRA.items() if file in self._wishes.files]
        figures |= tally.figures(figures["rate"], told) | {"saved": saved, "counts": self._logs.tracker.counts}
        if self._confusion != Confusion():
            figures |= self._confusion.scores()
        unjoined = bool(self._reels.keys() & tally.given_up)  # a live run then keeps its pieces
        figures |= inventory.listing(
            self.folder, self._wishes.files + [STATE, PROGRESS, *[PIECES] * unjoined] * self._is_live
        )
        inventory.write_figures(self.folder, figures)
        self.figures = figures
        return figures

    def _write_sheet(self) -> None:
        if self._titles is None:
            return
        with files.atomic(self.folder / SHEET) as scratch:
            images.write_image(scratch, panels.sheet(self._titles, self._rows))

    def abandon(self) -> None:
        """Drop the pieces of video that were being written."""
        self._clips.abandon()
        for reel in self._reels.values():
            reel.abandon()
