"""Generate a scene, measure it, and separate it."""

import argparse
from pathlib import Path

from dtmp_torch.cli import camera, options
from dtmp_torch.cli.pipeline import Job, solve_and_report
from dtmp_torch.training.videos import GeneratedVideo

_SHAPE, _FRAMES = (240, 320), 120


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("demo_dtmp"), help="the folder to write (default: demo_dtmp)"
    )
    options.add(parser, options.MEASURING, options.SOLVING)


def execute(args: argparse.Namespace) -> None:
    frames, masks = GeneratedVideo(_SHAPE).clip(_FRAMES)
    op, shots = camera.film(enumerate(frames), args)
    solve_and_report(args, Job(op, (shot._replace(labels=masks[shot.number]) for shot in shots), _FRAMES))
