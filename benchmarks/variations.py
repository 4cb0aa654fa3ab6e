"""What the operator, colour and measurement noise do to the default method, on a clip's first 40 frames at 160×120."""

import statistics
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.kernels.cpu import library
from dtmp_torch.operators import patterns

SIZE, FRAMES = (120, 160), 40


def shuffled(seed: int, frames: Tensor, pixels: int, count: int, dtype: torch.dtype, _: int) -> tuple[Tensor, Tensor]:
    """A stand-in for `patterns.draw` that uses torch's generator."""
    rngs = [torch.Generator().manual_seed(seed * 100_003 + frame) for frame in frames.tolist()]
    rows = torch.stack([torch.randperm(pixels, generator=rng)[:count] for rng in rngs])
    signs = torch.stack([torch.randint(2, (pixels,), generator=rng) for rng in rngs]) * 2 - 1
    return signs.to(frames.device, dtype), rows.to(frames.device)


def recovered(video: Tensor, kind: type = dtmp.FrameDCT, repeat: bool = False, **settings: float) -> float:
    op = kind(SIZE, repeat=repeat)
    return dtmp.psnr(dtmp.separate(op.A(video), op, **settings).frames, video)


def with_randperm(video: Tensor) -> float:
    with mock.patch.object(patterns, "draw", shuffled), mock.patch.object(library, "current", lambda: None):
        return recovered(video)


def each_channel_alone(video: Tensor) -> float:
    op = dtmp.FrameDCT(SIZE)
    frames = [dtmp.separate(op.A(plane), op).frames for plane in video.unbind(1)]
    return dtmp.psnr(torch.stack(frames, 1), video)


def noisy(snr: float, told: bool) -> Callable[[Tensor], float]:
    def score(video: Tensor) -> float:
        op = dtmp.FrameDCT(SIZE)
        y = op.A(video)
        std = float(y.square().mean().sqrt()) * 10 ** (-snr / 20)
        y = y + std * torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).to(y)
        return dtmp.psnr(dtmp.separate(y, op, noise_std=std if told else None).frames, video)

    return score


GREY = {
    "FrameDCT": recovered,
    "its patterns from randperm": with_randperm,
    "FrameHadamard": lambda video: recovered(video, dtmp.FrameHadamard),
    "FrameHadamard, one pattern repeated": lambda video: recovered(video, dtmp.FrameHadamard, repeat=True),
    "10 iterations": lambda video: recovered(video, iterations=10, tolerance=0),
    "60 iterations": lambda video: recovered(video, iterations=60, tolerance=0),
} | {
    f"SNR {snr} dB, noise {('estimated', 'given')[told]}": noisy(snr, told)
    for snr in (20, 30, 40)
    for told in (True, False)
}
COLOUR = {"colour": recovered, "colour, each channel alone": each_channel_alone}


def main() -> None:
    args = common.parser(__doc__).parse_args()
    paths: list[Path] = args.clips
    print(common.header("Case", *(path.stem for path in paths), "Mean"))
    for color, cases in ((False, GREY), (True, COLOUR)):
        videos = [dtmp.read_video(path, color, stop=FRAMES, size=SIZE).to(args.device) for path in paths]
        for name, case in cases.items():
            scores = [case(video) for video in videos]
            print(common.row([name, *(f"{score:.2f}" for score in (*scores, statistics.mean(scores)))]), flush=True)
    op, y = dtmp.FrameDCT((240, 320)), torch.empty(1, 7680, device=args.device)
    seconds = common.typical_seconds(lambda: op.bind(y, 0), args.device)
    print(f"a 320×240 pattern costs {seconds / common.fft_pair((240, 320), args.device):.1f} FFT pairs")


if __name__ == "__main__":
    main()
