"""`dtmp separate`."""

import argparse
import contextlib
import datetime
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.distributed as dist

from dtmp_torch import distributed
from dtmp_torch._support import checks, files
from dtmp_torch.cli import flags, options
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.jobs import Job
from dtmp_torch.cli.pipeline import solve_and_report
from dtmp_torch.io.readings import detector, displays, snapshots
from dtmp_torch.io.stored import measurements
from dtmp_torch.operators import VideoDCT

_PATIENCE = datetime.timedelta(minutes=5)  # how long a process waits for one that has stopped answering


def readings(args: argparse.Namespace) -> Job:
    """A detector's readings, for the patterns that the options name."""
    display = displays.read_patterns(args.patterns)
    source = args.input, display, detector.Choices(*(getattr(args, name) for name in detector.Choices._fields))
    if options.is_live(args):
        return Job(display.op, itertools.starmap(Shot, enumerate(detector.follow_measurements(*source))), None)
    y = detector.read_measurements(*source)
    return Job(display.op, itertools.starmap(Shot, enumerate(y)), len(y))


def _snapshots(args: argparse.Namespace) -> Job:
    options.refuse(args, flags.OF_READINGS, "on snapshots")
    camera = {name: getattr(args, name) for name in ("bayer", "photons", "saturation", "calibrate", "black", "even")}
    camera["gains"] = args.gains and options.numbers("--gains", args.gains)
    camera["shift"] = args.shift and [int(x) if x.is_integer() else x for x in options.numbers("--shift", args.shift)]
    layout = snapshots.Layout(args.variable, args.mask, args.mask_variable, args.span)
    y, op, truth = snapshots.read_snapshots(args.input, args.peak, layout, **camera)
    span, count, known = len(op.masks), len(op.masks) * len(y), [] if truth is None else list(truth.to(args.device))
    shots = (Shot(t, y[t // span], known[t] if t < len(known) else None) for t in range(count))
    return Job(op, shots, count, span=span)


def _job(args: argparse.Namespace) -> Job:
    if args.patterns is not None:
        options.refuse(args, flags.OF_SNAPSHOTS, "on a detector's readings")
        return readings(args)
    if args.mask is not None:
        return _snapshots(args)
    if files.is_live(args.input) or args.input.suffix.lower() in (".csv", ".tsv", ".txt", ".lvm", ".npy"):
        raise ValueError(
            f"{files.name_of(args.input)} holds a detector's readings; name their patterns with --patterns"
        )
    if snapshots.holds_snapshots(args.input):
        return _snapshots(args)
    op, start, fps, count, rows = measurements.scan(args.input)
    options.refuse(args, ("variable", *flags.OF_READINGS, *flags.OF_SENSORS, *flags.OF_SNAPSHOTS), "on measurements")
    if isinstance(op, VideoDCT):  # there, every frame shares all of y
        whole = measurements.load_measurements(args.input).y
        return Job(op, (Shot(t, whole) for t in range(count)), count, fps)
    return Job(op, (Shot(start + t, row) for t, row in enumerate(rows)), count, fps, start)


def _excerpt(job: Job, args: argparse.Namespace) -> Job:
    """The frames that --start and --stop pick."""
    if args.first is None and args.end is None:
        return job
    first = checks.integer("start", args.first or 0, 0, job.length and job.length - 1)
    end = None if args.end is None else checks.integer("stop", args.end, first + 1)
    if isinstance(job.op, VideoDCT):
        raise ValueError("these measurements are of the whole clip at once, so --start and --stop cannot pick frames")
    if first % job.span or (end or 0) % job.span:
        raise ValueError(f"a snapshot holds {job.span} frames, so --start and --stop must be multiples of that")
    length = job.length and len(range(job.length)[first:end])
    return job._replace(shots=itertools.islice(job.shots, first, end), length=length, start=job.start + first)


@contextlib.contextmanager
def _joined(args: argparse.Namespace) -> Iterator[None]:
    """Join the processes that torchrun started, each with a device and an output folder of its own."""
    if args.online:
        raise ValueError("several processes share one offline clip; leave out --online")
    if args.device.type == "cuda":
        args.device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(args.device)
        # Otherwise a timeout does not raise, and torch's watchdog ends the process with its scratch files in place.
        if os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1") == "1":
            os.environ["TORCH_NCCL_ASYNC_ERROR_HANDLING"] = "0"
    dist.init_process_group("nccl" if args.device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        args.output, args.quiet = args.output / f"part{dist.get_rank():03d}", args.quiet or dist.get_rank() > 0
        yield
    finally:
        dist.destroy_process_group()


def execute(args: argparse.Namespace) -> None:
    args.output = args.output or Path(f"{options.stem_of(args)}_dtmp")
    job = _excerpt(_job(args), args)._replace(inputs=[args.input])
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        solve_and_report(args, job)
        return
    if args.self_teach:
        raise ValueError("several processes cannot share --self-teach; teach the mask first, with dtmp train")
    with _joined(args):
        own = distributed.share(job.length or 0)
        shots = (shot for t, shot in enumerate(job.shots) if own.start <= t < own.stop)
        solve_and_report(args, job._replace(shots=shots, length=own.stop - own.start), distributed.separate)
