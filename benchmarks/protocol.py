"""PSNR, F-measure and speed: a clip's first 70 frames are solved offline, and the rest online.

PSNR is over the first 100 online frames, and F over all of them, since a mask's faults build up with time.
"""

import itertools
from typing import NamedTuple

import torch

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.metrics import Confusion


class Figures(NamedTuple):
    offline_psnr: float
    offline_seconds: float
    online_psnr: float
    f_measure: float | None
    masked: float  # per cent of the online pixels
    fps: float
    pairs: float


@torch.no_grad()
def measure(clip: common.Clip, method: str, rate: float, device: torch.device) -> Figures:
    """Run the protocol on one clip. The online time counts each frame's pattern and mask."""
    video, split = clip.frames.to(device), common.WARM_UP
    if len(video) <= split:
        raise SystemExit(f"{clip.name} has {len(video)} frames; the protocol needs more than {split}")
    op = dtmp.FrameDCT(video.shape[-2:], rate)
    y = op.A(video)
    stream = dtmp.OnlineSeparator(op, method)
    head, offline_seconds = common.timed(lambda: stream.warm_up(y[:split]), device)
    frames, masks, seconds = torch.empty_like(video[split:]), torch.empty_like(video[split:], dtype=torch.bool), 0.0
    for t, row in enumerate(y[split:]):
        result, taken = common.timed(lambda row=row: stream.step(row), device)
        frames[t], masks[t], seconds = result.frames, result.mask, seconds + taken / len(frames)
    f_measure = None if clip.labels is None else Confusion.of(masks, clip.labels[split:]).scores()["f_measure"]
    pairs = seconds / common.fft_pair(op.shape, device)
    offline, online = (
        dtmp.psnr(head.frames, video[:split]),
        dtmp.psnr(frames[: common.ONLINE], video[split:][: common.ONLINE]),
    )
    return Figures(offline, offline_seconds, online, f_measure, 100 * float(masks.float().mean()), 1 / seconds, pairs)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rates", nargs="+", type=float, default=[0.1])
    parser.add_argument("--methods", nargs="+", default=["fast"])
    args = parser.parse_args()
    print(common.machine(args.device))
    print(
        common.header(
            "Clip", "Method", "Rate", "Offline dB", "Offline s", "Online dB", "F", "Masked, %", "FPS", "FFT pairs"
        )
    )
    for path in args.clips:
        clip = common.load_clip(path, None)
        for method, rate in itertools.product(args.methods, args.rates):
            figures = map(common.rounded, measure(clip, method, rate, args.device), (2, 2, 2, 3, 2, 1, 0))
            print(common.row([clip.name, method, rate, *figures]), flush=True)


if __name__ == "__main__":
    main()
