"""One method at one rate on one video."""

import collections
import ctypes
import dataclasses
import itertools
import math
import platform
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from torch import Tensor

from dtmp_torch import metrics
from dtmp_torch.bench.entrants import Camera, Entrant, answers
from dtmp_torch.bench.videos import Shot, Video
from dtmp_torch.io.footage import images

Row = dict[str, Any]
SCORES = tuple(metrics.Confusion().scores())
FIGURES = (*SCORES, "psnr", "ssim", "fps", "p99_ms", "peak_mb")
QUICK_FRAMES = 40
_SETTLING = 2  # steps that are not timed: they fill caches, and compile
_SSIM_PERIOD = 10  # frames. It takes longer than a step
_OFF_GRID = ..., slice(3, -13), slice(3, -13)


class Cell(NamedTuple):
    """What to measure."""

    video: Video
    name: str
    entrant: Entrant
    camera: Camera
    budget: float
    color: bool
    off_grid: bool
    quick: bool

    def __str__(self) -> str:
        return f"{self.video.name}, {self.name}, {self.camera.rate:g}"

    def row(self) -> Row:
        """With no figures yet."""
        video = self.video
        row = {"category": video.category, "video": video.name, "method": self.name, "rate": self.camera.rate}
        row |= {"frames": 0, "video_frames": video.length, "whole": False} | dict.fromkeys(FIGURES)
        row |= dict.fromkeys(("width", "height", "tp", "fp", "fn", "tn"))
        return row | {"stands_in": video.stands_in, "generated": video.folder is None, "error": None}


def _forget_memory(device: torch.device) -> None:
    """So that what earlier work has freed does not count."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    elif platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _megabytes(device: torch.device, process: psutil.Process) -> float:
    return (torch.cuda.max_memory_allocated(device) if device.type == "cuda" else process.memory_info().rss) / 1e6


def _off_grid(shot: Shot) -> Shot:
    return Shot(shot.number, shot.frame[_OFF_GRID], None if shot.labels is None else shot.labels[_OFF_GRID])


def measure(cell: Cell, masks: Path | None, advance: Callable[[], object]) -> Row:
    """Run a cell, and write its `masks` into a folder if there is one. Only the solver's calls are timed."""
    video, device, process = cell.video, cell.camera.device, psutil.Process()
    camera = cell.camera._replace(warm_up=min(cell.camera.warm_up, video.length // 2))
    run = video.excerpt(camera.warm_up, QUICK_FRAMES) if cell.quick else range(video.length)
    camera = camera._replace(length=len(run))
    shots = video.shots(run, cell.color)
    shots = map(_off_grid, shots) if cell.off_grid else shots
    first, waiting = next(shots), collections.deque[Shot]()

    def frames() -> Iterator[Tensor]:
        for shot in itertools.chain([first], shots):
            waiting.append(shot)
            yield shot.frame

    early, late, errors, likenesses, times = metrics.Confusion(), metrics.Confusion(), [], [], list[float]()
    count, spent, peak = 0, 0.0, 0.0
    for count, (mask, frame, seconds) in enumerate(answers(cell.entrant, frames(), first.frame.shape, camera), 1):  # noqa: B007
        number, truth, labels = waiting.popleft()
        found = metrics.Confusion() if labels is None else metrics.Confusion.of(mask, labels)
        if masks is not None:
            images.write_image(masks / f"bin{number:06d}.png", 255 * mask[None].byte().cpu())
        advance()
        if seconds is None:
            early += found
            continue
        if frame is not None and video.folder is not None:
            errors.append(float((frame - truth.to(device)).square().mean()))
            if len(times) % _SSIM_PERIOD == 0 and min(truth.shape[-2:]) >= metrics.SSIM_WINDOW:
                likenesses.append(metrics.ssim(frame, truth))
        if not times:
            _forget_memory(device)
        late, peak = late + found, max(peak, _megabytes(device, process))
        times.append(seconds)
        spent += seconds * (len(times) > _SETTLING or not camera.compile)
        if spent > cell.budget:
            break

    # A part is scored without its warm-up, which may be most of it and another method's work.
    whole, times = count == video.length, times[_SETTLING:] or times[-1:]
    confusion = early + late if whole else late
    row = cell.row() | {"frames": count, "whole": whole, "width": truth.shape[-1], "height": truth.shape[-2]}
    row |= dataclasses.asdict(confusion) | confusion.scores()
    row["psnr"] = metrics.decibels(max(statistics.fmean(errors), math.ulp(0))) if errors else None
    row["ssim"] = statistics.fmean(likenesses) if likenesses else None
    return row | {"fps": 1 / statistics.fmean(times), "p99_ms": 1e3 * float(np.quantile(times, 0.99)), "peak_mb": peak}
