"""Solve measurements offline or as a stream, and report as the frames come."""

import argparse
import itertools
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from dtmp_torch import __version__, kernels, online
from dtmp_torch._support import archive, checks, files
from dtmp_torch._support.errors import add_note
from dtmp_torch.cli import inventory, options, outputs, resuming
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.report import Report
from dtmp_torch.io.stored import stream_state
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.offline import separate
from dtmp_torch.online import OnlineSeparator
from dtmp_torch.operators import VideoDCT
from dtmp_torch.pipeline import footprint, gaps
from dtmp_torch.results import Result

_CHECKPOINT_FRAMES, _CHECKPOINT_SECONDS = 250, 30  # whichever comes first


class Job(NamedTuple):
    """Measurements to solve, one frame at a time."""

    op: Any
    shots: Iterator[Shot]
    length: int | None
    fps: float | None = None
    start: int = 0
    dtype: torch.dtype = torch.float32  # of the measurements
    span: int = 1  # how many frames in a row share one `y`
    inputs: Sequence[Path] = ()


def progress(args: argparse.Namespace, what: str, unit: str, total: int | None, items: Any = None) -> Any:
    """A progress bar on a terminal, which clears itself."""
    return tqdm(items, what, total, leave=False, unit=unit, disable=args.quiet or None)


def _timed(solve: Callable[..., Result], y: Tensor, *arguments: Any, **keywords: Any) -> tuple[Result, float]:
    """Solve, with the missing readings marked, and give the seconds that it took."""
    lost = y.isnan()
    keywords |= {"lost": lost} if lost.any() else {}
    began = time.perf_counter()
    result = solve(y, *arguments, **keywords)
    if not y.is_cpu:
        y.flatten()[:1].cpu()  # waits for the device
    return result, time.perf_counter() - began


def _dropped(shot: Shot) -> bool:
    return float(shot.y.isfinite().float().mean()) < gaps.FEWEST_READINGS


def _add_clip(report: Report, shots: list[Shot], result: Result, args: argparse.Namespace) -> None:
    with progress(args, "writing", "frame", len(shots), shots) as bar:
        for t, shot in enumerate(bar):
            report.add(shot, result[t])


def _check_memory(args: argparse.Namespace, job: Job, method: AnyMethod, frames: int) -> None:
    frame, like = job.op.shape[isinstance(job.op, VideoDCT) :], torch.empty(0, dtype=job.dtype, device=args.device)
    footprint.check_memory((*frame[:-2], frames, *frame[-2:]), like, method, job.op, args.online)


def _offline(
    args: argparse.Namespace, job: Job, method: AnyMethod, report: Report, solve: Callable[..., Result]
) -> None:
    whole, clip = isinstance(job.op, VideoDCT), []
    _check_memory(args, job, method, job.length or 0)
    with progress(args, "reading", "frame", job.length, job.shots) as bar:
        for shot in bar:
            clip.append(shot)
            _check_memory(args, job, method, 0 if job.length else len(clip))
    y = (clip[0].y if whole else torch.stack([shot.y for shot in clip[:: job.span]])).to(args.device)
    with progress(args, "solving", "iteration", method.iterations) as bar:
        callback = None if bar.disable else lambda _: bar.update()
        roi = options.roi_of(args)
        result, report.tally.seconds = _timed(solve, y, job.op, method, callback=callback, start=job.start, roi=roi)
    _add_clip(report, clip, result, args)


def _stream(args: argparse.Namespace, job: Job, method: AnyMethod) -> OnlineSeparator:
    settings = {"frozen": args.frozen, "compile": args.compile, "graph": args.graph}
    return OnlineSeparator(job.op, method, start=job.start, roi=options.roi_of(args), **settings)


def _warm_up(
    args: argparse.Namespace, stream: OnlineSeparator, job: Job, method: AnyMethod, report: Report
) -> Iterator[Shot]:
    """Solve the first frames offline, up to one that was dropped, and return the frames that are left."""
    shots, count = job.shots, checks.integer("warm_up", args.warm_up, 0) // job.span * job.span
    _check_memory(args, job, method.for_warm_up(), min(count, job.length or count))
    first = list(itertools.islice(shots, count))
    head = list(itertools.takewhile(lambda shot: not _dropped(shot), first))
    if head:
        result, seconds = _timed(stream.warm_up, torch.stack([shot.y for shot in head[:: job.span]]).to(args.device))
        _add_clip(report, head, result, args)
        report.tally.warm_up_frames, report.tally.warm_up_seconds = len(head), seconds
    return itertools.chain(first[len(head) :], shots)


