"""A user's recording, which can be streamed again and again."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch import online
from dtmp_torch._support import archive, checks, files
from dtmp_torch.background.background_model import BackgroundModel
from dtmp_torch.io.footage.video import Footage
from dtmp_torch.io.stored import measurements
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.operators import FrameDCT
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.pipeline import footprint, gaps
from dtmp_torch.results import Result


class Feed(NamedTuple):
    """One camera's measurements."""

    op: Framewise
    start: int  # the first frame's number for the operator
    rows: Callable[[], Iterable[tuple[int, Tensor]]]  # each frame's number for the user, and its measurements
    resized: bool = False  # whether its frames are, and so its labels have to be


def checked(op: object) -> Framewise:
    """Refuse an operator that does not measure each frame on its own."""
    if not isinstance(op, Framewise):
        raise TypeError(f"the mask is taught on a stream from FrameDCT or FrameHadamard, not from {op!r}")
    return op


def holds_measurements(path: Path) -> bool:
    """Whether a file is one of measurements, and not footage."""
    return path.is_file() and archive.header_of(path).get("format") == f"dtmp_torch {measurements.KIND}"


def _filmed(frames: Iterable[tuple[int, Tensor]], rate: float, seed: int) -> Feed:
    op = FrameDCT(next(iter(frames))[1].shape, rate, seed)
    return Feed(op, 0, lambda: ((number, op.A(frame, start=t)) for t, (number, frame) in enumerate(frames)))


def feed_of(source: Any, rate: float, seed: int) -> Feed:
    """From any `source` of `teach_mask`, or from `Footage`."""
    if isinstance(source, (str, os.PathLike)):
        path = Path(source)
        if holds_measurements(path):
            op, start, *_ = measurements.scan(path)
            return Feed(checked(op), start, lambda: enumerate(measurements.scan(path)[-1], start))
        source = Footage(path)
    if isinstance(source, Footage):
        if files.is_live(source.path):
            raise ValueError("the input is read more than once, so it cannot be a pipe; record it first")
        return _filmed(source, rate, seed)._replace(resized=source.choices.size is not None)
    if isinstance(source, Tensor) and source.ndim > 2 and len(source):
        return _filmed(list(enumerate(checks.scaled("source", source).detach())), rate, seed)
    if isinstance(source, tuple) and len(source) > 1:
        y, start = checks.floating("y", source[0]).detach(), getattr(source, "start", 0)
        op = checked(source[1]).match_channels(y.shape[:-1])
        if y.ndim != len(op.shape):
            raise ValueError(f"y has shape {tuple(y.shape)}, and the mask is taught on the frames of one camera")
        return Feed(op, start, lambda: enumerate(y, start))
    raise TypeError(f"source must be a path, a video (T, H, W), or measurements (y, op); got {type(source).__name__}")


class Streamed(NamedTuple):
    """One frame of a stream."""

    number: int
    result: Result
    model: BackgroundModel | None  # as the frame met it; for a frame of the warm-up, as that left it
    is_online: bool


def _lost(y: Tensor) -> Tensor | None:
    return y.isnan() if y.isnan().any() else None


def stream(feed: Feed, method: AnyMethod, warm_up: int, device: torch.device | None) -> Iterator[Streamed]:
    """Solve the frames in order, but for those that were dropped."""
    separator = online.OnlineSeparator(feed.op, method, start=feed.start)
    rows = ((number, y.to(device or y.device)) for number, y in feed.rows())
    first = []
    for row in itertools.islice(rows, checks.integer("warm_up", warm_up, 1)):
        first.append(row)
        shape = (*feed.op.shape[:-2], len(first), *feed.op.shape[-2:])
        footprint.check_memory(shape, row[1], method.for_warm_up(), feed.op, warm_up=True)

    def is_there(y: Tensor) -> bool:
        return float(y.isfinite().float().mean()) >= gaps.FEWEST_READINGS

    if head := list(itertools.takewhile(lambda row: is_there(row[1]), first)):
        y = torch.stack([y for _, y in head])
        clip = separator.warm_up(y, _lost(y))
        for t, (number, _) in enumerate(head):
            yield Streamed(number, clip[t], online.model_of(separator), False)
    for number, y in itertools.chain(first[len(head) :], rows):
        if not is_there(y):
            separator.skip()
            continue
        before = online.model_of(separator)
        yield Streamed(number, separator.step(y, _lost(y)), before, before is not None)
