"""`dtmp demo`."""

import argparse
import math
from pathlib import Path

import torch
import torch.nn.functional as F

from dtmp_torch.cli import camera
from dtmp_torch.cli.pipeline import Job, solve_and_report
from dtmp_torch.training.videos import GeneratedVideo

_SHAPE, _FRAMES, _FPS = (240, 320), 120, 25


def _as_picture(y: torch.Tensor) -> torch.Tensor:
    """A frame's measurements as pixels, in a frame of their own: that shows how few they are."""
    (height, width), count = _SHAPE, len(y)
    columns = math.ceil(math.sqrt(count * width / height))
    rows = min(math.ceil(count / columns), height)
    block = F.pad(0.5 + y / (5 * y.std(correction=0) + 1e-9), (0, rows * columns - count)).view(rows, columns)
    left, top = (width - columns) // 2, (height - rows) // 2
    return F.pad(block, (left, width - columns - left, top, height - rows - top))


def execute(args: argparse.Namespace) -> None:
    frames, masks = GeneratedVideo(_SHAPE).clip(_FRAMES)
    op, shots = camera.film(enumerate(frames), args)

    def explained(shot: camera.Shot) -> camera.Shot:
        # The rows are orthonormal, so the adjoint is the pseudo-inverse. Over the rate, it has the right brightness.
        inverse = op.A_adjoint(shot.y, start=shot.number) / op.rate
        panels = {"measurements": _as_picture(shot.y), "plain inverse": inverse}
        return shot._replace(labels=masks[shot.number], panels=panels)

    args.save, args.output = args.save or "overlay", args.output or Path("demo_dtmp")
    if not (args.lines or args.zones):
        args.lines = {"middle": [_SHAPE[1] / 2, 0, _SHAPE[1] / 2, _SHAPE[0]]}
    solve_and_report(args, Job(op, map(explained, shots), _FRAMES, _FPS))
