"""`dtmp run`."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from dtmp_torch.cli import camera, flags, options
from dtmp_torch.cli.jobs import Job
from dtmp_torch.cli.pipeline import solve_and_report
from dtmp_torch.io.footage import cdnet
from dtmp_torch.io.footage.labels import fitted
from dtmp_torch.io.footage.video import Footage
from dtmp_torch.operators.framewise import Framewise


def job_of(args: argparse.Namespace, footage: Footage, op: Framewise | None, shots: Iterator[camera.Shot]) -> Job:
    """The shots of some footage, with its labels and its times."""
    args.output = args.output or Path(f"{options.stem_of(args)}_dtmp")
    labels = cdnet.labels_of(footage.path, args.label_background, args.label_ignore)
    if labels is None:
        options.refuse(args, flags.LABELS, "on an input that has no groundtruth folder")

    def labelled(shot: camera.Shot) -> camera.Shot:
        if (found := labels.get(shot.number) if labels else None) is not None:
            size = (shot.y if op is None else op).shape[-2:]
            found = fitted(found, f"the label of frame {shot.number}", size, args.size is not None)
        return shot._replace(labels=found, time=None if args.fps else footage.time)

    return Job(op, map(labelled, shots), footage.count, footage.fps, inputs=footage.paths())


def execute(args: argparse.Namespace) -> None:
    footage = options.footage_of(args)
    solve_and_report(args, job_of(args, footage, *camera.film(footage, args)))
