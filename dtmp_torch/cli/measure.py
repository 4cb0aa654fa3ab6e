"""`dtmp measure`."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch

from dtmp_torch._support import archive, checks, files
from dtmp_torch._support.errors import add_note
from dtmp_torch.cli import camera, options
from dtmp_torch.cli.jobs import progress
from dtmp_torch.io.stored.measurements import KIND, save_measurements


def execute(args: argparse.Namespace) -> None:
    if args.bits is not None:
        checks.integer("bits", args.bits, 1, 16)
    footage = options.footage_of(args)
    output = args.output or Path(f"{options.stem_of(args)}.npz")
    files.refuse_overwrite(output, args.input, args.config)
    if output.suffix.lower() != ".npz":
        raise ValueError(f"the output must end in .npz, got {output}")
    archive.refuse_other_kind(output, KIND)
    if options.is_piped(args) and output.exists() and not args.overwrite:
        raise FileExistsError(
            f"{output} exists, and may be a recording too; choose another --output, or add --overwrite"
        )
    op, shots = camera.film(footage, args)
    scratch = files.scratch_beside(output)
    # The measurements wait on disk, so that a long video takes no more memory than a short one.
    with (
        progress(args, "measuring", "frame", footage.count, shots) as bar,
        files.writing(output),
        tempfile.TemporaryFile(prefix=scratch.name, dir=scratch.parent) as spool,
    ):

        def save() -> int:
            spool.flush()
            y = torch.from_numpy(np.memmap(spool, np.float32, "r+")).view(-1, *op.shape[:-2], op.m)
            save_measurements(output, y, op, fps=footage.fps, bits=args.bits)
            return len(y)

        try:
            for shot in bar:
                spool.write(shot.y.cpu().numpy().tobytes())
        except (KeyboardInterrupt, ValueError) as error:  # a recording ends so
            if options.is_piped(args) and spool.tell():
                add_note(error, f"the {save()} frames so far are in {output}")
            raise
        count = save()
    print(f"wrote {output}: {count} frames of {op.shape[-1]}x{op.shape[-2]}, {op.m} measurements each")
