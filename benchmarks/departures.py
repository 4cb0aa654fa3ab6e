"""Undo each departure from the printed paper, one at a time, and measure what it was worth.

The image denoiser is the sliding DCT, which makes the many runs quick.
"""

import contextlib
import statistics
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.kernels.cpu import library
from dtmp_torch.operators import patterns
from dtmp_torch.priors import paper, windows
from dtmp_torch.turbo import steps
from dtmp_torch.turbo.context import Context
from dtmp_torch.turbo.denoising import Denoised, each_frame

FRAMES, STREAMED = 30, 12
METHOD = dtmp.methods.Paper(image_denoiser=dtmp.denoisers.SlidingDCT(3.2, 4), warm_up_method=dtmp.methods.Fast())
DRAW = patterns.draw


def unsigned(*arguments: Any) -> tuple[Tensor, Tensor]:
    signs, rows = DRAW(*arguments)
    return signs.abs(), rows


def printed_variance(noisy: Any, alpha: Tensor, rank: int, frames: int) -> Tensor:
    pixels = noisy.mean[0].numel()
    return noisy.variance * ((1 - rank / pixels * (1 + frames / pixels)) / (1 - alpha).square() - 1).clamp_min(1e-6)


def averaged(denoiser: Any, flow: Any, foregrounds: Tensor, noisy: Any) -> Denoised:
    sparse, alpha = each_frame(denoiser, noisy)
    return Denoised(sparse.lerp(windows.moved_foregrounds(flow, foregrounds, sparse, noisy.mean), 0.5), alpha / 2)


def residual(denoiser: Any, flow: Any, foregrounds: Tensor, noisy: Any) -> Denoised:
    prediction = windows.moved_foregrounds(flow, foregrounds, each_frame(denoiser, noisy).estimate, noisy.mean)
    rest, alpha = each_frame(denoiser, noisy._replace(mean=noisy.mean - prediction))
    return Denoised(prediction + rest, alpha)


FULL_STEP = (steps, "line_search", lambda residual, *_: torch.ones_like(residual[..., :1]))
UNDISCOUNTED = (paper, "_REPEATED", 0.0)
INDEPENDENT = (Context, "merge", lambda _, image, total: image * total)
UNDONE = {
    "nothing": [],
    "random signs": [(patterns, "draw", unsigned)],
    "line 11's variance": [(paper, "low_rank_variance", printed_variance)],
    "the discount of the image message": [UNDISCOUNTED],
    "the measured merge": [INDEPENDENT],
    "the line search": [FULL_STEP],
    "those three together": [UNDISCOUNTED, INDEPENDENT, FULL_STEP],
    "the new frame's low weight": [(windows, "NEW_WEIGHT", 1.0)],
    "the window's threshold": [(windows, "THRESHOLD", 0.0)],
    "merge: no prediction": [(windows, "compensated_sparse", lambda denoiser, _, __, x: each_frame(denoiser, x))],
    "merge: plain average": [(windows, "compensated_sparse", averaged)],
    "merge: denoise the difference": [(windows, "compensated_sparse", residual)],
}


@contextlib.contextmanager
def patched(changes: list[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for change in [
            (library, "current", lambda: None),
            *changes,
        ]:  # a kernel would not see a change to its reference
            stack.enter_context(mock.patch.object(*change))
        yield


def offline(video: Tensor, changes: list[Any]) -> float:
    op = dtmp.FrameDCT(video.shape[1:])
    with patched(changes):
        return dtmp.psnr(dtmp.separate(op.A(video[:FRAMES]), op, METHOD).frames, video[:FRAMES])


def online(video: Tensor, changes: list[Any], rate: float) -> float:
    op = dtmp.FrameDCT(video.shape[1:], rate)
    stream = dtmp.OnlineSeparator(op, METHOD)
    stream.warm_up(op.A(video[:FRAMES]))
    with patched(changes):
        frames = [stream.step(row).frames for row in op.A(video[FRAMES:], start=FRAMES)]
    return dtmp.psnr(torch.stack(frames), video[FRAMES:])


@torch.no_grad()
def main() -> None:
    args = common.parser(__doc__).parse_args()
    videos = [common.load_clip(path, FRAMES + STREAMED, (96, 128), 40).frames.to(args.device) for path in args.clips]
    print(common.header("Undone", "Offline, rate 0.1", "Online, rate 0.1", "Online, rate 0.3"))
    for name, changes in UNDONE.items():
        only_online = any(module is windows for module, *_ in changes)
        scores = [None if only_online else statistics.mean(offline(video, changes) for video in videos)]
        scores += [statistics.mean(online(video, changes, rate) for video in videos) for rate in (0.1, 0.3)]
        print(common.row([name, *(common.rounded(score, 1) for score in scores)]), flush=True)


if __name__ == "__main__":
    main()
