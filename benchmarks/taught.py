"""What tuning to a scene gains on frames that it has not seen.

The mask is taught a video's earlier half, from ten of its labels or with --self-teach from none, and scored on its
later half. With --prior, a fine-tuned prior is scored instead.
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


def _halves(clip: common.Clip, warm_up: int) -> tuple[list[int], int]:
    """The frames of the earlier half that show an object, and the first of the later half."""
    if clip.labels is None:
        raise SystemExit(f"{clip.name} needs labels")
    sizes = (clip.labels == labels.MOTION).sum((1, 2))
    peopled = [t for t in range(warm_up, len(sizes)) if sizes[t] > _LEAST_PIXELS]
    return peopled[: (half := (len(peopled) - 1) // 2)], peopled[half]


def _scored(
    clip: common.Clip, later: int, path: Path, began: float, rate: float, seed: int, warm_up: int
) -> list[float]:
    """F with the shipped weights and with the taught ones, and the seconds since teaching began."""
    seconds, scores = time.perf_counter() - began, []
    y = (op := dtmp.FrameDCT(clip.frames.shape[-2:], rate, seed)).A(clip.frames)
    for weights in (None, path):
        stream = dtmp.OnlineSeparator(op, mask_weights=weights)
        masks = [*stream.warm_up(y[:warm_up]).mask, *(stream.step(row).mask for row in y[warm_up:])]
        scores.append(Confusion.of(torch.stack(masks[later:]), clip.labels[later:]).scores()["f_measure"])
    return [*scores, seconds]


def labelled(clip: common.Clip, folder: Path, rate: float = 0.1, seed: int = 11, warm_up: int = 50) -> list[float]:
    earlier, later = _halves(clip, warm_up)
    for t in (earlier[k * (len(earlier) - _GAP) // (_LABELS - 1)] for k in range(_LABELS)):
        images.write_image(folder / f"gt{t:06d}.png", clip.labels[t, None])
    began = time.perf_counter()
    dtmp.teach_mask(clip.frames, folder, folder / "taught.npz", rate=rate, seed=seed, warm_up=warm_up)
    return _scored(clip, later, folder / "taught.npz", began, rate, seed, warm_up)


def self_taught(clip: common.Clip, folder: Path, rate: float = 0.1, seed: int = 11, warm_up: int = 50) -> list[float]:
    later, began = _halves(clip, warm_up)[1], time.perf_counter()
    dtmp.teach_mask(clip.frames[:later], None, folder / "taught.npz", rate=rate, seed=seed, warm_up=warm_up)
    return _scored(clip, later, folder / "taught.npz", began, rate, seed, warm_up)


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
    parser.add_argument("--self-teach", action="store_true", help="use no labels, and download the teacher")
    parser.add_argument("--prior", type=Path, help="from dtmp train CLIP --network prior --stop START")
    parser.add_argument("--start", type=int, default=200)
    args = parser.parse_args()
    if args.prior:
        priors(args)
        return
    print(common.header("Video", "Shipped", "Taught", "Seconds"))
    for path in args.clips:
        with tempfile.TemporaryDirectory() as folder:
            clip, teach = common.load_clip(path, None), self_taught if args.self_teach else labelled
            clip = clip._replace(frames=clip.frames.to(args.device))
            was, now, seconds = teach(clip, Path(folder), args.rate, args.seed, args.warm_up)
        print(common.row([path.stem, f"{was:.3f}", f"{now:.3f}", f"{seconds:.0f}"]), flush=True)


if __name__ == "__main__":
    main()
