"""What a command leaves behind: videos, a contact sheet, the masks, the logs and the figures."""

import dataclasses
import functools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch import metrics
from dtmp_torch._support import files
from dtmp_torch._support.archive import Archive
from dtmp_torch.camera.status import Status
from dtmp_torch.cli import inventory, panels, saving
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.inventory import FIGURES, MASKS, PIECES, SHEET, VIDEO
from dtmp_torch.cli.logs import TIMELINE, Logs
from dtmp_torch.cli.reels import Reel
from dtmp_torch.io.footage import images
from dtmp_torch.metrics import Confusion, decibels
from dtmp_torch.pipeline import trust
from dtmp_torch.results import Result
from dtmp_torch.tracking.overlay import overlay
from dtmp_torch.tracking.tracker import Tracker

_OVERLAY = saving.FILES[saving.OVERLAY]
_MOST_NAMED = 1000  # failed frames
_SSIM_FRAMES = 16  # one frame in so many is scored, since that takes longer than to solve it
_PLAYED_FPS = 25  # where the input has no rate


class Wishes(NamedTuple):
    """What the options ask a report for."""

    fps: float | None
    min_area: int
    saved: list[str]
    tracker: Tracker


@dataclasses.dataclass
class Tally:
    """The running sums behind the figures. Its fields are stored in a checkpoint."""

    frames: int = 0
    dropped_frames: int = 0
    warm_up_frames: int = 0
    warm_up_seconds: float = 0.0
    seconds: float = 0.0  # in the solver, after the warm-up
    squared_error: float | None = None
    worst_error: float = 0.0
    unscored_frames: int = 0  # whose truth is not known
    stride: int = 1  # every such frame is kept for the contact sheet
    segments: int = 0  # finished pieces of each video
    saved_frames: int = 0  # how much of the arrays is final, with the dropped frames in them
    ssim_sum: float = 0.0
    ssim_frames: int = 0
    fit_sum: float = 0.0
    fitted_frames: int = 0
    worst_fit: float | None = None
    failed: list[int] = dataclasses.field(default_factory=list)  # the first few
    given_up: list[str] = dataclasses.field(default_factory=list)  # the pictures and videos that could not be made


