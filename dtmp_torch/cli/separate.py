"""Recover frames, background, foreground and masks from a measurement file."""

import argparse
from pathlib import Path

from dtmp_torch.cli import options
from dtmp_torch.cli.camera import Shot
from dtmp_torch.cli.pipeline import solve_and_report
from dtmp_torch.io.measurements import load_measurements
from dtmp_torch.operators import VideoDCT


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="an .npz file of measurements")
    parser.add_argument("-o", "--output", type=Path, help="the folder to write (default: NAME_dtmp)")
    options.add(parser, options.SOLVING)


def execute(args: argparse.Namespace) -> None:
    y, op, start, fps = load_measurements(args.input)
    rows = y.expand(op.shape[0], -1) if isinstance(op, VideoDCT) else y  # there, every frame shares all of y
    args.output = args.output or Path(f"{args.input.stem}_dtmp")
    solve_and_report(args, op, (Shot(start + t, rows[t]) for t in range(len(rows))), len(rows), fps, start, whole=y)
