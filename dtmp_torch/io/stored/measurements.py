"""Measurement files: `y`, and all that is needed to rebuild its operator."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import archive, checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike
from dtmp_torch.io.stored import codes
from dtmp_torch.operators import FrameDCT, FrameHadamard, VideoDCT, patterns
from dtmp_torch.operators.framewise import Framewise

KIND, _VERSION = "measurements", 2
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


def _whites(op: Framewise | VideoDCT, start: int, dtype: torch.dtype) -> Iterator[Tensor]:
    """The readings of a white picture, for each frame in turn."""
    white = torch.ones(op.shape, dtype=dtype, device="cpu")
    return (op.A(white, t) for t in itertools.count(start)) if isinstance(op, Framewise) else iter([op.A(white)])


def _by_frame(x: Any, op: Framewise | VideoDCT) -> np.ndarray:
    """A view of an array with an axis of frames first, which for `VideoDCT` has length 1."""
    return np.moveaxis(x, -len(op.shape), 0) if isinstance(op, Framewise) else x[None]


@public
def save_measurements(
    path: PathLike,
    y: Tensor,
    op: Framewise | VideoDCT,
    *,
    start: int = 0,
    fps: float | None = None,
    bits: int | None = None,
) -> None:
    """Write `y = op.A(video, start)` and its operator to an `.npz` file that every later release reads.

    With `bits`, from 1 to 16, each reading is rounded to so many.
    """
    y, op, start, fps = _checked(y, op, start, fps)
    header, arrays = op.describe() | {"start": start, "fps": fps}, {"y": y.detach().cpu().contiguous().numpy()}
    least = op.least_noise_std
    if bits is not None:
        header |= {"bits": (bits := checks.integer("bits", bits, 1, 16)), "dtype": arrays["y"].dtype.name}
        packed, levels = np.empty((*y.shape[:-1], codes.size_of(op.m, bits)), np.uint8), np.empty((*y.shape[:-1], 3))
        rows = (_by_frame(x, op) for x in (arrays["y"], packed, levels))
        for row, *places, white in zip(*rows, _whites(op, start, y.dtype), strict=False):
            places[0][...], places[1][...] = codes.encode(torch.from_numpy(row), white, bits)
        arrays, least = {"y": packed, "levels": levels}, max(least, codes.noise_std(levels))
    header |= {"least_noise_std": least} if least else {}
    archive.write(path, KIND, _VERSION if bits or least else 1, header, arrays)


def _decoded(file: archive.Archive, op: Framewise | VideoDCT, rows: Iterable[np.ndarray]) -> Iterator[Tensor]:
    """Each frame's readings, from its row of a file that has `bits`."""
    bits, levels, shape = checks.integer("bits", file.header["bits"], 1, 16), file.array("levels"), file.shape("y")
    if levels.shape != (*shape[:-1], 3) or shape[-1] != codes.size_of(op.m, bits):
        raise ValueError(f"y has shape {shape} and levels {levels.shape}, which do not fit {op} in {bits} bits")
    whites = _whites(
        op, file.header["start"], {"float32": torch.float32, "float64": torch.float64}[file.header["dtype"]]
    )
    return (codes.decode(*each, bits) for each in zip(rows, _by_frame(levels, op), whites, strict=False))


def _operator(header: dict[str, Any]) -> Framewise | VideoDCT:
    if header["operator"] not in _OPERATORS:
        raise ValueError(f"its operator {header['operator']!r} is unknown; upgrade dtmp_torch")
    repeat = {"repeat": True} if header.get("repeat") else {}
    op = _OPERATORS[header["operator"]](header["shape"], header["rate"], header["seed"], **repeat)
    op.least_noise_std = checks.number("least_noise_std", header.get("least_noise_std", 0))
    return op


@public
def load_measurements(path: PathLike) -> Measurements:
    """Read a file that `save_measurements` or `dtmp measure` wrote, as (y, op, start, fps)."""
    with archive.read(path, KIND, _VERSION) as file:
        header, op, y = file.header, _operator(file.header), torch.from_numpy(file.array("y"))
        if "bits" in header:
            rows = list(_decoded(file, op, _by_frame(y.numpy(), op)))
            y = torch.stack(rows, -len(op.shape)) if isinstance(op, Framewise) else rows[0]
        return _checked(y, op, header["start"], header["fps"])


def scan(path: PathLike) -> tuple[Framewise | VideoDCT, int, float | None, int, Iterator[Tensor]]:
    """One camera's file, read as it is used: its operator, start, fps and frame count, and each frame's `y`."""
    with archive.read(path, KIND, _VERSION) as file:
        op, start, fps, shape = _operator(file.header), file.header["start"], file.header["fps"], file.shape("y")
        shape = (*shape[:-1], op.m) if "bits" in file.header else shape
        stand_in = torch.zeros(()).expand((1, *shape[1:]) if len(shape) > 1 else shape)
        _checked(stand_in, op, start, fps)
        if len(shape) != (1 if isinstance(op, VideoDCT) else len(op.shape)) or 0 in shape:
            raise ValueError(f"y has shape {shape}, and the command line takes the frames of one camera")

    def rows() -> Iterator[Tensor]:
        with archive.read(path, KIND, _VERSION) as file:
            stored = file.rows("y")
            for t, row in enumerate(
                _decoded(file, op, stored) if "bits" in file.header else map(torch.from_numpy, stored)
            ):
                yield checks.finite(f"y[{t}]", row)

    return op, start, fps, op.shape[0] if isinstance(op, VideoDCT) else shape[0], rows()
