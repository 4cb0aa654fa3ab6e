"""PSNR, F and FPS of every method and of the trivial estimators, on the same clips at their own size.

Offline methods solve the first 70 frames. Streams solve the next 30, after a warm-up on those by "fast", or by "best"
for "best".
"""

import statistics

import torch

import dtmp_torch as dtmp
from benchmarks import cell, common
from benchmarks.trivial import Previous, Static
from dtmp_torch.metrics import Confusion

STREAMED = 30
METHODS = {
    "offline": {name: name for name in ("fast", "best", "paper", "tmp", "sparcs")} | {"static": Static()},
    "online": {name: name for name in ("fast", "best", "paper", "corpca", "corpca-of")} | {"previous": Previous()},
}


@torch.no_grad()
def measure(
    clip: common.Clip, mode: str, method: object, rate: float, device: torch.device
) -> tuple[float | None, ...]:
    op, video, split = dtmp.FrameDCT(clip.frames.shape[1:], rate), clip.frames.to(device), common.WARM_UP
    y, run = op.A(video), slice(split) if mode == "offline" else slice(split, None)
    if mode == "offline":
        result, seconds = common.timed(lambda: dtmp.separate(y[run], op, method), device)
        frames, masks = result.frames, result.mask
    else:
        stream = cell.stream_for(op, method, False)
        stream.warm_up(y[:split])
        results, seconds = common.timed(lambda: [stream.step(row) for row in y[run]], device)
        frames, masks = torch.stack([r.frames for r in results]), torch.stack([r.mask for r in results])
    f_measure = None if clip.labels is None else Confusion.of(masks, clip.labels[run]).scores()["f_measure"]
    return dtmp.psnr(frames, video[run]), f_measure, len(frames) / seconds


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rate", type=float, default=0.1)
    parser.add_argument("--methods", nargs="+", help="default: all")
    args = parser.parse_args()
    clips = [common.load_clip(path, common.WARM_UP + STREAMED) for path in args.clips]
    print(common.machine(args.device))
    print(common.header("Mode", "Method", *(clip.name for clip in clips), "Mean dB", "Mean F", "FPS"))
    for mode, methods in METHODS.items():
        for name in (name for name in methods if name in (args.methods or methods)):
            psnr, f, fps = zip(
                *(measure(clip, mode, methods[name], args.rate, args.device) for clip in clips), strict=True
            )
            each = [f"{a:.2f}" + ("" if b is None else f" / {b:.2f}") for a, b in zip(psnr, f, strict=True)]
            known = [score for score in f if score is not None]
            means = f"{statistics.mean(psnr):.2f}", common.rounded(statistics.mean(known) if known else None, 2)
            print(common.row([mode, name, *each, *means, f"{statistics.geometric_mean(fps):.3g}"]), flush=True)


if __name__ == "__main__":
    main()
