"""The files of snapshot video cameras, as that field shares them."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.files import existing
from dtmp_torch.io.footage import arrays
from dtmp_torch.io.footage.levels import OVERSHOOT
from dtmp_torch.io.footage.video import read_video
from dtmp_torch.operators import CodedExposure

# The names that labs give each array, in any case, and perhaps with "_bayer" after them.
_NAMES = {
    "snapshots": ("meas", "measurement", "measurements", "snapshot", "snapshots", "y"),
    "masks": ("mask", "masks", "phi", "code", "codes", "c"),
    "truth": ("orig", "original", "truth", "gt", "patch_save", "x"),
}


class Snapshots(NamedTuple):
    """Scaled so that white is 1."""

    y: Tensor
    op: CodedExposure
    truth: Tensor | None  # of the first frames, or of all


class Layout(NamedTuple):
    """What a file may leave open."""

    variable: str | None = None  # the snapshots' name
    mask: Path | None = None  # the masks' file, if they have their own
    mask_variable: str | None = None
    frames: int | None = None  # in a snapshot, if there are more masks


def holds_snapshots(path: Path) -> bool:
    """Whether a file is meant to be one."""
    with contextlib.suppress(ValueError):  # the reader of measurement files says what is wrong
        if path.suffix.lower() == ".npz" and "header" not in arrays.shapes(path):
            return bool(_named(path, "snapshots") or _named(path, "masks"))
    return path.suffix.lower() in set(arrays.SUFFIXES) - {".npz"}


def _named(path: Path, kind: str) -> str | None:
    held = arrays.shapes(path) if path.suffix.lower() in set(arrays.SUFFIXES) - {".npy"} else {}
    plain = {name.lower().removesuffix("_bayer"): name for name, shape in held.items() if len(shape) > 1}
    return next((plain[name] for name in _NAMES[kind] if name in plain), None)


def _array(path: Path, kind: str, name: str | None, alone: bool = False) -> Tensor:
    """Pictures as they are stored. In a file that has them `alone`, their name does not matter."""
    if existing(path).suffix.lower() not in arrays.SUFFIXES:
        return read_video(path)
    option = "--mask-variable, or give their file with --mask" if kind == "masks" else "--variable"
    advice = f"snapshots need `meas` and `mask`: name the {kind} with {option}. A detector's readings need --patterns"
    array = arrays.load(path, name or _named(path, kind), lambda x: alone and len(x) > 1 and min(x[:2]) > 1, advice)
    if array.dtype.kind not in "buif" or array.ndim not in (2, 3, 4):
        raise ValueError(f"the {kind} in {path} must be pictures, but are {array.dtype} of shape {array.shape}")
    return checks.finite(f"the {kind} in {path}", torch.from_numpy(np.array(array, np.float32, order="C")))


def _clips(x: Tensor, path: Path) -> list[Tensor]:
    """The ways to read an array as (T, H, W), the likeliest first. Time is last in a `.mat`."""
    if x.ndim != 3:
        return [x[None]] * (x.ndim == 2)
    return [x.permute(2, 0, 1), x][:: 1 if path.suffix.lower() == ".mat" else -1]


def _paired(y: Tensor, path: Path, masks: Tensor, source: Path) -> tuple[Tensor, Tensor]:
    """Snapshots and masks of one size. A rolling shutter's masks may have one value for each row."""
    rows = [masks[:, :, None], masks.T[:, :, None]] if masks.ndim == 2 else []
    ways = [(shots, each) for each in (*_clips(masks, source), *rows) for shots in _clips(y, path)]
    for shots, each in sorted(ways, key=lambda way: len(way[1]) > min(way[0].shape[1:])):
        if each.shape[1:] in (shots.shape[1:], (shots.shape[1], 1)):
            return shots.contiguous(), each.expand(-1, *shots.shape[1:]).contiguous()
    raise ValueError(f"`meas` in {path} has shape {tuple(y.shape)}, which does not fit `mask` of {tuple(masks.shape)}")


def _truth(path: Path, shape: tuple[int, ...]) -> Tensor | None:
    if (name := _named(path, "truth")) is None:
        return None
    stored = _array(path, "truth", name)
    if len(shape) == 3 and stored.shape[1:] != shape and stored.shape[:3] != (*shape[1:], 3):
        return None  # it is behind the mosaic too, and cannot score colours
    ways = [stored, stored.permute(3, 2, 0, 1)] if stored.ndim == 4 else _clips(stored, path)
    if (truth := next((each for each in ways if each.shape[1:] == shape), None)) is None:
        raise ValueError(f"in {path}, `{name}` has shape {tuple(stored.shape)}, but the frames are {shape}")
    return truth


def read_snapshots(path: Path, peak: float | None, layout: Layout | None = None, **camera: Any) -> Snapshots:
    """Read the snapshots, the masks and any true frames. `camera` is for `CodedExposure`, in the file's units."""
    variable, source, mask_variable, count = layout or Layout()
    y, source = _array(path, "snapshots", variable, source is not None), source or path
    y, masks = _paired(y, path, _array(source, "masks", mask_variable, source is not path), source)
    masks = masks if count is None else masks[: checks.integer("--frames", count, 1, len(masks))]
    light = CodedExposure(masks, gains=camera.get("gains"), shift=camera.get("shift")).A(torch.ones_like(masks))[0]
    exposed = light > light.mean() / 2
    if peak is None:
        brightest = (
            float(((y[:, exposed] - (camera.get("black") or 0)) / light[exposed]).max()) if exposed.any() else 1.0
        )
        peak = next((level for level in (1.0, 255.0) if brightest < OVERSHOOT * level), brightest)
    peak = checks.number("peak", peak, above=True)
    for name, factor in (("saturation", 1 / peak), ("black", 1 / peak), ("photons", peak)):
        camera[name] = camera.get(name) and camera[name] * factor
    op = CodedExposure(masks, **camera)
    if (truth := _truth(path, op.shape)) is not None:
        truth = truth[: len(y) * len(masks)] / (peak if truth.max() > OVERSHOOT else 1)
    return Snapshots(y / peak, op, truth)
