"""The files of snapshot video cameras, as that field shares them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch.io.footage import arrays
from dtmp_torch.io.footage.levels import OVERSHOOT
from dtmp_torch.operators import CodedExposure


class Snapshots(NamedTuple):
    """Scaled so that white is 1."""

    y: Tensor
    op: CodedExposure
    truth: Tensor | None


def holds_snapshots(path: Path) -> bool:
    """Whether a file is meant to be one."""
    if path.suffix.lower() != ".npz":
        return path.suffix.lower() == ".mat"
    try:
        return "meas" in arrays.shapes(path)
    except ValueError:  # the reader of measurement files says what is wrong
        return False


def read_snapshots(path: Path, peak: float | None) -> Snapshots:
    """Read `meas`, `mask` and any `orig`. Time is their last axis, or in an `.npz` the first if only that fits."""
    held = arrays.shapes(path)
    if not {"meas", "mask"} <= set(held):
        raise ValueError(
            f"{path} holds {held}, and snapshots need `meas` and `mask`; a detector's readings need --patterns"
        )
    last = held["meas"][:2] == held["mask"][:2] and held["meas"][-2:] != held["mask"][-2:]
    last = last or path.suffix.lower() == ".mat"

    def clip(name: str) -> Tensor:
        array = arrays.load(path, name)
        if array.dtype.kind not in "buif" or array.ndim not in (2, 3):
            raise ValueError(f"`{name}` in {path} must be grey pictures, but is {array.dtype} of shape {array.shape}")
        array = array[None] if array.ndim == 2 else np.moveaxis(array, -1, 0) if last else array
        return checks.finite(f"`{name}` in {path}", torch.from_numpy(np.ascontiguousarray(array, np.float32)))

    y, masks, truth = clip("meas"), clip("mask"), clip("orig") if "orig" in held else None
    if y.shape[1:] != masks.shape[1:]:
        raise ValueError(f"in {path}, `meas` has shape {held['meas']}, which does not fit `mask` of {held['mask']}")
    count = len(y) * len(masks)
    if truth is not None and (truth.shape[1:] != y.shape[1:] or len(truth) < count):
        raise ValueError(f"in {path}, `orig` has shape {held['orig']}, but the snapshots are of {count} frames")
    light = masks.sum(0)
    exposed = light > light.mean() / 2
    if peak is None:
        brightest = float((y[:, exposed] / light[exposed]).max()) if exposed.any() else 1.0
        peak = next((level for level in (1.0, 255.0) if brightest < OVERSHOOT * level), brightest)
    peak = checks.number("peak", peak, above=True)
    if truth is not None:
        truth = truth[:count] / (peak if truth.max() > OVERSHOOT else 1)
    return Snapshots(y / peak, CodedExposure(masks), truth)
