"""A run with --online: one frame after another, with checkpoints from which it can go on."""

import argparse
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any, Protocol

import torch

from dtmp_torch import online
from dtmp_torch._support import archive, checks
from dtmp_torch.cli import inventory, options, resuming
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.jobs import Job, check_memory, progress, timed
from dtmp_torch.cli.report import Report
from dtmp_torch.io.stored import stream_state
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.online import OnlineSeparator
from dtmp_torch.pipeline import gaps
from dtmp_torch.results import Result
from dtmp_torch.training import feeds, pupil, tuning

_CHECKPOINT_FRAMES, _CHECKPOINT_SECONDS = 250, 30  # whichever comes first


class Engine(Protocol):
    """What takes the steps."""

    kind: tuple[str, int]  # of its checkpoints, and their version

    def begin(self, shots: Iterator[Shot]) -> Iterator[Shot]:
        """Start from nothing, and give the shots that are left."""

    def step(self, shot: Shot) -> tuple[Result, float] | None:
        """With the seconds that it took, or None for a frame that was dropped."""

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """A checkpoint's header and arrays, if this is a time for one."""

    def unpack(self, file: archive.Archive) -> None: ...

    def close(self, ended: bool) -> None: ...


def _dropped(shot: Shot) -> bool:
    return float(shot.y.isfinite().float().mean()) < gaps.FEWEST_READINGS


class Solver:
    """The engine for measurements."""

    kind = stream_state.KIND, stream_state.VERSION

    def __init__(self, args: argparse.Namespace, job: Job, method: AnyMethod, report: Report) -> None:
        self._args, self._job, self._method, self._report = args, job, method, report
        if args.extractor is not None:
            feeds.checked(job.op)
        settings = {"frozen": args.frozen, "compile": args.compile, "graph": args.graph}
        self._stream = OnlineSeparator(job.op, method, start=job.start, roi=options.roi_of(args), **settings)
        self._pupil: pupil.Pupil | None = None
        self._taught = False

    def _enrol(self, seen: int) -> None:
        args, job = self._args, self._job
        if args.extractor is not None and not self._taught:
            count, output = (
                max(options.teach_frames(args, job.length) - seen, 1),
                self._report.folder / inventory.WEIGHTS,
            )
            course = tuning.Course(self._method, seed=args.seed)
            self._pupil = pupil.Pupil(self._stream, args.extractor, count, output, course, options.is_live(args))

    def begin(self, shots: Iterator[Shot]) -> Iterator[Shot]:
        """Solve the first frames offline, up to one that was dropped."""
        args, job, tally = self._args, self._job, self._report.tally
        count = checks.integer("warm_up", args.warm_up, 0) // job.span * job.span
        if args.extractor is not None:  # frames must be left to learn from
            count = min(count, options.teach_frames(args, job.length) // 2)
        check_memory(args, job, self._method.for_warm_up(), min(count, job.length or count))
        first = list(itertools.islice(shots, count))
        if head := list(itertools.takewhile(lambda shot: not _dropped(shot), first)):
            y = torch.stack([shot.y for shot in head[:: job.span]]).to(args.device)
            result, seconds = timed(self._stream.warm_up, y)
            tally.warm_up_frames, tally.warm_up_seconds = tally.warm_up_frames + len(head), seconds
            self._report.add_clip(progress(args, "writing", "frame", len(head), head), result)
        self._enrol(len(head))
        return itertools.chain(first[len(head) :], shots)

    def step(self, shot: Shot) -> tuple[Result, float] | None:
        if _dropped(shot):
            self._stream.skip()
            return None
        result, seconds = timed(self._stream.step, shot.y.to(self._args.device))
        if self._pupil is not None:
            self._pupil.watch(shot.number, result)
            self._graduate()
        return result, seconds

    def _graduate(self) -> None:
        if self._pupil is not None and self._pupil.done:
            self._report.note_teaching(self._pupil.taught)
            self._taught, self._pupil = self._pupil.taught is not None, None

    def pack(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        if self._pupil is not None and not options.is_live(self._args) and self._pupil.has_begun:
            return None  # a resumed run must learn from the same frames
        header, arrays = online.checkpoint(self._stream)
        return header | {"taught": self._taught}, arrays

    def unpack(self, file: archive.Archive) -> None:
        if taught := bool(file.header.get("taught")):
            online.change_weights(self._stream, self._report.folder / inventory.WEIGHTS)
        online.resume(self._stream, file, self._args.device, self._job.start if options.is_live(self._args) else None)
        self._taught = taught
        self._enrol(self._stream.next_frame - self._job.start)

    def close(self, ended: bool) -> None:
        if self._pupil is not None:
            self._pupil.finish() if ended else self._pupil.abandon()
            self._graduate()


def run(args: argparse.Namespace, job: Job, engine: Engine, report: Report) -> None:
    """Stream a job into a report. A live input is saved however it ends."""
    path, tally, live = report.folder / inventory.STATE, report.tally, options.is_live(args)
    described = resuming.described(args, job.inputs, job.length)

    def done() -> int:
        return tally.frames + tally.dropped_frames

    def save() -> tuple[int, float]:
        if (done() or not live) and (packed := engine.pack()) is not None:
            header, arrays = report.pack()
            archive.write(path, *engine.kind, packed[0] | {"job": described, "report": header}, packed[1] | arrays)
        return done(), time.monotonic()

    if resumes := args.resume and path.exists() and (report.goes_on or not live):
        with archive.read(path, *engine.kind) as file:
            archive.check_same(file.header["job"], described)
            engine.unpack(file)
            report.unpack(file.header["report"], file)
        if report.figures is not None:
            return
    shots = report.follow(job.shots, args.link) if live else itertools.islice(job.shots, done(), None)
    often, ended = _CHECKPOINT_FRAMES if report.has_reels or not live else math.inf, False
    try:
        with progress(args, "streaming", "frame", job.length) as bar:
            shots = shots if resumes else engine.begin(shots)
            saved_frame, saved_time = save()
            bar.update(done())
            for shot in shots:
                if (answer := engine.step(shot)) is None:
                    report.drop(shot)
                else:
                    tally.seconds += answer[1]
                    for t, each in enumerate([shot, *itertools.islice(shots, job.span - 1)]):
                        report.add(each, answer[0] if job.span == 1 else answer[0][t])
                bar.update(job.span)
                if done() - saved_frame >= often or time.monotonic() - saved_time > _CHECKPOINT_SECONDS:
                    saved_frame, saved_time = save()
        ended = True
    finally:
        engine.close(ended)
        if live and report.has_begun:
            save()
