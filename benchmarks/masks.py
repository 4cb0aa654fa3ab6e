"""F-measure, precision and recall over whole videos, beside OpenCV's subtractors on the full, uncompressed frames.

The first frames are solved offline, and the rest online and scored. "subtractor" is ours on the full frames.
"mog2" and "knn" need opencv-python-headless.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.metrics import Confusion
from dtmp_torch.training.pictures import stock_pictures
from dtmp_torch.training.scenes import Scenes

_OPENCV = {"mog2": "createBackgroundSubtractorMOG2", "knn": "createBackgroundSubtractorKNN"}
_GENERATED_FRAMES, _PACE, _UNSEEN_SEED = 600, 0.15, 10**15  # no training run draws scenes from such a seed


def generated(batch: int) -> Iterator[common.Clip]:
    """Long scenes of 128×128, of the kind that the mask is trained on, filmed slowly. Their labels are exact."""
    pictures, rng = [x for x in stock_pictures() if min(x.shape) >= 96], torch.Generator().manual_seed(batch)
    scenes = Scenes(pictures, _UNSEEN_SEED + batch, 1)
    shots = (scenes.film(_PACE * (t - 50), rng) for t in range(_GENERATED_FRAMES))
    for scene in torch.stack([torch.cat([shot.frame, shot.cover], 1) for shot in shots], 1):
        frames, cover = F.interpolate(scene, scale_factor=2, mode="bilinear").unbind(1)
        yield common.Clip("generated", frames + 0.004 * torch.randn(frames.shape, generator=rng), cover > 0.5)


def opencv(name: str, frames: Tensor, args: argparse.Namespace) -> Tensor:
    """With default settings. Shadows count as foreground, and a 5×5 median and closing follow."""
    import cv2

    subtractor, square = getattr(cv2, _OPENCV[name])(), cv2.getStructuringElement(cv2.MORPH_RECT, (5, 5))
    found = (subtractor.apply((255 * frame).round().clamp(0, 255).byte().numpy()) for frame in frames)
    masks = (cv2.morphologyEx(cv2.medianBlur(mask, 5), cv2.MORPH_CLOSE, square) for mask in found)
    return torch.stack([torch.from_numpy(mask > 0) for mask in masks])


def streamed(method: str, frames: Tensor, args: argparse.Namespace) -> Tensor:
    """From the measurements alone."""
    op = dtmp.FrameDCT(frames.shape[-2:], args.rate, args.seed)
    y, stream = op.A(frames).to(args.device), dtmp.OnlineSeparator(op, method, mask_weights=args.mask_weights)
    head = stream.warm_up(y[: args.warm_up]).mask
    return torch.stack([*head, *(stream.step(row).mask for row in y[args.warm_up :])]).cpu()


def subtracted(name: str, frames: Tensor, args: argparse.Namespace) -> Tensor:
    """From the same bytes that OpenCV gets."""
    subtractor = dtmp.Subtractor(mask_weights=args.mask_weights)
    return torch.stack([subtractor.apply((255 * frame).round().clamp(0, 255).byte()) > 0 for frame in frames])


_MASKS = {"subtractor": subtracted} | dict.fromkeys(_OPENCV, opencv)


def judged(method: str, clip: common.Clip, args: argparse.Namespace) -> tuple[Confusion, float]:
    """The counts over a clip's online frames, and the seconds that all its frames took."""
    if clip.labels is None or len(clip.frames) <= args.warm_up:
        raise SystemExit(f"{clip.name} needs labels, and more than {args.warm_up} frames")
    masks, seconds = common.timed(lambda: _MASKS.get(method, streamed)(method, clip.frames, args), args.device)
    return Confusion.of(masks[args.warm_up :], clip.labels[args.warm_up :]), seconds


def report(name: str, clips: list[common.Clip], args: argparse.Namespace) -> None:
    """One row, from the pooled counts of some clips."""
    cells = []
    for method in args.methods:
        counts, seconds = zip(*(judged(method, clip, args) for clip in clips), strict=True)
        scores, fps = sum(counts, Confusion()).scores(), sum(len(clip.frames) for clip in clips) / sum(seconds)
        f, precision, recall = (common.rounded(scores[key], 3) or "–" for key in ("f_measure", "precision", "recall"))
        cells.append(f"{f} ({precision}, {recall})" + f" at {fps:.0f} FPS" * args.speed)
    print(common.row([name, *cells]), flush=True)


def main() -> None:
    parser = common.parser(__doc__, clips=False)
    parser.add_argument("clips", nargs="*", type=Path, help="CDnet folders, with their labels")
    parser.add_argument("--generated", type=int, default=0, help="also score this many batches of 16 generated scenes")
    parser.add_argument("--methods", nargs="+", default=["fast", "best", *_MASKS])
    parser.add_argument("--rate", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=11, help="of the patterns")
    parser.add_argument("--warm-up", type=int, default=50)
    parser.add_argument("--mask-weights", type=Path, help="score these, and not the shipped ones")
    parser.add_argument("--speed", action="store_true", help="add the frames a second")
    args = parser.parse_args()
    print(common.header("F (precision, recall)", *args.methods))
    for path in args.clips:
        report(path.stem, [common.load_clip(path, None)], args)
    if args.generated:
        report("generated", [clip for batch in range(args.generated) for clip in generated(batch)], args)


if __name__ == "__main__":
    main()
