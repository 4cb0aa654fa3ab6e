"""What tuning to a scene gains on frames that it has not seen.

The mask is taught ten labelled frames of a video's earlier half, and scored on its later half. With --prior, a
fine-tuned prior is scored instead.
"""

import argparse
import tempfile
import time
from pathlib import Path

import torch

import dtmp_torch as dtmp
from benchmarks import common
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
    y = (op := dtmp.FrameDCT(clip.frames.shape[-2:], args.rate, args.seed)).A(clip.frames.to(args.device))
    for weights in (None, folder / "taught.npz"):
        stream = dtmp.OnlineSeparator(op, mask_weights=weights)
        masks = [*stream.warm_up(y[: args.warm_up]).mask, *(stream.step(row).mask for row in y[args.warm_up :])]
        found.append(torch.stack(masks)[later])
    scores = (common.rounded(Confusion.of(mask, clip.labels[later]).scores()["f_measure"], 3) for mask in found)
    print(common.row([path.stem, *scores, f"{seconds:.0f}"]), flush=True)


@torch.no_grad()
def priors(args: argparse.Namespace) -> None:
    print(common.header("Clip", "Prior", "Offline dB", "Online dB"))
    for path in args.clips:
        video = common.load_clip(path, start=args.start).frames.to(args.device)
        op, split = dtmp.FrameDCT(video.shape[1:]), common.WARM_UP
        y = op.A(video)
        for name, prior in (("shipped", None), ("fine-tuned", dtmp.priors.BandNet(args.prior))):
            stream = dtmp.OnlineSeparator(op, prior=prior)
            offline = dtmp.psnr(stream.warm_up(y[:split]).frames, video[:split])
            online = dtmp.psnr(torch.stack([stream.step(row).frames for row in y[split:]]), video[split:])
            print(common.row([path.stem, name, f"{offline:.2f}", f"{online:.2f}"]), flush=True)


def main() -> None:
    parser = common.parser(__doc__, clips=False)
    parser.add_argument("clips", nargs="+", type=Path, help="CDnet folders, with their labels")
    parser.add_argument("--rate", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--warm-up", type=int, default=50)
    parser.add_argument("--prior", type=Path, help="from dtmp train CLIP --network prior --stop START")
    parser.add_argument("--start", type=int, default=200)
    args = parser.parse_args()
    if args.prior:
        priors(args)
        return
    print(common.header("Video", "Shipped", "Taught", "Seconds"))
    for path in args.clips:
        with tempfile.TemporaryDirectory() as folder:
            report(path, Path(folder), args)


if __name__ == "__main__":
    main()
