"""A model of a stream's step on many cores, from the times of its tasks on one.

The kernels cut their work as they would for that many threads, and the caller runs each task itself. In the model each
task goes to the core that is free first, all that lies between the regions stays on one core, and each region costs a
fixed time more. It knows nothing of shared caches or of the memory's bandwidth.
"""

import copy
import ctypes
import heapq
import statistics
import time
from unittest import mock

import torch
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common, step
from dtmp_torch._support import threads
from dtmp_torch.kernels.cpu import library

REGION = 5e-6  # seconds to start and to join a team whose threads are spinning
OBSERVER = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))


def makespan(tasks: list[float], cores: int) -> float:
    ends = [0.0] * cores
    for seconds in tasks:
        heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends) + REGION


def modelled(warm: dtmp.OnlineSeparator, rows: Tensor, cores: int) -> tuple[float, float, float]:
    """For a step: its seconds, those of them outside any region, and its regions."""
    regions: list[list[float]] = []
    observing: list[float] = []

    @OBSERVER
    def observer(count: int, seconds: list[float]) -> None:
        began = time.perf_counter()
        regions.append(seconds[:count])
        observing.append(time.perf_counter() - began)

    found, stream = library.current(), copy.copy(warm)
    if found is None:
        raise SystemExit("the model needs the CPU kernels")
    found.kernels.functions.dtmp_observe_tasks(observer)
    try:
        with mock.patch.object(threads, "allowed", lambda: cores):
            whole = step.seconds(stream, rows) * len(rows)
    finally:
        found.kernels.functions.dtmp_observe_tasks(None)
    serial = whole - sum(map(sum, regions)) - sum(observing)
    parallel = sum(makespan(tasks, cores) for tasks in regions)
    return (serial + parallel) / len(rows), serial / len(rows), len(regions) / len(rows)


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cores", nargs="+", type=int, default=[2, 4, 16])
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(common.header("Clip", "Cores", "ms on one", "ms in the model", "Of that on one core", "Regions", "Speed-up"))
    for path in args.clips:
        clip = common.load_clip(path, common.WARM_UP + 64)
        op = dtmp.FrameDCT(clip.frames.shape[-2:])
        (head, rows), stream = op.A(clip.frames).tensor_split([common.WARM_UP]), dtmp.OnlineSeparator(op)
        stream.warm_up(head)
        for cores in args.cores:
            rounds = [(step.seconds(stream, rows), *modelled(stream, rows, cores)) for _ in range(5)]
            one, many, serial, regions = map(statistics.median, zip(*rounds, strict=True))
            gain = statistics.median(each[0] / each[1] for each in rounds)
            times = (f"{1e3 * seconds:.1f}" for seconds in (one, many, serial))
            print(common.row([clip.name, cores, *times, round(regions), f"{gain:.1f}"]), flush=True)


if __name__ == "__main__":
    main()
