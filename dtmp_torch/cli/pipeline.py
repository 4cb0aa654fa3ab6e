"""Solve measurements offline or as a stream, and report as the frames come."""

import argparse
import dataclasses
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch

from dtmp_torch import __version__, kernels
from dtmp_torch._support import files
from dtmp_torch._support.errors import add_note
from dtmp_torch.cli import inventory, options, outputs, streaming
from dtmp_torch.cli.jobs import Job, check_memory, progress, timed
from dtmp_torch.cli.report import Report
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.offline import separate
from dtmp_torch.operators import VideoDCT
from dtmp_torch.results import Result
from dtmp_torch.training import feeds, teaching, tuning


def _offline(
    args: argparse.Namespace, job: Job, method: AnyMethod, report: Report, solve: Callable[..., Result]
) -> None:
    whole, clip = isinstance(job.op, VideoDCT), []
    check_memory(args, job, method, job.length or 0)
    with progress(args, "reading", "frame", job.length, job.shots) as bar:
        for shot in bar:
            clip.append(shot)
            check_memory(args, job, method, 0 if job.length else len(clip))
    if args.extractor is not None:
        rows, path = [shot[:2] for shot in clip[: options.teach_frames(args, None)]], report.folder / inventory.WEIGHTS
        feed = feeds.Feed(feeds.checked(job.op), job.start, lambda: rows)
        with progress(args, "teaching", "step", tuning.STEPS) as bar:
            course = tuning.Course(method, seed=args.seed, device=args.device, tick=bar.update)
            report.note_teaching(teaching.teach(feed, None, args.extractor, path, course))
        method = dataclasses.replace(method, mask_weights=path)
    y = (clip[0].y if whole else torch.stack([shot.y for shot in clip[:: job.span]])).to(args.device)
    with progress(args, "solving", "iteration", method.iterations) as bar:
        callback = None if bar.disable else lambda _: bar.update()
        roi = options.roi_of(args)
        result, report.tally.seconds = timed(solve, y, job.op, method, callback=callback, start=job.start, roi=roi)
    report.add_clip(progress(args, "writing", "frame", len(clip), clip), result)


def _counted(counts: dict[str, Any]) -> Iterator[str]:
    yield f"objects: {counts['appeared']} appeared, {counts['stopped']} stopped, {counts['left']} went out of sight"
    encoding = sys.stdout.encoding or "ascii"
    for kind, wording in (("line", "{count} moving {what}"), ("zone", "{count} {what} it")):
        for name, each in counts[f"{kind}s"].items():
            shown = repr(name).encode(encoding, "backslashreplace").decode(encoding)
            yield f"{kind} {shown}: " + ", ".join(wording.format(count=n, what=what) for what, n in each.items())


def _print(figures: dict[str, Any], is_measured: bool) -> None:
    scores = {"PSNR {:.2f} dB": "psnr", "F-measure {:.3f}": "f_measure", "fit {:.1f} dB": "fit", "{:.1f} FPS": "fps"}
    clip = f"{figures['frames']} frames of {figures['width']}x{figures['height']}"
    clip += f" at rate {figures['rate']:g}" * is_measured
    print(f"{clip}, {figures['method']}, {figures['mode']}, on {figures['device']}")
    print(", ".join(text.format(figures[key]) for text, key in scores.items() if figures.get(key) is not None))
    if taught := figures.get("self_taught"):
        print(f"self-taught {taught}")
    print(*_counted(figures["counts"]), sep="\n")


def write_report(
    args: argparse.Namespace, job: Job, method: AnyMethod, work: Callable[[Job, Report], None], name: str
) -> None:
    """Have a job worked into the output folder, and print the figures."""
    first = next(job.shots, None)
    if first is not None:
        job = job._replace(shots=itertools.chain([first], job.shots), dtype=first.y.dtype)
    height, width = first.y.shape[-2:] if job.op is None and first else job.op.shape[-2:]
    mode, rate, source = (
        "online" if args.online else "offline",
        getattr(job.op, "rate", 1.0),
        getattr(args, "input", None),
    )
    setup: dict[str, Any] = {"dtmp_torch": __version__, "method": name, "mode": mode, "device": str(args.device)}
    setup["kernels"] = kernels.path(torch.empty(0, dtype=job.dtype, device=args.device))
    setup |= {"width": width, "height": height, "rate": rate, "seed": getattr(job.op, "seed", None)}
    setup |= {
        "command": args.command,
        "input": source and files.text_of(source),
        "settings": options.settings_of(args, method),
    }
    setup["live"] = options.is_piped(args)
    with files.writing(args.output), outputs.reporting(args, job.fps, (height, width)) as report:
        try:
            work(job, report)
        except BaseException as error:  # however a live run ends, what it has solved is kept
            if not (options.is_live(args) and report.has_begun and report.tally.frames):
                raise
            figures = report.finish(setup, args.warnings)
            if isinstance(error, KeyboardInterrupt):  # which is how a camera's run ends
                _print(figures, job.op is not None)
            add_note(error, f"what is done is in {args.output}")
            raise
        figures = report.finish(setup, args.warnings)
    _print(figures, job.op is not None)
    print(f"wrote {args.output}")


def solve_and_report(args: argparse.Namespace, job: Job, solve: Callable[..., Result] = separate) -> None:
    """`write_report` for measurements."""
    method = options.method_of(args)

    def work(job: Job, report: Report) -> None:
        if args.online:
            streaming.run(args, job, streaming.Solver(args, job, method, report), report)
        else:
            _offline(args, job, method, report, solve)

    write_report(args, job, method, work, args.method)
