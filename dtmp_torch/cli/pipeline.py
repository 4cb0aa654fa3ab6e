"""Solve measurements offline or as a stream, and report as the frames come."""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from tqdm import tqdm

from dtmp_torch import __version__, _checks
from dtmp_torch.cli import options
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.report import Report, reporting
from dtmp_torch.offline import separate
from dtmp_torch.online import OnlineSeparator
from dtmp_torch.operators import FrameDCT
from dtmp_torch.results import Result

_WORTH_COMPILING = 1e10  # pixels in a stream: from here on, the time saved is well above the minute spent


def progress(args: argparse.Namespace, what: str, unit: str, total: int | None, items: Any = None) -> Any:
    """A progress bar on a terminal, which clears itself."""
    return tqdm(items, what, total, leave=False, unit=unit, disable=args.quiet or None)


class _Clock:
    """Adds up the time spent in the solver, without reading and writing."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.seconds = device, 0.0

    def time(self, solve: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
        began = time.perf_counter()
        result = solve(*arguments, **keywords)
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        self.seconds += time.perf_counter() - began
        return result


def _add_clip(report: Report, shots: list[Shot], result: Result, args: argparse.Namespace) -> None:
    with progress(args, "writing", "frame", len(shots), shots) as bar:
        for t, shot in enumerate(bar):
            report.add(shot, result._frame(t))


def _offline(
    args: argparse.Namespace, op: Any, shots: Iterator[Shot], count: int | None, start: int, report: Report, y: Any
) -> dict[str, Any]:
    method, clock = options.method_of(args), _Clock(args.device)
    with progress(args, "reading", "frame", count, shots) as bar:
        clip = list(bar)
    y = torch.stack([shot.y for shot in clip]) if y is None else y
    with progress(args, "solving", "iteration", method.iterations) as bar:
        callback = None if bar.disable else lambda _: bar.update()
        result = clock.time(separate, y.to(args.device), op, method, callback=callback, start=start)
    _add_clip(report, clip, result, args)
    return {"frames": len(clip), "seconds": clock.seconds, "fps": len(clip) / clock.seconds}


def _stream(args: argparse.Namespace, op: Any, count: int | None, start: int) -> OnlineSeparator:
    method, fuse = options.method_of(args), args.compile
    if fuse is None:
        fuse = method._fuses and isinstance(op, FrameDCT) and (count or 0) * math.prod(op.shape) > _WORTH_COMPILING
    return OnlineSeparator(op, method, start=start, frozen=args.frozen, compile=fuse)


def _online(
    args: argparse.Namespace, op: Any, shots: Iterator[Shot], count: int | None, start: int, report: Report
) -> dict[str, Any]:
    stream, clock = _stream(args, op, count, start), _Clock(args.device)
    with progress(args, "streaming", "frame", count) as bar:
        head = list(itertools.islice(shots, _checks.integer("warm_up", args.warm_up, 0)))
        if head:
            _add_clip(
                report, head, clock.time(stream.warm_up, torch.stack([shot.y for shot in head]).to(args.device)), args
            )
        warmed, warm_seconds = len(head), clock.seconds
        head.clear()
        bar.update(warmed)
        for shot in shots:
            report.add(shot, clock.time(stream.step, shot.y.to(args.device)))
            bar.update()
    frames = stream.next_frame - start
    fps = (frames - warmed) / (clock.seconds - warm_seconds) if frames > warmed else frames / clock.seconds
    return {"frames": frames, "warm_up_frames": warmed, "seconds": clock.seconds, "fps": fps}


def solve_and_report(
    args: argparse.Namespace,
    op: Any,
    shots: Iterator[Shot],
    count: int | None,
    fps: float | None,
    start: int = 0,
    whole: torch.Tensor | None = None,
) -> None:
    """Solve, write the output folder and print the figures. `whole` is `y` where it has no row for each shot."""
    with reporting(args.output, fps, getattr(args, "input", None), args.config) as report:
        timing = (
            _online(args, op, shots, count, start, report)
            if args.online
            else _offline(args, op, shots, count, start, report, whole)
        )
        mode = "online" if args.online else "offline"
        height, width = op.shape[-2:]
        setup = {"dtmp_torch": __version__, "method": args.method, "mode": mode, "device": str(args.device)}
        figures = report.finish(setup | {"width": width, "height": height, "rate": op.rate, "seed": op.seed} | timing)
    scores = {"PSNR {:.2f} dB": "psnr", "F-measure {:.3f}": "f_measure", "{:.1f} FPS": "fps"}
    print(
        f"{figures['frames']} frames of {width}x{height} at rate {op.rate:g}, {args.method}, {mode}, on {args.device}"
    )
    print(", ".join(text.format(figures[key]) for text, key in scores.items() if figures.get(key) is not None))
    print(f"wrote {args.output}")
