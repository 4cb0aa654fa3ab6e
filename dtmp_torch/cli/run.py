"""`dtmp run`."""

import argparse
from pathlib import Path

import torch.nn.functional as F

from dtmp_torch.cli import camera, options
from dtmp_torch.cli.pipeline import Job, solve_and_report
from dtmp_torch.io.footage import cdnet


def execute(args: argparse.Namespace) -> None:
    footage = options.footage_of(args)
    labels = cdnet.labels_of(footage.path)
    op, shots = camera.film(footage, args)

    def labelled(shot: camera.Shot) -> camera.Shot:
        found = labels.get(shot.number) if labels else None
        if found is not None and footage.size is not None:
            found = F.interpolate(found[None, None], footage.size, mode="nearest-exact")[0, 0]
        return shot._replace(labels=found, time=None if args.fps else footage.time)

    args.output = args.output or Path(f"{options.stem_of(args)}_dtmp")
    solve_and_report(args, Job(op, map(labelled, shots), footage.count, footage.fps, inputs=footage.paths()))
