"""Compare the hashed patterns with ones from `torch.randperm`: how well they recover, and what they cost."""

import statistics
from unittest import mock

import torch
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.operators import patterns


def shuffled(
    seed: int, frames: Tensor, pixels: int, count: int, dtype: torch.dtype, channel: int
) -> tuple[Tensor, Tensor]:
    """A stand-in for `patterns.draw` that uses torch's generator."""
    rngs = [torch.Generator().manual_seed(seed * 100_003 + frame) for frame in frames.tolist()]
    rows = torch.stack([torch.randperm(pixels, generator=rng)[:count] for rng in rngs])
    signs = torch.stack([torch.randint(2, (pixels,), generator=rng) for rng in rngs]) * 2 - 1
    return signs.to(frames.device, dtype), rows.to(frames.device)


def recovery(video: Tensor) -> float:
    """The mean PSNR over three seeds."""
    ops = [dtmp.FrameDCT(video.shape[-2:], seed=seed) for seed in range(3)]
    return statistics.mean(dtmp.psnr(dtmp.separate(op.A(video), op).frames, video) for op in ops)


def main() -> None:
    args = common.parser(__doc__).parse_args()
    print(common.header("Clip", "Hashed dB", "randperm dB", "Cost of a pattern, FFT pairs"))
    for path in args.clips:
        video = common.load_clip(path, 30).frames.to(args.device)
        with mock.patch.object(patterns, "draw", shuffled):
            reference = recovery(video)
        draw = (0, torch.arange(1, device=args.device), video[0].numel(), video[0].numel() // 10, video.dtype)
        seconds = common.typical_seconds(lambda draw=draw: patterns.draw(*draw), args.device)
        cost = seconds / common.fft_pair(video.shape[-2:], args.device)
        print(common.row([path.stem, f"{recovery(video):.2f}", f"{reference:.2f}", f"{cost:.1f}"]), flush=True)


if __name__ == "__main__":
    main()