def _online(args: argparse.Namespace, job: Job, method: AnyMethod, report: Report) -> None:
    stream, path, tally = _stream(args, job, method), report.folder / inventory.STATE, report.tally
    described = resuming.described(args, job.inputs, job.length)

    def save() -> tuple[int, float]:
        own_header, own_arrays = report.pack()
        if not options.is_live(args):  # a pipe cannot be read again
            header, arrays = online.checkpoint(stream)
            header |= {"job": described, "report": own_header}
            archive.write(path, stream_state.KIND, stream_state.VERSION, header, arrays | own_arrays)
        return stream.next_frame, time.monotonic()

    shots: Iterator[Shot]
    with progress(args, "streaming", "frame", job.length) as bar:
        if args.resume and path.exists():
            with archive.read(path, stream_state.KIND, stream_state.VERSION) as file:
                archive.check_same(file.header["job"], described)
                online.resume(stream, file, args.device)
                report.unpack(file.header["report"], file)
            if report.figures is not None:
                return
            shots = itertools.islice(job.shots, stream.next_frame - job.start, None)
        else:
            shots = _warm_up(args, stream, job, method, report)
        saved_frame, saved_time = save()
        bar.update(stream.next_frame - job.start)
        for shot in shots:
            if _dropped(shot):
                stream.skip()
                report.drop(shot)
            else:
                result, seconds = _timed(stream.step, shot.y.to(args.device))
                tally.seconds += seconds
                for t, each in enumerate([shot, *itertools.islice(shots, job.span - 1)]):
                    report.add(each, result if job.span == 1 else result[t])
            bar.update(job.span)
            if (
                stream.next_frame - saved_frame >= _CHECKPOINT_FRAMES
                or time.monotonic() - saved_time > _CHECKPOINT_SECONDS
            ):
                saved_frame, saved_time = save()


def _counted(counts: dict[str, Any]) -> Iterator[str]:
    yield f"objects: {counts['appeared']} appeared, {counts['stopped']} stopped, {counts['left']} left"
    for kind in ("line", "zone"):
        for name, each in counts[f"{kind}s"].items():
            shown = (
                repr(name)
                .encode(sys.stdout.encoding or "ascii", "backslashreplace")
                .decode(sys.stdout.encoding or "ascii")
            )
            yield f"{kind} {shown}: " + ", ".join(f"{count} {what}" for what, count in each.items())


def solve_and_report(args: argparse.Namespace, job: Job, solve: Callable[..., Result] = separate) -> None:
    """Solve, write the output folder and print the figures."""
    mode, (height, width) = "online" if args.online else "offline", job.op.shape[-2:]
    setup: dict[str, Any] = {"dtmp_torch": __version__, "method": args.method, "mode": mode, "device": str(args.device)}
    first = next(job.shots, None)
    if first is not None:
        job = job._replace(shots=itertools.chain([first], job.shots), dtype=first.y.dtype)
    setup["kernels"] = kernels.path(torch.empty(0, dtype=job.dtype, device=args.device))
    setup |= {"width": width, "height": height, "rate": job.op.rate, "seed": getattr(job.op, "seed", None)}
    source, method = getattr(args, "input", None), options.method_of(args)
    setup |= {"command": args.command, "input": source and str(source), "settings": options.settings_of(args, method)}
    setup["live"] = options.is_piped(args)
    with files.writing(args.output), outputs.reporting(args, job.fps, (height, width)) as report:
        try:
            if args.online:
                _online(args, job, method, report)
            else:
                _offline(args, job, method, report, solve)
        except BaseException as error:  # however a live run ends, what it has solved is kept
            if not (options.is_live(args) and report.tally.frames):
                raise
            report.finish(setup, args.warnings)
            add_note(error, f"what is done is in {args.output}")
            raise
        figures = report.finish(setup, args.warnings)
    scores = {"PSNR {:.2f} dB": "psnr", "F-measure {:.3f}": "f_measure", "fit {:.1f} dB": "fit", "{:.1f} FPS": "fps"}
    clip = f"{figures['frames']} frames of {width}x{height} at rate {job.op.rate:g}"
    print(f"{clip}, {args.method}, {mode}, on {args.device}")
    print(", ".join(text.format(figures[key]) for text, key in scores.items() if figures.get(key) is not None))
    print(*_counted(figures["counts"]), f"wrote {args.output}", sep="\n")
