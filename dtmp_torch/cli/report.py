"""What a command leaves behind: a side-by-side video, a contact sheet, the masks, the objects and the figures."""

import contextlib
import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.archive import Archive
from dtmp_torch.cli import saving
from dtmp_torch.cli.camera import Shot
from dtmp_torch.io.footage import images
from dtmp_torch.io.footage.encoding import VideoWriter, join
from dtmp_torch.metrics import Confusion, decibels
from dtmp_torch.pipeline import trust
from dtmp_torch.results import Result

VIDEO, SHEET, MASKS, FIGURES = "separated.mp4", "contact_sheet.png", "masks", "figures.json"
OBJECTS, OBJECT_COLUMNS = "objects.csv", "frame,left,top,right,bottom,area,score"
_UNFINISHED = ".video"
_SHEET_ROWS = 4
_MOST_NAMED = 1000  # failed frames
_TITLE_HEIGHT = 16


def _titles(names: list[str], width: int, channels: int) -> Tensor:
    strip = Image.new("L", (width * len(names), _TITLE_HEIGHT))
    for i, name in enumerate(names):
        ImageDraw.Draw(strip).text((i * width + 4, 2), name, fill=255)
    return torch.from_numpy(np.array(strip)).expand(channels, -1, -1)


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
    stride: int = 1  # every such frame is kept for the contact sheet
    segments: int = 0  # finished pieces of the video
    object_bytes: int = 0  # how much of the table of objects is final
    saved_frames: int = 0  # and of the arrays, with the dropped frames in them
    fit_sum: float = 0.0
    fitted_frames: int = 0
    worst_fit: float | None = None
    failed: list[int] = dataclasses.field(default_factory=list)  # the first few


