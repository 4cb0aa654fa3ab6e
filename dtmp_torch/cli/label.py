"""`dtmp label`."""

import argparse
import contextlib
import shutil
from pathlib import Path

from dtmp_torch._support import checks, files, pixels
from dtmp_torch.cli import options
from dtmp_torch.cli.jobs import progress
from dtmp_torch.cli.teach import feed_of
from dtmp_torch.io.footage import images
from dtmp_torch.training import extractors, feeds, self_teaching
from dtmp_torch.training.samples import Sample

_CANDIDATES = 3  # for each frame that is wanted, so many are kept to choose from
_NOTE = """The masks in labels/ are model-labelled: no person has checked them yet.
Open each over its picture in frames/, paint objects white and all else black, and save it under the same name.
Then run: dtmp train INPUT --network mask --labels THIS_FOLDER -o mine.npz
"""


def _extractor(args: argparse.Namespace) -> extractors.Extractor | None:
    """The teacher that is asked for, or else the usual one if it needs no download."""
    if args.teacher is not None:
        return None if args.teacher == "none" else extractors.extractor_of(options.teacher_of(args))
    with contextlib.suppress(ImportError, OSError):
        return extractors.extractor_of(extractors.DEFAULT, download=False)
    print("for better masks to start from, install dtmp_torch[teach] and add --teacher, which downloads 88 MB")
    return None


def _spread(worths: list[float], count: int) -> list[int]:
    """Choose by worth, which counts less near a frame that has been chosen."""
    chosen: list[int] = []

    def merit(k: int) -> float:
        return (worths[k] + 1e-9) ** 0.5 * min([len(worths) / count, *(abs(k - other) for other in chosen)])

    while len(chosen) < min(count, len(worths)):
        chosen.append(max(range(len(worths)), key=merit))
    return chosen


def execute(args: argparse.Namespace) -> None:
    count, args.online = checks.integer("count", args.count, 1), True
    output = args.output or Path(f"{options.stem_of(args)}_labels")
    if output.exists() and (output.is_file() or any(output.iterdir())):
        raise FileExistsError(f"{output} exists, and may hold labels that you have corrected; choose another --output")
    method, feed, extractor = options.method_of(args), feed_of(args), _extractor(args)
    sample = Sample(max(_CANDIDATES * count, self_teaching.FRAMES))
    with progress(args, "streaming", "frame", None, feeds.stream(feed, method, args.warm_up, args.device)) as bar:
        for number, result, *_ in bar:
            sample.add(number, result)
    if not (examples := sample.examples):
        raise ValueError("no frame had enough readings to be solved")
    masks = ours = [example.probability > method.mask_threshold for example in examples]
    # Objects tell something, what the network is unsure of tells more, and where a teacher disagrees tells most.
    telling = (example.probability * (5 - 4 * example.probability) for example in examples)
    if extractor is not None:
        masks = self_teaching.labelled(extractor, examples)
        telling = ((own != other).float() for own, other in zip(ours, masks, strict=True))
    chosen, scratch = _spread([float(x.mean()) for x in telling], count), files.scratch_beside(output.absolute())
    try:
        with files.writing(output):
            for name, pictures in (("frame", [example.frame for example in examples]), ("label", masks)):
                (folder := scratch / f"{name}s").mkdir(parents=True)
                for k in chosen:
                    images.write_image(
                        folder / f"{name}{examples[k].number:06d}.png", pixels.as_bytes(pictures[k].float())
                    )
            (scratch / "README.txt").write_text(_NOTE, "utf-8")
            if output.exists():
                output.rmdir()
            scratch.rename(output)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    print(f"wrote {len(chosen)} frames to {output / 'frames'}, and their model-labelled masks to {output / 'labels'}")
    print(f"correct the masks, then run: dtmp train {args.input} --network mask --labels {output} -o mine.npz")
