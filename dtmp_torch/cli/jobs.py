"""What a command has to solve."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from dtmp_torch.cli.camera import Shot
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.operators import VideoDCT
from dtmp_torch.pipeline import footprint
from dtmp_torch.results import Result


class Job(NamedTuple):
    """Measurements to solve, one frame at a time. Without an operator, they are the frames themselves."""

    op: Any
    shots: Iterator[Shot]
    length: int | None
    fps: float | None = None
    start: int = 0
    dtype: torch.dtype = torch.float32  # of the measurements
    span: int = 1  # how many frames in a row share one `y`
    inputs: Sequence[Path] = ()


def progress(args: argparse.Namespace, what: str, unit: str, total: int | None, items: Any = None) -> Any:
    """A progress bar on a terminal, which clears itself."""
    return tqdm(items, what, total, leave=False, unit=unit, disable=args.quiet or None)


def timed(solve: Callable[..., Result], y: Tensor, *arguments: Any, **keywords: Any) -> tuple[Result, float]:
    """Solve, with the missing readings marked, and give the seconds that it took."""
    lost = y.isnan()
    keywords |= {"lost": lost} if lost.any() else {}
    began = time.perf_counter()
    result = solve(y, *arguments, **keywords)
    if not y.is_cpu:
        y.flatten()[:1].cpu()  # waits for the device
    return result, time.perf_counter() - began


def check_memory(args: argparse.Namespace, job: Job, method: AnyMethod, frames: int) -> None:
    frame, like = job.op.shape[isinstance(job.op, VideoDCT) :], torch.empty(0, dtype=job.dtype, device=args.device)
    footprint.check_memory((*frame[:-2], frames, *frame[-2:]), like, method, job.op, args.online)
