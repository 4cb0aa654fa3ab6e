"""The patterns that a single-pixel camera shows: ours, from a manifest, or a user's own."""

import functools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import checks, libraries
from dtmp_torch._support.files import decoding, existing, read_text
from dtmp_torch.io.footage import arrays, images
from dtmp_torch.operators import DenseOperator, FrameHadamard

MANIFEST, _FORMAT, _VERSION = "patterns.json", "dtmp_torch patterns", 1
SCHEMES = ("pairs", "single")
_PIXELS_AT_ONCE = 2**24


class Display(NamedTuple):
    """What a camera shows for each frame.

    With "pairs", each pattern is followed by its complement. With "single", all-off and all-on come first, and then
    each pattern once.
    """

    op: FrameHadamard
    scheme: str
    frames: int

    @property
    def patterns_a_frame(self) -> int:
        return 2 * self.op.m if self.scheme == "pairs" else self.op.m + 2

    def patterns(self, frame: int) -> Iterator[Tensor]:
        """One frame's patterns (k, H, W) of 0 and 1, a few at a time, in the order in which they are shown."""
        if self.scheme == "single":
            yield torch.arange(2, dtype=torch.uint8).view(2, 1, 1).expand(2, *self.op.shape)
        size = max(1, _PIXELS_AT_ONCE // math.prod(self.op.shape))
        for first in range(0, self.op.m, size):
            on = self.op.patterns(frame, slice(first, first + size)) > 0
            yield (torch.stack([on, ~on], 1).flatten(0, 1) if self.scheme == "pairs" else on).byte()

    @property
    def repeat(self) -> bool:
        return self.op.repeat

    def flat(self, frame: int) -> np.ndarray:
        """What a frame's patterns pass of a flat picture, up to a gain and an offset; NaN for all-off and on."""
        signed = self.op.A(torch.ones(self.op.shape, dtype=torch.float32, device="cpu"), frame).double().numpy()
        return np.stack([signed, -signed], 1).ravel() if self.scheme == "pairs" else np.append([np.nan] * 2, signed)

    def manifest(self) -> str:
        """The text of `patterns.json`."""
        own = {"scheme": self.scheme, "frames": self.frames, "masks_a_frame": self.patterns_a_frame}
        return json.dumps({"format": _FORMAT, "version": _VERSION, **self.op.describe(), **own}, indent=2) + "\n"


def read_manifest(path: Path) -> Display:
    """Read `patterns.json`, or the folder that holds it."""
    path = path / MANIFEST if existing(path).is_dir() else path
    with decoding(existing(path), "patterns", "cannot read {path} as {kind}"):
        found = json.loads(read_text(path))
        if (found["format"], found["operator"]) != (_FORMAT, "FrameHadamard") or found["scheme"] not in SCHEMES:
            raise ValueError("it is not from `dtmp patterns`")
        if found["version"] != _VERSION:
            raise ValueError(f"it has version {found['version']!r}; upgrade dtmp_torch")
        shape = checks.sizes("shape", found["shape"], "H, W")
        op = FrameHadamard(shape, found["rate"], found["seed"], repeat=found["repeat"])
        return Display(op, found["scheme"], checks.integer("frames", found["frames"], 1))


class OwnPatterns:
    """A user's patterns (T, count, H, W), or (1, count, H, W) if every frame has the same.

    The `scheme` says how the detector's offset is got rid of: by "pairs" of a pattern and its complement, by a "dark"
    pattern, or by taking away the "mean" reading. Patterns of +1 and -1 are "plain", and so are those that all pass
    the same light: there an offset only brightens the picture.
    """

    def __init__(self, patterns: Tensor) -> None:
        self.shape, self.patterns_a_frame = tuple(patterns.shape[2:]), patterns.shape[1]
        self.repeat, self.frames = len(patterns) == 1, len(patterns) if len(patterns) > 1 else None
        self.rows = rows = patterns.flatten(2) / patterns.abs().max()
        self.light = rows.sum(2)
        self._dark = ~rows.any(2).any(0)
        if rows.shape[1] % 2 == 0 and (sums := rows[:, ::2] + rows[:, 1::2]).max() - sums.min() < 1e-6:
            self.scheme = "pairs"
        elif self._dark.any():
            self.scheme = "dark"
        else:
            self.scheme = "plain" if rows.min() < 0 or self.light.max() - self.light.min() < 1e-3 else "mean"

    def combined(self, x: Tensor) -> Tensor:
        """Readings (T, count), or patterns (T, count, pixels), without the offset."""
        if self.scheme == "pairs":
            return x[:, ::2] - x[:, 1::2]
        if self.scheme == "dark":
            return x[:, ~self._dark] - x[:, self._dark].nanmean(1, keepdim=True)
        return x if self.scheme == "plain" else (x - x.nanmean(1, keepdim=True))[:, :-1]

    @functools.cached_property
    def op(self) -> DenseOperator:
        matrix = self.combined(self.rows) / math.sqrt(math.prod(self.shape))
        return DenseOperator(matrix[0] if self.repeat else matrix, self.shape)

    @functools.cached_property
    def scattered(self) -> bool:
        """Whether the readings of a picture are all of one size, so that a large one is a fault."""
        down, across = (torch.linspace(0.2, 1, side, dtype=torch.float32) for side in self.shape)
        seen = self.rows[0] @ (down[:, None] * across.square()).flatten()
        sizes = (seen - seen.median()).abs()
        return bool(sizes.max() < 3 * sizes.quantile(0.9))

    def flat(self, frame: int) -> np.ndarray:
        """What each pattern of a frame passes of a flat picture."""
        return self.light[min(frame, len(self.light) - 1)].double().numpy()


def _own_patterns(path: Path) -> np.ndarray:
    if not path.is_dir():
        if path.suffix.lower() not in arrays.SUFFIXES:
            raise ValueError(
                f"{path} must be a folder of patterns, patterns.json, or one of {', '.join(arrays.SUFFIXES)}"
            )
        patterns = arrays.load(
            path, None, lambda shape: len(shape) in (3, 4), "--patterns takes one array (count, H, W)"
        )
        matlab = path.suffix.lower() == ".mat"
        return patterns.transpose(*range(patterns.ndim - 1, 1, -1), 0, 1) if matlab else patterns
    if pictures := images.numbered(path):
        parts = [images.read_image(file, False)[0].numpy() for file in pictures.values()]
    else:
        parts = list(map(arrays.load, libraries.need("natsort").natsorted(path.glob("*.npy"), str)))
    if len({part.shape for part in parts}) != 1:
        raise ValueError(f"{path} must hold {MANIFEST}, or patterns of one size as numbered pictures or .npy files")
    return np.stack(parts)


def read_patterns(path: Path) -> Display | OwnPatterns:
    """Read what `dtmp patterns` wrote, or a user's patterns: an array, or a folder of pictures or of arrays."""
    if existing(path).suffix.lower() == ".json" or (path / MANIFEST).exists():
        return read_manifest(path)
    patterns = checks.finite(f"the patterns in {path}", torch.from_numpy(np.array(_own_patterns(path), np.float32)))
    if patterns.ndim not in (3, 4) or not patterns.any():
        raise ValueError(f"{path} must hold patterns (count, H, W) or (T, count, H, W) that are not all zero")
    return OwnPatterns(patterns.view(-1, *patterns.shape[-3:]))
