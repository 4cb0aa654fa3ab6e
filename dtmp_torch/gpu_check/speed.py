"""The stages that time method "fast". A rehearsal has small frames, and the CPU's kernels in place of Triton's."""

import contextlib
import functools
import itertools
import math
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

import dtmp_torch as dtmp
from dtmp_torch import kernels
from dtmp_torch._support import tensors
from dtmp_torch._support.errors import FallbackWarning, is_out_of_memory
from dtmp_torch.bench.timing import header, row, timed
from dtmp_torch.gpu_check.failures import attempt
from dtmp_torch.kernels.cpu import library
from dtmp_torch.kernels.gpu import choice
from dtmp_torch.training.videos import GeneratedVideo

_SIZES = {"cuda": ((240, 320), (1080, 1920)), "cpu": ((24, 32), (36, 64))}
_CLIP, _WARM_UP = 70, 16  # frames, or as many as have this many pixels:
_MOST_PIXELS = 2**27
_STEPS, _SECONDS = 64, 0.7  # a stream is timed for so many steps, two of which denoise its background, or for so long
_PROFILED = 20  # kernels


class Load(NamedTuple):
    """What is timed. No cameras stands for an offline solve."""

    shape: tuple[int, ...]
    cameras: int

    def frames(self, most: int) -> int:
        return max(1, min(most, _MOST_PIXELS // (math.prod(self.shape) * max(self.cameras, 1))))


@functools.cache
def _scene(shape: tuple[int, int], device: torch.device) -> Tensor:
    """It is empty at first, so that even a warm-up of one frame learns its background."""
    empty, busy = (
        GeneratedVideo(shape, objects=0).clip(_WARM_UP)[0],
        GeneratedVideo(shape).clip(2 * _STEPS, _WARM_UP)[0],
    )
    return torch.cat([empty, busy]).to(device)


def _measured(load: Load, device: torch.device, first: int, count: int) -> tuple[dtmp.FrameDCT, Tensor]:
    op, parts = dtmp.FrameDCT(load.shape), []
    for t, frame in enumerate(_scene(_SIZES[device.type][0], device)[first : first + count], first):
        grey = F.interpolate(frame[None, None], load.shape[-2:], mode="bilinear")[0, 0]
        parts.append(op.A(torch.stack([grey, grey.square(), 1 - grey]) if len(load.shape) == 3 else grey, t))
    y = torch.stack(parts)
    return op, y.expand(load.cameras, *y.shape) if load.cameras > 1 else y


def _warm_stream(load: Load, device: torch.device, graph: bool) -> tuple[dtmp.OnlineSeparator, Sequence[Tensor]]:
    """A stream, and the readings of its next frames."""
    count, axis = load.frames(_WARM_UP), int(load.cameras > 1)
    op, y = _measured(load, device, _WARM_UP - count, count + 2 * _STEPS)
    stream = dtmp.OnlineSeparator(op, start=_WARM_UP - count, graph=graph)
    stream.warm_up(y.narrow(axis, 0, count))
    return stream, y.unbind(axis)[count:]


def _fps(load: Load, device: torch.device, graph: bool) -> float:
    if not load.cameras:
        op, y = _measured(load, device, _WARM_UP, load.frames(_CLIP))
        return len(y) / min(timed(lambda: dtmp.separate(y, op, start=_WARM_UP), device)[1] for _ in range(2))
    stream, readings = _warm_stream(load, device, graph)
    coming = iter(readings)

    def steps() -> int:
        count, end = 0, time.perf_counter() + _SECONDS
        while count < 2 or (count < _STEPS and time.perf_counter() < end):
            stream.step(next(coming))
            count += 1
        return count

    steps()  # these compile the kernels, and capture the graph
    count, seconds = timed(steps, device)
    return load.cameras * count / seconds


@contextlib.contextmanager
def _plain_torch() -> Iterator[None]:
    def choose(wanted: str) -> None:
        os.environ[tensors.KERNELS] = wanted
        choice.obstacle.cache_clear()
        library.current.cache_clear()

    before = tensors.kernels_wanted()
    choose("off")
    try:
        yield
    finally:
        choose(before)


def _cell(load: Load, device: torch.device, path: str) -> str | None:
    if path == "captured" and not (load.cameras and device.type == "cuda"):
        return None
    with attempt(f"{load}, {path}"), _plain_torch() if path == "torch" else contextlib.nullcontext():
        if path != "torch" and kernels.path(torch.empty(0, device=device)) == "torch":
            return None
        warnings.filterwarnings("error", "the step cannot be captured", FallbackWarning)
        try:
            return f"{_fps(load, device, path == 'captured'):.1f}"
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            return "out of memory"
    return "failed"


def speeds(device: torch.device) -> None:
    """Frames a second over all cameras. The loads that matter most come first, and the slowest last."""
    small, large = _SIZES[device.type]
    first = [Load(small, 1), Load(small, 64), Load(small, 0), Load((3, *large), 1)]
    every = itertools.starmap(Load, itertools.product([small, (3, *small), large, (3, *large)], (1, 16, 64, 0)))
    rest = sorted(every, key=lambda load: math.prod(load.shape) * (load.cameras or 4))
    print('Method "fast" at rate 0.1, in frames a second over all cameras.\n')
    print(header("Size", "Cameras", "Plain torch", "Triton" if device.type == "cuda" else "CPU kernels", "Captured"))
    for load in dict.fromkeys(first + rest):
        size = f"{load.shape[-1]}×{load.shape[-2]}, {'colour' if len(load.shape) == 3 else 'grey'}"
        cells = [_cell(load, device, path) for path in ("torch", "kernels", "captured")]
        print(row([size, load.cameras or "offline", *cells]))


def one_step(device: torch.device) -> None:
    """Where the time of an eager step goes, for one small grey camera."""
    stream, readings = _warm_stream(Load(_SIZES[device.type][0], 1), device, False)
    on_gpu = device.type == "cuda"
    with contextlib.nullcontext() if on_gpu else _plain_torch():
        for y in readings[:4]:
            stream.step(y)
        with profile(activities=[ProfilerActivity.CPU, *[ProfilerActivity.CUDA] * on_gpu]) as profiler:
            seconds = timed(lambda: stream.step(readings[4]), device)[1]
    events = [each for each in profiler.key_averages() if each.device_type.name == device.type.upper()]
    spent = [(x.self_device_time_total if on_gpu else x.self_cpu_time_total, x.count, x.key) for x in events]
    total, calls = sum(each[0] for each in spent), sum(each[1] for each in spent)
    print(f"Under the profiler the step took {1e6 * seconds:.0f} µs, of which {total:.0f} were in {calls} kernels.\n")
    print(header("Kernel", "Calls", "µs"))
    for microseconds, count, name in sorted(spent, reverse=True)[:_PROFILED]:
        print(row([f"`{name[:120]}`", count, f"{microseconds:.0f}"]))
