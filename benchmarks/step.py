"""Where the time of a stream's step goes, and how much of its speed it keeps beside a busy process."""

import contextlib
import functools
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch import offline
from dtmp_torch.scene import masks

# The mask and the background's update. All else counts as recovery.
SCENE = (
    (masks, "of_frame"),
    (offline, "result_of"),
    (dtmp.methods.Fast, "learn"),
    (dtmp.methods.Fast, "tidy"),
)


@contextlib.contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def seconds(clip: common.Clip, method: str) -> tuple[float, float, float]:
    """A step's mean seconds, those of them in the scene's model, and its mean iterations."""
    spent: list[float] = []

    def clocked(function: Any) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            value = function(*arguments)
            spent.append(time.perf_counter() - began)
            return value

        return call

    op = dtmp.FrameDCT(clip.frames.shape[-2:])
    y, stream = op.A(clip.frames), dtmp.OnlineSeparator(op, method)
    stream.warm_up(y[: common.WARM_UP])
    rest = y[common.WARM_UP :]
    with contextlib.ExitStack() as stack:
        for owner, name in SCENE:
            stack.enter_context(mock.patch.object(owner, name, clocked(getattr(owner, name))))
        iterations, whole = common.timed(lambda: sum(len(stream.step(row).history) for row in rest), y.device)
    return whole / len(rest), sum(spent) / len(rest), iterations / len(rest)


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=["fast"])
    args = parser.parse_args()
    cpu = torch.device("cpu")
    print(common.machine(cpu))
    print(common.header("Clip", "Method", "Iterations", "Recovery, ms", "Mask and background, ms", "Kept when busy"))
    for path in args.clips:
        clip = common.load_clip(path)
        for method in args.methods:
            whole, scene, iterations = seconds(clip, method)
            with busy_process():
                kept = whole / seconds(clip, method)[0]
            figures = f"{iterations:.1f}", f"{1e3 * (whole - scene):.1f}", f"{1e3 * scene:.1f}", f"{kept:.0%}"
            print(common.row([clip.name, method, *figures]), flush=True)


if __name__ == "__main__":
    main()
