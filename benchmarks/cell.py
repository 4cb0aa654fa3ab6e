"""Time one method at one rate on one clip."""

import copy
import itertools
import statistics
from pathlib import Path
from typing import Any

import torch

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.metrics import Confusion

_SETTLING_STEPS = 2  # run before the clock starts: they fill caches, and compile


def reset_peak(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    elif Path("/proc/self/clear_refs").exists():
        Path("/proc/self/clear_refs").write_text("5", "utf-8")


def peak_megabytes(device: torch.device) -> float | None:
    """Of CUDA memory, or of the whole process where the system tells."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    status = Path("/proc/self/status")
    return int(status.read_text("utf-8").split("VmHWM:")[1].split()[0]) / 1e3 if status.exists() else None


def stream_for(op: dtmp.FrameDCT, method: Any, compile: bool, graph: bool = False) -> dtmp.OnlineSeparator:
    """The named method. The paper's gets the baselines' warm-up, so that only the online algorithms differ."""
    chosen = dtmp.methods.Paper(warm_up_method=dtmp.methods.Fast()) if method == "paper" else method
    return dtmp.OnlineSeparator(op, chosen, compile=compile and method == "fast", graph=graph and method == "fast")


@torch.no_grad()
def measure(clip: common.Clip, method: str, rate: float, plan: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """Each repeat times the same frames from the same state. Patterns and masks are timed; decoding is not."""
    video, first = clip.frames.to(device), plan["warm_up"]
    op = dtmp.FrameDCT(video.shape[-2:], rate)
    y, warm = op.A(video), stream_for(op, method, plan["compile"], plan.get("graph", False))
    warm.warm_up(y[:first])

    trial, settling = copy.copy(warm), []
    while len(settling) < _SETTLING_STEPS and ((plan["compile"] and method == "fast") or sum(settling) < 1):
        settling.append(common.timed(lambda: trial.step(y[trial.next_frame]), device)[1])

    reset_peak(device)
    share = plan["budget"] / plan["repeats"]
    repeats, errors, confusion, count = [], [], Confusion(), len(video) - first
    for repeat in range(plan["repeats"]):
        stream, latencies = copy.copy(warm), []
        stream._recorder = trial._recorder  # noqa: SLF001 - a copy would capture its graphs again
        for t in range(first, first + count):
            result, seconds = common.timed(lambda stream=stream, t=t: stream.step(y[t]), device)
            latencies.append(seconds)
            if repeat == 0 and len(errors) < plan["scored"]:
                errors.append(float((result.frames - video[t]).square().mean()))
                confusion += Confusion() if clip.labels is None else Confusion.of(result.mask, clip.labels[t])
            if repeat == 0 and len(errors) == plan["scored"] and sum(latencies) > share:
                break
        count = max(1, sum(spent <= share for spent in itertools.accumulate(latencies))) if repeat == 0 else count
        repeats.append(latencies[:count])

    rates = sorted(count / sum(latencies) for latencies in repeats)
    fps = statistics.median(rates)
    return {
        "fps": fps,
        "fps_range": [rates[0], rates[-1]],
        "frames": count,
        "p99_ms": 1000 * float(torch.tensor(repeats).quantile(0.99)),
        "fft_pairs": 1 / fps / common.fft_pair(op.shape, device),
        "peak_mb": peak_megabytes(device),
        "compile_seconds": sum(settling) - len(settling) / fps if plan["compile"] and method == "fast" else None,
        "psnr": dtmp.metrics.decibels(statistics.mean(errors)) if errors else None,
        "f_measure": confusion.scores()["f_measure"],
    }