class Report:
    """Takes solved frames one at a time, and keeps only a few of them."""

    def __init__(self, folder: Path, fps: float | None, min_area: int, saved: list[str]) -> None:
        self._saved = saved
        self._min_area = checks.integer("min_area", min_area, 0)
        (folder / MASKS).mkdir(parents=True, exist_ok=True)
        self.folder, self.tally, self._fps = folder, Tally(), fps or 25
        self._video: VideoWriter | None = None
        self._titles: Tensor | None = None
        self._rows: list[Tensor] = []
        self._confusion = Confusion()
        self._last: Result | None = None

    def add(self, shot: Shot, result: Result) -> None:
        """Write and score one frame."""
        tally = self.tally
        signed = result.foreground / 2 + 0.5  # grey is zero
        panels = {"recovered": result.frames, "background": result.background, "foreground": signed}
        panels["mask"] = result.mask.to(result.frames).expand_as(result.frames)
        if shot.truth is not None:
            panels = {"original": shot.truth} | panels
            error = float((result.frames - shot.truth).square().mean())
            tally.squared_error, tally.worst_error = (tally.squared_error or 0) + error, max(tally.worst_error, error)
        if shot.labels is not None:
            self._confusion += Confusion.of(result.mask, shot.labels)
        row = torch.cat(list(panels.values()), -1).clamp(0, 1).mul(255).round().byte().cpu()
        row = row.view(-1, *row.shape[-2:])
        if self._titles is None:
            self._titles = _titles(list(panels), result.mask.shape[-1], len(row))
        self._video = self._video or VideoWriter(self.folder / _UNFINISHED, self._fps)
        self._video.write(torch.cat([self._titles, row], 1))
        self._keep(shot.number, result)
        self._list(shot.number, result)
        images.write_image(self.folder / ".mask", result.mask[None].byte() * 255)
        (self.folder / ".mask").replace(self.folder / MASKS / f"bin{shot.number:06d}.png")  # last: all else is there
        if tally.frames % tally.stride == 0:
            self._rows.append(row)
            if len(self._rows) == 4 * _SHEET_ROWS:
                self._rows, tally.stride = self._rows[::2], 2 * tally.stride
        tally.frames += 1

    def drop(self, shot: Shot) -> None:
        """Pass over a frame that has hardly any readings."""
        if not self.tally.dropped_frames:
            warnings.warn(
                f"frame {shot.number} has hardly any readings, and is passed over like any later one", stacklevel=1
            )
        self.tally.dropped_frames += 1
        self._fail(shot.number)

    def _fail(self, number: int) -> None:
        self.tally.failed += [number][: _MOST_NAMED - len(self.tally.failed)]

    def _keep(self, number: int, result: Result) -> None:
        tally, index = self.tally, self.tally.frames + self.tally.dropped_frames
        for name in self._saved:
            saving.put(self.folder / f"{name}.npy", index, tally.saved_frames, getattr(result, name))
        tally.saved_frames, self._last = index + 1, result
        if result.fit is not None:
            fit = float(result.fit)
            tally.fit_sum, tally.fitted_frames = tally.fit_sum + fit, tally.fitted_frames + 1
            tally.worst_fit = fit if tally.worst_fit is None else min(tally.worst_fit, fit)
            if fit < trust.FAILED:
                self._fail(number)

    def _list(self, number: int, result: Result) -> None:
        rows = [f"{number},{','.join(map(str, o.box))},{o.area},{o.score:.3f}" for o in result.objects(self._min_area)]
        with (self.folder / OBJECTS).open("ab") as file:
            file.truncate(self.tally.object_bytes)  # what an interrupted run wrote after its checkpoint
            text = "".join(f"{row}\n" for row in ([] if self.tally.object_bytes else [OBJECT_COLUMNS]) + rows)
            self.tally.object_bytes += file.write(text.encode())

    def _segment(self, index: int) -> Path:
        return self.folder / f"video{index:06d}.mp4"

    def _end_segment(self) -> None:
        if self._video is not None:
            self._video.close()
            (self.folder / _UNFINISHED).replace(self._segment(self.tally.segments))
            self._video, self.tally.segments = None, self.tally.segments + 1

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Finish the video so far, and give the header and the arrays from which `unpack` goes on."""
        self._end_segment()
        pictures = [] if self._titles is None else [self._titles, *self._rows]
        header = {"tally": vars(self.tally), "confusion": vars(self._confusion), "pictures": len(pictures)}
        return header, {f"report.{i}": picture.numpy() for i, picture in enumerate(pictures)}

    def unpack(self, header: dict[str, Any], file: Archive) -> None:
        """Go on from a checkpoint. What was written after it will be written again."""
        vars(self.tally).update(vars(Tally(**header["tally"])))
        pictures = [torch.from_numpy(file.array(f"report.{i}")) for i in range(header["pictures"])]
        self._titles, self._rows = next(iter(pictures), None), pictures[1:]
        self._confusion = Confusion(**header["confusion"])

    def finish(self, figures: dict[str, Any], told: list[Warning]) -> dict[str, Any]:
        """Write the video, the contact sheet and the figures, and return the figures with the scores added."""
        tally = self.tally
        if self._titles is None:
            raise ValueError("no frame had enough readings to be solved")
        if not tally.object_bytes:  # a run that an earlier release began, and all but finished
            (self.folder / OBJECTS).write_text(OBJECT_COLUMNS + "\n", "utf-8")
        count = tally.frames + tally.dropped_frames
        if self._last is not None and tally.saved_frames < count:  # the last frames were dropped
            for name in self._saved:
                missing = getattr(self._last, name) * torch.nan
                saving.put(self.folder / f"{name}.npy", count - 1, tally.saved_frames, missing)
        self._end_segment()
        join([self._segment(i) for i in range(tally.segments)], self.folder / VIDEO)
        chosen = sorted({(2 * i + 1) * len(self._rows) // (2 * _SHEET_ROWS) for i in range(_SHEET_ROWS)})
        images.write_image(self.folder / SHEET, torch.cat([self._titles, *(self._rows[i] for i in chosen)], 1))
        streamed, seconds = tally.frames - tally.warm_up_frames, tally.seconds + tally.warm_up_seconds
        figures |= {key: getattr(tally, key) for key in ("frames", "warm_up_frames", "dropped_frames")}
        figures |= {"seconds": seconds, "fps": streamed / tally.seconds if streamed else tally.frames / seconds}
        failed = set(tally.failed).union(*(each.frames for each in told if isinstance(each, trust.FitWarning)))
        figures |= {"fit": tally.fit_sum / tally.fitted_frames if tally.fitted_frames else None}
        figures |= {"worst_fit": tally.worst_fit, "failed_frames": sorted(failed)[:_MOST_NAMED]}
        figures |= {"warnings": list(map(str, told)), "saved": self._saved}
        if tally.squared_error is not None:
            errors = {"psnr": tally.squared_error / tally.frames, "worst_frame_psnr": tally.worst_error}
            figures |= {key: decibels(error) if error else None for key, error in errors.items()}
        if self._confusion != Confusion():
            figures |= self._confusion.scores()
        (self.folder / FIGURES).write_text(json.dumps(figures, indent=2) + "\n", "utf-8")
        return figures

    def tidy(self) -> None:
        """Remove the pieces of a video that has been joined."""
        for index in range(self.tally.segments if (self.folder / VIDEO).exists() else 0):
            self._segment(index).unlink(missing_ok=True)

    def abandon(self) -> None:
        """Drop the piece of video that was being written."""
        if self._video is not None:
            with contextlib.suppress(OSError):  # the disk may be full
                self._video.close()
        (self.folder / _UNFINISHED).unlink(missing_ok=True)
