"""What a command leaves behind: videos, a contact sheet, the masks, the logs and the figures."""

import dataclasses
import functools
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch import metrics
from dtmp_torch._support.archive import Archive
from dtmp_torch.analysis.overlay import caption, drawn, overlay
from dtmp_torch.analysis.tracker import Tracker
from dtmp_torch.cli import saving
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.logs import Logs
from dtmp_torch.cli.reels import Reel
from dtmp_torch.io.footage import images
from dtmp_torch.metrics import Confusion, decibels
from dtmp_torch.pipeline import trust
from dtmp_torch.results import Result

VIDEO, SHEET, MASKS, FIGURES = "separated.mp4", "contact_sheet.png", "masks", "figures.json"
_SHEET_ROWS = 4
_MOST_NAMED = 1000  # failed frames
_TITLE_HEIGHT = 16
_SSIM_FRAMES = 16  # one frame in so many is scored, since that takes longer than to solve it
_PLAYED_FPS = 25  # where the input has no rate


def _titles(names: list[str], width: int, channels: int) -> Tensor:
    strip = torch.zeros(1, _TITLE_HEIGHT, width * len(names), dtype=torch.uint8)
    for i, name in enumerate(names):
        strip = drawn(strip, functools.partial(caption, corner=(i * width + 4, 2), text=name, colour="white"))
    return strip.expand(channels, -1, -1)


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


class Report:
    """Takes solved frames one at a time, and keeps only a few of them."""

    def __init__(self, folder: Path, wishes: Wishes) -> None:
        self.folder, self.tally, self._wishes = folder, Tally(), wishes
        self._logs, self._arrays = Logs(folder, wishes.tracker, wishes.min_area), saving.arrays(wishes.saved)
        videos = {"video": VIDEO} | (
            {saving.OVERLAY: saving.FILES[saving.OVERLAY]} if saving.OVERLAY in wishes.saved else {}
        )
        self._reels = {stem: Reel(folder / name, stem, wishes.fps or _PLAYED_FPS) for stem, name in videos.items()}
        (folder / MASKS).mkdir(parents=True, exist_ok=True)
        self._titles: Tensor | None = None
        self._rows: list[Tensor] = []
        self._confusion = Confusion()
        self._last: Result | None = None

    def add(self, shot: Shot, result: Result) -> None:
        """Write and score one frame."""
        tally, fps = self.tally, self._wishes.fps
        place, time = tally.frames + tally.dropped_frames, shot.number / fps if shot.time is None and fps else shot.time
        self._score(shot, result)
        self._show(shot, result)
        for name in self._arrays:
            saving.put(self.folder / saving.FILES[name], place, tally.saved_frames, getattr(result, name))
        tally.saved_frames, self._last = place + 1, result
        tracks = self._logs.add(shot.number, place, time, result)
        if saving.OVERLAY in self._reels:
            self._reels[saving.OVERLAY].write(overlay(result.frames, result.mask, tracks, self._logs.tracker))
        images.write_image(self.folder / ".mask", result.mask[None].byte() * 255)
        (self.folder / ".mask").replace(self.folder / MASKS / f"bin{shot.number:06d}.png")  # last: all else is there
        tally.frames += 1

    def _score(self, shot: Shot, result: Result) -> None:
        tally = self.tally
        tally.unscored_frames += shot.truth is None
        if shot.truth is not None:
            error = float((result.frames - shot.truth).square().mean())
            tally.squared_error, tally.worst_error = (tally.squared_error or 0) + error, max(tally.worst_error, error)
            if tally.frames % _SSIM_FRAMES == 0 and min(result.mask.shape) >= metrics.SSIM_WINDOW:
                tally.ssim_sum += metrics.ssim(result.frames, shot.truth)
                tally.ssim_frames += 1
        if shot.labels is not None:
            self._confusion += Confusion.of(result.mask, shot.labels)
        if result.fit is not None:
            fit = float(result.fit)
            tally.fit_sum, tally.fitted_frames = tally.fit_sum + fit, tally.fitted_frames + 1
            tally.worst_fit = fit if tally.worst_fit is None else min(tally.worst_fit, fit)
            if fit < trust.FAILED:
                self._fail(shot.number)

    def _show(self, shot: Shot, result: Result) -> None:
        """Add a frame's panels to the video, and now and then to the contact sheet."""
        tally, signed = self.tally, result.foreground / 2 + 0.5  # grey is zero
        panels = ({} if shot.truth is None else {"original": shot.truth}) | (shot.panels or {})
        if self._titles is not None:  # the true frames may have run out, and an earlier release had fewer panels
            count = self._titles.shape[-1] // result.mask.shape[-1] - 4
            panels = dict(list(({"original": torch.zeros_like(signed)} | panels).items())[:count])
        panels |= {"recovered": result.frames, "background": result.background, "foreground": signed}
        panels["mask"] = result.mask.to(result.frames).expand_as(result.frames)
        row = torch.cat(list(panels.values()), -1).clamp(0, 1).mul(255).round().byte().cpu()
        row = row.view(-1, *row.shape[-2:])
        if self._titles is None:
            self._titles = _titles(list(panels), result.mask.shape[-1], len(row))
        self._reels["video"].write(torch.cat([self._titles, row], 1))
        if tally.frames % tally.stride == 0:
            self._rows.append(drawn(row, lambda pen: caption(pen, (2, 0), str(shot.number), "white")))
            if len(self._rows) == 4 * _SHEET_ROWS:
                self._rows, tally.stride = self._rows[::2], 2 * tally.stride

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
        for reel in self._reels.values():
            reel.cut()
        self.tally.segments = self._reels["video"].pieces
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

    def finish(self, figures: dict[str, Any], told: list[Warning]) -> dict[str, Any]:
        """Write the video, the contact sheet and the figures, and return the figures with the scores added."""
        tally = self.tally
        if self._titles is None:
            raise ValueError("no frame had enough readings to be solved")
        self._logs.finish()
        count = tally.frames + tally.dropped_frames
        if self._last is not None and tally.saved_frames < count:  # the last frames were dropped
            for name in self._arrays:
                missing = saving.missing(getattr(self._last, name))
                saving.put(self.folder / saving.FILES[name], count - 1, tally.saved_frames, missing)
        for reel in self._reels.values():
            reel.finish()
        chosen = sorted({(2 * i + 1) * len(self._rows) // (2 * _SHEET_ROWS) for i in range(_SHEET_ROWS)})
        images.write_image(self.folder / SHEET, torch.cat([self._titles, *(self._rows[i] for i in chosen)], 1))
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
        (self.folder / FIGURES).write_text(json.dumps(figures, indent=2) + "\n", "utf-8")
        return figures

    def tidy(self) -> None:
        """Remove the pieces of the videos that have been joined."""
        for reel in self._reels.values():
            reel.tidy()

    def abandon(self) -> None:
        """Drop the pieces of video that were being written."""
        for reel in self._reels.values():
            reel.abandon()
