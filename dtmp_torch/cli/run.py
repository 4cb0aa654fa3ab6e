"""`dtmp run`."""

import argparse
from pathlib import Path

from dtmp_torch.cli import camera, flags, options
from dtmp_torch.cli.pipeline import Job, solve_and_report
from dtmp_torch.io.footage import cdnet
from dtmp_torch.io.footage.labels import fitted


def execute(args: argparse.Namespace) -> None:
    footage, args.output = options.footage_of(args), args.output or Path(f"{options.stem_of(args)}_dtmp")
    labels = cdnet.labels_of(footage.path, args.label_background, args.label_ignore)
    if labels is None:
        options.refuse(args, flags.LABELS, "on an input that has no groundtruth folder")
    op, shots = camera.film(footage, args)

    def labelled(shot: camera.Shot) -> camera.Shot:
        if (found := labels.get(shot.number) if labels else None) is not None:
            found = fitted(found, f"the label of frame {shot.number}", op.shape[-2:], args.size is not None)
        return shot._replace(labels=found, time=None if args.fps else footage.time)

    solve_and_report(args, Job(op, map(labelled, shots), footage.count, footage.fps, inputs=footage.paths()))
