"""`dtmp demo`."""

import argparse

from dtmp_torch.cli import camera
from dtmp_torch.cli.pipeline import Job, solve_and_report
from dtmp_torch.training.videos import GeneratedVideo

_SHAPE, _FRAMES = (240, 320), 120


def execute(args: argparse.Namespace) -> None:
    frames, masks = GeneratedVideo(_SHAPE).clip(_FRAMES)
    op, shots = camera.film(enumerate(frames), args)
    solve_and_report(args, Job(op, (shot._replace(labels=masks[shot.number]) for shot in shots), _FRAMES))
