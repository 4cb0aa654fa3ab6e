"""`dtmp demo`."""

import argparse
import math
from pathlib import Path

import torch
import torch.nn.functional as F

from dtmp_torch.cli import camera, options
from dtmp_torch.cli.jobs import Job
from dtmp_torch.cli.pipeline import solve_and_report
from dtmp_torch.training.street import FRAMES, SHAPE, street

_FPS = 25


def _as_picture(y: torch.Tensor) -> torch.Tensor:
    """A frame's measurements as pixels, in a frame of their own: that shows how few they are."""
    (height, width), count = SHAPE, y.shape[-1]
    columns = math.ceil(math.sqrt(count * width / height))
    rows = min(math.ceil(count / columns), height)
    block = F.pad(0.5 + y / (5 * y.std(correction=0) + 1e-9), (0, rows * columns - count)).view(-1, rows, columns)
    left, top = (width - columns) // 2, (height - rows) // 2
    return F.pad(block, (left, width - columns - left, top, height - rows - top))


def execute(args: argparse.Namespace) -> None:
    frames, masks = zip(*street(), strict=True)
    in_colour = options.method_of(args).traits.batches
    op, shots = camera.film(enumerate(frame if in_colour else frame.mean(0) for frame in frames), args)

    def explained(shot: camera.Shot) -> camera.Shot:
        # The rows are orthonormal, so the adjoint is the pseudo-inverse. Over the rate, it has the right brightness.
        inverse = op.A_adjoint(shot.y, start=shot.number) / op.rate
        panels = {f"measurements: {100 * op.rate:g}% as many as pixels": _as_picture(shot.y), "plain inverse": inverse}
        return shot._replace(labels=masks[shot.number], panels=panels, title=f"recovered at rate {op.rate:g}")

    args.save, args.output = args.save or (None if args.only else "overlay"), args.output or Path("demo_dtmp")
    if not (args.lines or args.zones):
        args.lines = {"middle": [0, SHAPE[0] / 2, SHAPE[1], SHAPE[0] / 2]}
    solve_and_report(args, Job(op, map(explained, shots), FRAMES, _FPS))
