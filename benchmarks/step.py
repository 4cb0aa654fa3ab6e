"""The time of a stream's step, and how much of its speed it keeps in a user's loop and beside a busy process.

A user's loop copies each result into a large tensor, which is a parallel operation of torch's.
"""

import contextlib
import copy
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common

CPU = torch.device("cpu")


@contextlib.contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def seconds(warm: dtmp.OnlineSeparator, rows: Tensor, frames: Tensor | None = None) -> float:
    """The mean time of a step, going on from a copy of a stream."""
    stream = copy.copy(warm)

    def loop() -> None:
        for t, row in enumerate(rows):
            result = stream.step(row)
            if frames is not None:
                frames[t] = result.frames

    return common.timed(loop, CPU)[1] / len(rows)


def in_grey_steps(still: Path, pan: Path, rounds: int) -> dict[str, float]:
    """What other streams cost against one still, grey camera. They take turns, so that the machine's pace cancels."""
    count = common.WARM_UP + common.ONLINE
    grey, moving = dtmp.read_video(still, stop=count + 150), dtmp.read_video(pan, start=160, stop=160 + count)
    videos = {"Grey": grey[:count], "Colour": dtmp.read_video(still, stop=count, color=True), "A pan": moving}
    videos["Four cameras"], loops = torch.stack([grey[first : first + count] for first in (0, 50, 100, 150)]), []
    for name, video in videos.items():
        op = dtmp.FrameDCT(video.shape[1 if name == "Colour" else -2 :])
        stream, axis = dtmp.OnlineSeparator(op), int(name == "Four cameras")
        head, rows = op.A(video).tensor_split([common.WARM_UP], axis)
        stream.warm_up(head)
        loops.append((stream, iter(rows.movedim(axis, 0).tensor_split(rounds))))
    times = torch.tensor([[_mean_step(stream, next(parts)) for stream, parts in loops] for _ in range(rounds)])
    return dict(zip(videos, (times / times[:, :1]).median(0).values.tolist(), strict=True))


def _mean_step(stream: dtmp.OnlineSeparator, rows: Tensor) -> float:
    return common.timed(lambda: [stream.step(row).fit for row in rows], CPU)[1] / len(rows)


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=["fast"])
    parser.add_argument("--rounds", type=int, default=9, help="each times all three loops; the medians are printed")
    parser.add_argument("--pan", type=Path, help="compare colour, four cameras and this clip with the first, in grey")
    args = parser.parse_args()
    print(common.machine(CPU))
    if args.pan:
        costs = in_grey_steps(args.clips[0], args.pan, args.rounds)
        print(common.header(*costs), common.row([f"{cost:.1f}" for cost in costs.values()]), sep="\n")
        return
    print(common.header("Clip", "Method", "ms a step", "FFT pairs", "Kept in a user's loop", "Kept when busy"))
    for path in args.clips:
        clip = common.load_clip(path)
        op, frames = dtmp.FrameDCT(clip.frames.shape[-2:]), torch.zeros_like(clip.frames)
        head, rows = op.A(clip.frames).tensor_split([common.WARM_UP])
        for method in args.methods:
            stream, rounds = dtmp.OnlineSeparator(op, method), []
            stream.warm_up(head)
            for _ in range(args.rounds):
                bare, copying, pair = (
                    seconds(stream, rows),
                    seconds(stream, rows, frames),
                    common.fft_pair(op.shape, CPU),
                )
                with busy_process():
                    rounds.append((1e3 * bare, bare / pair, bare / copying, bare / seconds(stream, rows)))
                time.sleep(1.5)  # until the kernels try all their threads again
            figures = map(statistics.median, zip(*rounds, strict=True))
            print(common.row([clip.name, method, *map(format, figures, (".1f", ".0f", ".0%", ".0%"))]), flush=True)


if __name__ == "__main__":
    main()
