"""F-measure on a video's later half, before and after the mask is taught ten labelled frames of its earlier half."""

import argparse
import tempfile
import time
from pathlib import Path

import dtmp_torch as dtmp
from benchmarks import common, masks
from dtmp_torch.io.footage import images, labels
from dtmp_torch.metrics import Confusion

_LABELS, _LEAST_PIXELS, _GAP = 10, 30, 8


def report(path: Path, folder: Path, args: argparse.Namespace) -> None:
    """One row. The halves are those of the frames that show an object."""
    clip = common.load_clip(path, None)
    if clip.labels is None:
        raise SystemExit(f"{path} needs labels")
    sizes = (clip.labels == labels.MOTION).sum((1, 2))
    peopled = [t for t in range(args.warm_up, len(sizes)) if sizes[t] > _LEAST_PIXELS]
    half = len(peopled) // 2
    for t in (peopled[k * (half - _GAP) // (_LABELS - 1)] for k in range(_LABELS)):
        images.write_image(folder / f"gt{t:06d}.png", clip.labels[t, None])
    began = time.perf_counter()
    dtmp.teach_mask(clip.frames, folder, folder / "taught.npz", rate=args.rate, seed=args.seed, warm_up=args.warm_up)
    seconds, later, found = time.perf_counter() - began, slice(peopled[half], None), []
    for args.mask_weights in (None, folder / "taught.npz"):
        found.append(masks.streamed("fast", clip.frames, args)[later])
    scores = (common.rounded(Confusion.of(mask, clip.labels[later]).scores()["f_measure"], 3) for mask in found)
    print(common.row([path.stem, *scores, f"{seconds:.0f}"]), flush=True)


def main() -> None:
    parser = common.parser(__doc__, clips=False)
    parser.add_argument("clips", nargs="+", type=Path, help="CDnet folders, with their labels")
    parser.add_argument("--rate", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--warm-up", type=int, default=50)
    args = parser.parse_args()
    print(common.header("Video", "Shipped", "Taught", "Seconds"))
    for path in args.clips:
        with tempfile.TemporaryDirectory() as folder:
            report(path, Path(folder), args)


if __name__ == "__main__":
    main()
