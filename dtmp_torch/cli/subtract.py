"""`dtmp subtract`."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import torch

from dtmp_torch import subtractor
from dtmp_torch._support import archive
from dtmp_torch.cli import camera, options, run, streaming
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.jobs import Job
from dtmp_torch.cli.pipeline import write_report
from dtmp_torch.cli.report import Report
from dtmp_torch.io.footage.region import region_of
from dtmp_torch.io.stored import subtractor_state
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.results import Result, restrict_to_region


class _Engine:
    """A `streaming.Engine` for whole frames."""

    kind = subtractor_state.KIND, subtractor_state.VERSION

    def __init__(self, args: argparse.Namespace, method: AnyMethod, report: Report) -> None:
        names = "mask_threshold", "mask_weights", "mask_size", "adapt_frames", "absorb_frames", "fixed_camera"
        self._subtractor = subtractor.Subtractor(**{name: getattr(method, name) for name in names})
        self._args, self._report, self._roi = args, report, options.roi_of(args)
        self._region: torch.Tensor | None = None

    def begin(self, shots: Iterator[Shot]) -> Iterator[Shot]:
        return shots

    def step(self, shot: Shot) -> tuple[Result, float]:
        frame, began = shot.y.to(self._args.device), time.perf_counter()
        axes = (0, -1) if frame.ndim == 3 else (0, 0)
        probability, mask = subtractor.segment(self._subtractor, frame.movedim(*axes))
        status, seconds = self._subtractor.status.cpu(), time.perf_counter() - began
        background, foreground = frame, frame  # no output looks at them
        if self._report.shows_backgrounds():
            background = self._subtractor.background().movedim(*axes[::-1])
            foreground = (frame - background) * (2 * probability).clamp_max(1)
        if self._roi is not None and self._region is None:
            self._region = region_of(self._roi, mask.shape)
        result = Result(frame, background, foreground, mask, [], probability, status=status, is_clip=False)
        return restrict_to_region(result, self._region), seconds

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return subtractor.checkpoint(self._subtractor)

    def unpack(self, file: archive.Archive) -> None:
        subtractor.resume(self._subtractor, file, self._args.device)

    def close(self, ended: bool) -> None:
        pass


def execute(args: argparse.Namespace) -> None:
    args.method, footage = "fast", options.footage_of(args)
    method, shots = options.method_of(args), (camera.Shot(*each, title="frame") for each in footage)

    def work(job: Job, report: Report) -> None:
        streaming.run(args, job, _Engine(args, method, report), report)

    write_report(args, run.job_of(args, footage, None, shots), method, work, "subtractor")
