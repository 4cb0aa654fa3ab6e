"""`dtmp patterns`."""

import argparse
import math
import shutil
from pathlib import Path

import numpy as np
from PIL import Image

from dtmp_torch._support import checks, files
from dtmp_torch.cli import options
from dtmp_torch.cli.jobs import progress
from dtmp_torch.io.readings import displays
from dtmp_torch.operators import FrameHadamard


def _write_frame(display: displays.Display, frame: int, path: Path, as_pictures: bool) -> None:
    if as_pictures:
        path.mkdir()
        for i, pattern in enumerate(pattern for patterns in display.patterns(frame) for pattern in patterns):
            Image.fromarray(pattern.bool().numpy()).save(path / f"mask{i:06d}.png")
        return
    with path.with_suffix(".npy").open("wb") as file:
        shape = (display.patterns_a_frame, *display.op.shape)
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
        for patterns in display.patterns(frame):
            file.write(patterns.numpy().tobytes())


def execute(args: argparse.Namespace) -> None:
    size = options.size_of(args)
    if size is None:
        raise ValueError("give the frame's size, such as --size 64x64")
    op = FrameHadamard(size, args.rate, args.seed, repeat=args.repeat)
    display = displays.Display(op, args.scheme, checks.integer("frames", args.frames, 1))
    if args.output.exists():
        raise FileExistsError(f"{args.output} exists; choose another --output")
    frames, scratch = 1 if op.repeat else display.frames, files.scratch_beside(args.output)
    needed = frames * display.patterns_a_frame * math.prod(size) / (8 if args.format == "png" else 1)
    if needed > (free := shutil.disk_usage(scratch.parent).free):
        raise OSError(f"the patterns would take {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free")
    try:
        with files.writing(args.output), progress(args, "writing", "frame", frames, range(frames)) as bar:
            scratch.mkdir()
            for frame in bar:
                _write_frame(display, frame, scratch / f"frame{frame:06d}", args.format == "png")
            (scratch / displays.MANIFEST).write_text(display.manifest(), "utf-8")
            scratch.rename(args.output)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    print(f"wrote {args.output}: {display.patterns_a_frame} patterns for each of {frames} frames")
