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


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=["fast"])
    parser.add_argument("--rounds", type=int, default=9, help="each times all three loops; the medians are printed")
    args = parser.parse_args()
    print(common.machine(CPU))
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
