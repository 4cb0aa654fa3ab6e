"""Measurement files: `y`, and all that is needed to rebuild its operator."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch import _checks
from dtmp_torch.io import archive
from dtmp_torch.io.files import PathLike
from dtmp_torch.operators import FrameDCT, VideoDCT, patterns

_KIND, _VERSION = "measurements", 1
_OPERATORS = {operator.__name__: operator for operator in (FrameDCT, VideoDCT)}


class Measurements(NamedTuple):
    """The content of a measurement file."""

    y: Tensor
    op: FrameDCT | VideoDCT
    start: int  # the number of the first frame
    fps: float | None


def _checked(y: Tensor, op: FrameDCT | VideoDCT, start: int, fps: float | None) -> Measurements:
    if type(op) not in _OPERATORS.values():
        raise TypeError(f"a measurement file holds one of {', '.join(_OPERATORS)}, not a {type(op).__name__}")
    op._check_clip(_checks.finite("y", y))
    start = _checks.integer("start", start, 0, patterns.LAST_FRAME)
    return Measurements(y, op, start, None if fps is None else _checks.number("fps", fps, above=True))


def save_measurements(
    path: PathLike, y: Tensor, op: FrameDCT | VideoDCT, *, start: int = 0, fps: float | None = None
) -> None:
    """Write `y = op.A(video, start)` and its operator to an `.npz` file that every later release reads."""
    y, op, start, fps = _checked(y, op, start, fps)
    header = {
        "operator": type(op).__name__,
        "shape": op.shape,
        "rate": op.rate,
        "seed": op.seed,
        "start": start,
        "fps": fps,
    }
    archive.write(path, _KIND, _VERSION, header, {"y": y.detach().cpu().numpy()})


def load_measurements(path: PathLike) -> Measurements:
    """Read a file that `save_measurements` or `dtmp measure` wrote, as (y, op, start, fps)."""
    with archive.read(path, _KIND, _VERSION) as file:
        header = file.header
        if header["operator"] not in _OPERATORS:
            raise ValueError(f"its operator {header['operator']!r} is unknown; upgrade dtmp_torch")
        op = _OPERATORS[header["operator"]](header["shape"], header["rate"], header["seed"])
        return _checked(torch.from_numpy(file.array("y")), op, header["start"], header["fps"])
