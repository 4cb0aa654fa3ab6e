"""Measurement files: `y`, and all that is needed to rebuild its operator."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import archive, checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike
from dtmp_torch.operators import FrameDCT, FrameHadamard, VideoDCT, patterns
from dtmp_torch.operators.framewise import Framewise

KIND, _VERSION = "measurements", 1
_OPERATORS: dict[str, Any] = {operator.__name__: operator for operator in (FrameDCT, FrameHadamard, VideoDCT)}


class Measurements(NamedTuple):
    """The content of a measurement file."""

    y: Tensor
    op: Framewise | VideoDCT
    start: int  # the number of the first frame
    fps: float | None


def _checked(y: Tensor, op: Framewise | VideoDCT, start: int, fps: float | None) -> Measurements:
    if type(op) not in _OPERATORS.values():
        raise TypeError(f"a measurement file holds one of {', '.join(_OPERATORS)}, not a {type(op).__name__}")
    if isinstance(op, Framewise):
        op = op.match_channels(checks.floating("y", y).shape[:-1])
    op.check_clip(checks.finite("y", y))
    start = checks.integer("start", start, 0, patterns.LAST_FRAME)
    return Measurements(y, op, start, None if fps is None else checks.number("fps", fps, above=True))


@public
def save_measurements(
    path: PathLike, y: Tensor, op: Framewise | VideoDCT, *, start: int = 0, fps: float | None = None
) -> None:
    """Write `y = op.A(video, start)` and its operator to an `.npz` file that every later release reads."""
    y, op, start, fps = _checked(y, op, start, fps)
    header = op.describe() | {"start": start, "fps": fps}
    archive.write(path, KIND, _VERSION, header, {"y": y.detach().cpu().contiguous().numpy()})


def _operator(header: dict[str, Any]) -> Framewise | VideoDCT:
    if header["operator"] not in _OPERATORS:
        raise ValueError(f"its operator {header['operator']!r} is unknown; upgrade dtmp_torch")
    repeat = {"repeat": True} if header.get("repeat") else {}
    return _OPERATORS[header["operator"]](header["shape"], header["rate"], header["seed"], **repeat)


@public
def load_measurements(path: PathLike) -> Measurements:
    """Read a file that `save_measurements` or `dtmp measure` wrote, as (y, op, start, fps)."""
    with archive.read(path, KIND, _VERSION) as file:
        header = file.header
        return _checked(torch.from_numpy(file.array("y")), _operator(header), header["start"], header["fps"])


def scan(path: PathLike) -> tuple[Framewise | VideoDCT, int, float | None, int, Iterator[Tensor]]:
    """One camera's file, read as it is used: its operator, start, fps and frame count, and each frame's `y`."""
    with archive.read(path, KIND, _VERSION) as file:
        op, start, fps, shape = _operator(file.header), file.header["start"], file.header["fps"], file.shape("y")
        stand_in = torch.zeros(()).expand((1, *shape[1:]) if len(shape) > 1 else shape)
        _checked(stand_in, op, start, fps)
        if len(shape) != (1 if isinstance(op, VideoDCT) else len(op.shape)) or 0 in shape:
            raise ValueError(f"y has shape {shape}, and the command line takes the frames of one camera")

    def rows() -> Iterator[Tensor]:
        with archive.read(path, KIND, _VERSION) as file:
            for t, row in enumerate(file.rows("y")):
                yield checks.finite(f"y[{t}]", torch.from_numpy(row))

    return op, start, fps, op.shape[0] if isinstance(op, VideoDCT) else shape[0], rows()
