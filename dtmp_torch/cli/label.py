"""`dtmp label`."""

import argparse
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from dtmp_torch._support import checks, files
from dtmp_torch.cli import options
from dtmp_torch.cli.pipeline import progress
from dtmp_torch.cli.teach import feed_of
from dtmp_torch.io.footage import images
from dtmp_torch.training import feeds

_CANDIDATES = 4  # for each frame that is wanted, at least this many are kept to choose from
_NOTE = """The masks in labels/ are model-labelled: no person has checked them yet.
Open each over its picture in frames/, paint objects white and all else black, and save it under the same name.
Then run: dtmp train INPUT --network mask --labels THIS_FOLDER -o mine.npz
"""


class _Candidate(NamedTuple):
    worth: float
    place: int
    number: int
    frame: Tensor  # uint8 (C, H, W)
    mask: Tensor


def _candidates(frames: Iterable[feeds.Streamed], count: int) -> list[_Candidate]:
    """The most telling frame of each stretch, in constant memory: the stretches double as the frames go on."""
    best: dict[int, _Candidate] = {}
    stretch = 1
    for place, (number, result, _) in enumerate(frames):
        if place // stretch == 2 * _CANDIDATES * count:
            best, stretch = {found.place // (2 * stretch): found for found in sorted(best.values())}, 2 * stretch
        # Objects tell something, and what the network is unsure of tells more.
        worth = float((result.probability * (5 - 4 * result.probability)).mean())
        if place // stretch not in best or worth > best[place // stretch].worth:
            frame = (255 * result.frames.clamp(0, 1)).round().byte().view(-1, *result.mask.shape)
            best[place // stretch] = _Candidate(worth, place, number, frame, 255 * result.mask[None].byte())
    return list(best.values())


def _spread(candidates: list[_Candidate], count: int) -> list[_Candidate]:
    """Choose by worth, which counts less near a frame that has been chosen."""
    chosen: list[_Candidate] = []
    gap = (1 + max((found.place for found in candidates), default=0)) / count

    def merit(found: _Candidate) -> float:
        return (found.worth + 1e-9) ** 0.5 * min([gap, *(abs(found.place - other.place) for other in chosen)])

    while len(chosen) < min(count, len(candidates)):
        chosen.append(max(candidates, key=merit))
    return chosen


def execute(args: argparse.Namespace) -> None:
    count, args.online = checks.integer("count", args.count, 1), True
    output = args.output or Path(f"{options.stem_of(args)}_labels")
    if output.exists() and (output.is_file() or any(output.iterdir())):
        raise FileExistsError(f"{output} exists, and may hold labels that you have corrected; choose another --output")
    method = options.method_of(args)
    with progress(
        args, "streaming", "frame", None, feeds.stream(feed_of(args), method, args.warm_up, args.device)
    ) as bar:
        chosen = _spread(_candidates(bar, count), count)
    scratch = files.scratch_beside(output.absolute())
    try:
        with files.writing(output):
            for name in ("frames", "labels"):
                (scratch / name).mkdir(parents=True)
            for found in chosen:
                images.write_image(scratch / "frames" / f"frame{found.number:06d}.png", found.frame)
                images.write_image(scratch / "labels" / f"label{found.number:06d}.png", found.mask)
            (scratch / "README.txt").write_text(_NOTE, "utf-8")
            if output.exists():
                output.rmdir()
            scratch.rename(output)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    print(f"wrote {len(chosen)} frames to {output / 'frames'}, and their model-labelled masks to {output / 'labels'}")
    print(f"correct the masks, then run: dtmp train {args.input} --network mask --labels {output} -o mine.npz")
