"""PSNR and time with each image denoiser in the loop, as the mean over some clips and rates.

A stream is warmed up with no denoiser, and then takes eight frames at six iterations. Offline, those eight and the
four before them are a clip. Every row has the same tolerance, so a gain is the denoiser's own.
"""

import argparse
import itertools
import statistics
import tempfile
from pathlib import Path

import torch
from torch import Tensor, nn

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch import denoisers

_WARM_UP, _ONLINE, _OFFLINE, _TOLERANCE = 40, 8, 12, 0.08


def online(video: Tensor, op: dtmp.FrameDCT, method: str, given: dict[str, nn.Module]) -> tuple[float, float]:
    """The PSNR, and the milliseconds of a frame."""
    y, settings = op.A(video), {"iterations": 6, "tolerance": _TOLERANCE}
    plain, stream = (dtmp.OnlineSeparator(op, method, **settings, **each) for each in ({}, given))
    plain.warm_up(y[:_WARM_UP])
    with tempfile.TemporaryDirectory() as folder:
        plain.save(path := Path(folder) / "state.npz")
        for _ in range(2 - bool(given)):  # without a denoiser, a first pass records the steps
            stream.load(path, y.device)
            frames, seconds = common.timed(lambda: [stream.step(row).frames for row in y[_WARM_UP:]], y.device)
    return dtmp.psnr(torch.stack(frames), video[_WARM_UP:]), 1e3 * seconds / _ONLINE


def offline(video: Tensor, op: dtmp.FrameDCT, method: str, given: dict[str, nn.Module]) -> tuple[float, float]:
    """The same for a clip."""
    clip, settings = video[-_OFFLINE:], given | {"tolerance": _TOLERANCE}
    result, seconds = common.timed(lambda: dtmp.separate(op.A(clip), op, method, **settings), clip.device)
    return dtmp.psnr(result.frames, clip), 1e3 * seconds / _OFFLINE


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = common.parser(description)
    parser.add_argument("--starts", nargs="+", type=int, default=[0], help="the first frame of each clip")
    parser.add_argument("--size", nargs=2, type=int, default=(90, 122), metavar=("H", "W"))
    parser.add_argument("--rates", nargs="+", type=float, default=[0.1, 0.3])
    parser.add_argument("--method", default="fast")
    return parser


def cells(args: argparse.Namespace) -> list[tuple[Tensor, dtmp.FrameDCT]]:
    """Each clip with each operator."""
    starts = zip(args.clips, itertools.cycle(args.starts))
    videos = [common.load_clip(path, _WARM_UP + _ONLINE, args.size, start).frames for path, start in starts]
    return [(video.to(args.device), dtmp.FrameDCT(args.size, rate, 11)) for video in videos for rate in args.rates]


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--dncnn", nargs="*", type=Path, default=[], help="checkpoints to include")
    arguments.add_argument("--only", nargs="+", help="run only the denoisers with these names")
    args = arguments.parse_args()
    chosen = {"None": None} | {name: getattr(denoisers, name)() for name in ("SlidingDCT", "BM3D", "SmallNet")}
    chosen |= {path.stem: denoisers.DnCNN.from_checkpoint(path) for path in args.dncnn}
    print(common.machine(args.device))
    print(common.header("Denoiser", "Online dB", "ms a frame", "Offline dB", "ms a frame"))
    for name in args.only or chosen:
        given = {} if chosen[name] is None else {"image_denoiser": chosen[name].to(args.device)}
        found = [(*online(*cell, args.method, given), *offline(*cell, args.method, given)) for cell in cells(args)]
        means = map(statistics.mean, zip(*found, strict=True))
        print(common.row([name, *map(common.rounded, means, (2, 0, 2, 0))]), flush=True)


if __name__ == "__main__":
    main()
