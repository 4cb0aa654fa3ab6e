"""Simulate a compressive camera on a video, and store the measurements."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch

from dtmp_torch._support.files import refuse_overwrite
from dtmp_torch.cli import camera, options
from dtmp_torch.cli.pipeline import progress
from dtmp_torch.io.measurements import save_measurements


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a video file, a folder of numbered frames or a CDnet folder")
    parser.add_argument("-o", "--output", type=Path, help="the file to write (default: NAME.npz)")
    options.add(parser, options.READING, options.MEASURING)


def execute(args: argparse.Namespace) -> None:
    footage = options.footage_of(args)
    output = args.output or Path(f"{options.stem_of(args)}.npz")
    refuse_overwrite(output, args.input, args.config)
    if output.suffix.lower() != ".npz":
        raise ValueError(f"the output must end in .npz, got {output}")
    op, shots = camera.film(footage, args)
    output.parent.mkdir(parents=True, exist_ok=True)
    # The measurements wait on disk, so that a long video takes no more memory than a short one.
    with (
        progress(args, "measuring", "frame", footage.count, shots) as bar,
        tempfile.TemporaryFile(dir=output.parent) as spool,
    ):
        for shot in bar:
            spool.write(shot.y.cpu().numpy().tobytes())
        spool.flush()
        y = torch.from_numpy(np.memmap(spool, np.float32, "r+")).view(-1, *op.shape[:-2], op.m)
        save_measurements(output, y, op, fps=footage.fps)
    print(f"wrote {output}: {len(y)} frames of {op.shape[-1]}x{op.shape[-2]}, {op.m} measurements each")
