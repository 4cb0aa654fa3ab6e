"""What every reader of footage gives, and the choices that settle what a file leaves open."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtmp_torch._support import checks
from dtmp_torch._support.links import Link
from dtmp_torch.operators.framewise import MOST_FRAME_PIXELS


@dataclasses.dataclass
class Choices:
    """The arguments of `read_video`."""

    color: bool = False
    start: int = 0
    stop: int | None = None
    size: Sequence[int] | None = None
    axes: str | None = None
    variable: str | None = None
    peak: float | None = None
    black: float | None = None
    channel: int | None = None
    plane: int | None = None
    match: str | None = None
    link: Link = dataclasses.field(default_factory=Link)

    def __post_init__(self) -> None:
        self.start = checks.integer("start", self.start, 0)
        self.stop = None if self.stop is None else checks.integer("stop", self.stop, self.start + 1)
        self.size = None if self.size is None else checks.sizes("size", self.size, "H, W")
        self.variable = None if self.variable is None else str(self.variable)
        self.peak = None if self.peak is None else checks.number("peak", self.peak, above=True)
        self.black = None if self.black is None else checks.number("black", self.black, -np.inf)
        self.channel = None if self.channel is None else checks.integer("channel", self.channel, 0)
        self.plane = None if self.plane is None else checks.integer("plane", self.plane, 0)


class Picture(NamedTuple):
    """One frame as it is stored, but upright."""

    pixels: np.ndarray  # (C, H, W), with 1 or 3 channels
    peak: float | None = None  # where the file states it
    time: float | None = None  # in seconds from the first frame, where it states that


class Source(NamedTuple):
    """The frames of one file."""

    pictures: Callable[[int], Iterator[Picture]]  # from this frame on
    length: int | None
    fps: float | None = None


def check_size(path: Path, height: int, width: int) -> None:
    """Refuse a file that claims larger frames than any operator takes."""
    if height * width > MOST_FRAME_PIXELS:
        raise ValueError(f"{path} claims frames of {width}x{height}, and the limit is {MOST_FRAME_PIXELS} pixels")


def picked(path: Path, option: str, given: int | None, count: int) -> int:
    """Which of a file's channels or planes to read."""
    if (given is None and count > 1) or (given or 0) >= count:
        raise ValueError(
            f"{path} has {count} {option}{'s' * (count > 1)}; pick one, counted from 0, with {option}= or --{option}"
        )
    return given or 0


def colours(pixels: np.ndarray, channel: int | None, path: Path) -> np.ndarray:
    """The wanted one of the channels (C, H, W), or else grey or RGB without their alpha."""
    if channel is None and len(pixels) <= 4:
        return pixels[: 3 if len(pixels) >= 3 else 1]
    return pixels[picked(path, "channel", channel, len(pixels)), None]


def upright(pixels: np.ndarray, orientation: object) -> np.ndarray:
    """Undo one of the eight orientations of EXIF and TIFF, on (..., H, W)."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-2, -1)
    return pixels[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
