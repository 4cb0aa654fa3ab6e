"""A micromirror camera: the masks that it shows, and the readings of its detector."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.files import existing, read_text
from dtmp_torch.io import arrays, tables
from dtmp_torch.operators import FrameHadamard

MANIFEST, _FORMAT, _VERSION = "patterns.json", "dtmp_torch patterns", 1
SCHEMES = ("pairs", "single")
_BRIGHTNESS = 0.45  # the root mean square that a clip is given when the gain is unknown
_PIXELS_AT_ONCE = 2**24


class Display(NamedTuple):
    """What a camera shows for each frame.

    With "pairs", each mask is followed by its complement. With "single", all-off and all-on come first, and then
    each mask once.
    """

    op: FrameHadamard
    scheme: str
    frames: int

    @property
    def masks_a_frame(self) -> int:
        return 2 * self.op.m if self.scheme == "pairs" else self.op.m + 2

    def masks(self, frame: int) -> Iterator[Tensor]:
        """One frame's masks (k, H, W) of 0 and 1, a few at a time, in the order in which they are shown."""
        if self.scheme == "single":
            yield torch.arange(2, dtype=torch.uint8).view(2, 1, 1).expand(2, *self.op.shape)
        size = max(1, _PIXELS_AT_ONCE // math.prod(self.op.shape))
        for first in range(0, self.op.m, size):
            on = self.op.patterns(frame, slice(first, first + size)) > 0
            yield (torch.stack([on, ~on], 1).flatten(0, 1) if self.scheme == "pairs" else on).byte()

    def manifest(self) -> str:
        """The text of `patterns.json`."""
        own = {"scheme": self.scheme, "frames": self.frames, "masks_a_frame": self.masks_a_frame}
        return json.dumps({"format": _FORMAT, "version": _VERSION, **self.op.describe(), **own}, indent=2) + "\n"


def read_manifest(path: Path) -> Display:
    """Read `patterns.json`, or the folder that holds it."""
    path = path / MANIFEST if existing(path).is_dir() else path
    try:
        found = json.loads(read_text(path))
        if (found["format"], found["operator"]) != (_FORMAT, "FrameHadamard") or found["scheme"] not in SCHEMES:
            raise ValueError("it is not from `dtmp patterns`")
        if found["version"] != _VERSION:
            raise ValueError(f"it has version {found['version']!r}; upgrade dtmp_torch")
        op = FrameHadamard(
            checks.sizes("shape", found["shape"], "H, W"), found["rate"], found["seed"], repeat=found["repeat"]
        )
        return Display(op, found["scheme"], checks.integer("frames", found["frames"], 1))
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(
            f"cannot read {path} as patterns: {'it lacks ' * isinstance(error, KeyError)}{error}"
        ) from error


def _read_rows(path: Path, display: Display, decimal: str | None) -> Tensor:
    """The readings, one row for each frame. The single scheme may leave out its all-off reading."""
    width = display.masks_a_frame
    widths = (width, width - 1) if display.scheme == "single" else (width,)
    table = (
        arrays.load_npy(existing(path)) if path.suffix.lower() == ".npy" else tables.read_table(path, widths, decimal)
    )
    if table.dtype.kind not in "uif" or table.size == 0 or np.isinf(table).any():
        raise ValueError(
            f"{path} must hold real readings, none of them infinite; it is {table.dtype} of shape {table.shape}"
        )
    if table.ndim == 1 or table.shape[1:] == (1,):
        fitting = [n for n in widths if table.size == n * display.frames] or [
            n for n in widths[:1] if table.size % n == 0
        ]
        table = table.reshape(-1, fitting[0]) if fitting else table
    if table.ndim != 2 or table.shape[1] not in widths:
        raise ValueError(f"{path} has shape {table.shape}, but each frame needs a row of {width} readings")
    if len(table) > display.frames and not display.op.repeat:
        raise ValueError(f"{path} has {len(table)} frames, but patterns were made for {display.frames}")
    return torch.from_numpy(np.array(table, dtype=float))


def read_measurements(path: Path, display: Display, gain: float | None, decimal: str | None) -> Tensor:
    """Turn a detector's readings into `y` (T, m) for `display.op`, with NaN where a reading is missing.

    `gain` is what one white pixel adds to a reading. The detector's offset cancels, or is estimated.
    """
    rows = _read_rows(path, display, decimal)
    if display.scheme == "pairs":
        sums = rows[:, ::2] - rows[:, 1::2]
    else:
        lit, reference = rows[:, -display.op.m :], rows[:, : -display.op.m]
        if reference.shape[1] == 2:
            reference = reference[:, 1] + reference[:, 0].nanmean()
        else:  # the signed sums average to zero, so what is left of their mean is the offset
            reference = reference[:, 0] + (2 * lit - reference).nanmean()
        sums = 2 * lit - reference.where(reference.isfinite(), 2 * lit.nanmean(1))[:, None]
    y = sums / math.sqrt(math.prod(display.op.shape))
    if gain is None:
        gain = float(y.square().nanmean().sqrt()) / _BRIGHTNESS
        if not gain > 0:
            raise ValueError(f"the readings in {path} do not change with the masks")
    elif not (math.isfinite(gain) and gain):
        raise ValueError(f"gain must be finite and not zero, got {gain}")
    return (y / gain).float()