class Report:
    """Takes solved frames one at a time, and keeps only a few. It touches no file before it has called `begin`."""

    def __init__(self, folder: Path, scratch: Path, wishes: Wishes, begin: Callable[[], None] = lambda: None) -> None:
        self.folder, self._scratch, self.tally, self._wishes, self._begin = folder, scratch, Tally(), wishes, begin
        self._logs, self._arrays = Logs(folder, wishes.tracker, wishes.min_area), saving.arrays(wishes.saved)
        stems = {VIDEO: "video"} | ({_OVERLAY: saving.OVERLAY} if saving.OVERLAY in wishes.saved else {})
        self._reels = {name: Reel(scratch / stem, wishes.fps or _PLAYED_FPS) for name, stem in stems.items()}
        self._titles: Tensor | None = None
        self._rows: list[Tensor] = []
        self._confusion = Confusion()
        self._last: Result | None = None
        self.figures: dict[str, Any] | None = None  # once it is finished

    def _try(self, name: str, make: Callable[[], object]) -> None:
        """Work on something that the masks can do without. If that fails, it is given up."""
        try:
            if name not in self.tally.given_up:
                make()
        except Exception as error:
            self.tally.given_up.append(name)
            warnings.warn(f"{name} could not be made, and the run goes on without it: {error}", stacklevel=1)

    def add(self, shot: Shot, result: Result) -> None:
        """Write and score one frame."""
        tally, fps = self.tally, self._wishes.fps
        place, time = tally.frames + tally.dropped_frames, shot.number / fps if shot.time is None and fps else shot.time
        if self._last is None:
            self._begin()
        self._score(shot, result)
        for name in self._arrays:
            saving.put(self.folder / saving.FILES[name], place, tally.saved_frames, getattr(result, name))
        tally.saved_frames, self._last = place + 1, result
        tracks, tracker = self._logs.add(shot.number, place, time, result), self._logs.tracker
        self._try(VIDEO, lambda: self._reels[VIDEO].write(panels.grid(self._panels(shot, result))))
        if tally.frames % tally.stride == 0:
            self._try(SHEET, lambda: self._add_row(shot, result))
        if reel := self._reels.get(_OVERLAY):
            self._try(_OVERLAY, lambda: reel.write(overlay(result.frames, result.mask, tracks, tracker)))
        images.write_image(mask := self._scratch / ".mask", result.mask[None].byte() * 255)
        mask.replace(self.folder / MASKS / f"bin{shot.number:06d}.png")  # last: all else is there
        tally.frames += 1

    def _score(self, shot: Shot, result: Result) -> None:
        tally = self.tally
        tally.unscored_frames += shot.truth is None
        if (truth := shot.truth) is not None:
            error = float((result.frames - truth).square().mean())
            tally.squared_error, tally.worst_error = (tally.squared_error or 0) + error, max(tally.worst_error, error)
            if tally.frames % _SSIM_FRAMES == 0 and min(result.mask.shape) >= metrics.SSIM_WINDOW:
                self._try("the SSIM", lambda: self._add_ssim(result.frames, truth))
        if shot.labels is not None:
            self._confusion += Confusion.of(result.mask, shot.labels)
        if result.fit is not None and result.status != Status.BLANK:
            fit = float(result.fit)
            tally.fit_sum, tally.fitted_frames = tally.fit_sum + fit, tally.fitted_frames + 1
            tally.worst_fit = fit if tally.worst_fit is None else min(tally.worst_fit, fit)
            if fit < trust.FAILED:
                self._fail(shot.number)

    def _add_ssim(self, frame: Tensor, truth: Tensor) -> None:
        self.tally.ssim_sum += metrics.ssim(frame, truth)
        self.tally.ssim_frames += 1

    def _panels(self, shot: Shot, result: Result) -> dict[str, Tensor]:
        truth = torch.zeros_like(result.frames) if shot.truth is None else shot.truth  # the true frames may run out
        shown = ({} if self.tally.squared_error is None else {"original": truth}) | (shot.panels or {})
        shown |= {"recovered": result.frames, "background": result.background}
        shown |= {"foreground": result.foreground / 2 + 0.5, "mask": result.mask.to(truth).expand_as(truth)}
        return {name: panels.as_bytes(picture) for name, picture in shown.items()}

    def _add_row(self, shot: Shot, result: Result) -> None:
        self._titles, row = panels.sheet_row(self._panels(shot, result), shot.number)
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
        self._fail(shot.number)

    def _fail(self, number: int) -> None:
        self.tally.failed += [number][: _MOST_NAMED - len(self.tally.failed)]

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Finish the video so far, and give the header and the arrays from which `unpack` goes on."""
        for name, reel in self._reels.items():
            self._try(name, reel.cut)
        self.tally.segments = max(reel.pieces for reel in self._reels.values())
        pictures = [] if self._titles is None else [self._titles, *self._rows]
        header = {"tally": vars(self.tally), "confusion": vars(self._confusion), "pictures": len(pictures)}
        header["logs"] = self._logs.pack()
        return header, {f"report.{i}": picture.numpy() for i, picture in enumerate(pictures)}

    def unpack(self, header: dict[str, Any], file: Archive) -> None:
        """Go on from a checkpoint. What was written after it will be written again."""
        sums = dict(header["tally"])
        self._logs.unpack(header.get("logs"), sums.pop("object_bytes", 0))
        vars(self.tally).update(vars(Tally(**sums)))
        for reel in self._reels.values():
            reel.pieces = self.tally.segments
        pictures = [torch.from_numpy(file.array(f"report.{i}")) for i in range(header["pictures"])]
        self._titles, self._rows = next(iter(pictures), None), pictures[1:]
        self._confusion = Confusion(**header["confusion"])
        if (self.folder / FIGURES).exists():  # it was cut short as it was being moved
            self.figures = json.loads((self.folder / FIGURES).read_bytes())

    def finish(self, figures: dict[str, Any], told: list[Warning]) -> dict[str, Any]:
        """Write the video, the contact sheet and the figures, and return the figures with the scores added."""
        tally = self.tally
        if self.figures is not None:
            return self.figures
        if not tally.frames:
            raise ValueError("no frame had enough readings to be solved")
        self._logs.finish()
        count = tally.frames + tally.dropped_frames
        if self._last is not None and tally.saved_frames < count:  # the last frames were dropped
            for name in self._arrays:
                missing = saving.missing(getattr(self._last, name))
                saving.put(self.folder / saving.FILES[name], count - 1, tally.saved_frames, missing)
        for name, reel in self._reels.items():
            self._try(name, functools.partial(reel.finish, self.folder / name))
        self._try(SHEET, self._write_sheet)
        self._try(TIMELINE, self._logs.draw)
        streamed, seconds = tally.frames - tally.warm_up_frames, tally.seconds + tally.warm_up_seconds
        figures |= {key: getattr(tally, key) for key in ("frames", "warm_up_frames", "dropped_frames")}
        figures |= {"seconds": seconds, "fps": streamed / tally.seconds if streamed else tally.frames / seconds}
        failed = set(tally.failed).union(*(each.frames for each in told if isinstance(each, trust.FitWarning)))
        unseen = tally.fitted_frames and (figures["rate"] < 1 or failed)  # at rate 1 there is no reading to predict
        figures |= {"fit": tally.fit_sum / tally.fitted_frames if unseen else None}
        figures |= {"worst_fit": tally.worst_fit if unseen else None, "failed_frames": sorted(failed)[:_MOST_NAMED]}
        figures |= {"warnings": list(map(str, told)), "saved": self._wishes.saved, "counts": self._logs.tracker.counts}
        if tally.squared_error is not None:
            errors = {
                "psnr": tally.squared_error / (tally.frames - tally.unscored_frames),
                "worst_frame_psnr": tally.worst_error,
            }
            figures |= {key: decibels(error) if error else None for key, error in errors.items()}
            figures["ssim"] = tally.ssim_sum / tally.ssim_frames if tally.ssim_frames else None
        if self._confusion != Confusion():
            figures |= self._confusion.scores()
        names = [*inventory.ALWAYS, *map(saving.FILES.__getitem__, self._wishes.saved)]
        unjoined = self._scratch != self.folder and self._reels.keys() & tally.given_up  # a live run keeps its pieces
        figures |= inventory.listing(self.folder, [*names, PIECES] if unjoined else names)
        inventory.write_figures(self.folder, figures)
        self.figures = figures
        return figures

    def _write_sheet(self) -> None:
        assert self._titles is not None
        with files.atomic(self.folder / SHEET) as scratch:
            images.write_image(scratch, panels.sheet(self._titles, self._rows))

    def abandon(self) -> None:
        """Drop the pieces of video that were being written."""
        for reel in self._reels.values():
            reel.abandon()
