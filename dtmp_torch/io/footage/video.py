"""Footage from any source, as frames in [0, 1]."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike, existing, is_live, name_of
from dtmp_torch._support.memory import require_memory
from dtmp_torch.io.footage import arrays, clips, containers, images, tiffs
from dtmp_torch.io.footage.levels import Levels
from dtmp_torch.io.footage.sources import Choices, Picture, Source, check_size

_LUMA = (0.299, 0.587, 0.114)
_STACKS = (*tiffs.SUFFIXES, ".webp", ".png")  # the picture files that can hold several frames


def _of_file(path: Path, choices: Choices) -> Source:
    suffix = path.suffix.lower()
    if not is_live(path):
        if suffix in arrays.SUFFIXES:
            return clips.source(path, choices)
        if suffix in _STACKS or tiffs.is_tiff(path):
            return images.source(path, choices)
    return containers.source(path, choices)


def _of_folder(files: list[Path], choices: Choices) -> Source:
    """Each file's frames in turn. What is wrong with a later file is said when its turn comes.

    Files that lie past `stop` are not opened, and count as one frame each.
    """
    first = images.source(files[0], choices)
    if len(files) == 1 or (tiffs.is_tiff(files[0]) and tiffs.spans_files(files[0])):
        return first
    counts = [first.length or 1] + [1] * (len(files) - 1)
    for i, file in enumerate(files[1 : choices.stop], 1):
        if file.suffix.lower() in _STACKS:
            with contextlib.suppress(ValueError):
                counts[i] = images.source(file, choices).length or 1

    def pictures(start: int) -> Iterator[Picture]:
        for file, count in zip(files, counts, strict=True):
            if start < count:
                yield from images.source(file, choices).pictures(start)
            start = max(0, start - count)

    return Source(pictures, sum(counts))


class Footage:
    """Anything that `read_video` takes, read one frame at a time."""

    def __init__(self, path: PathLike, choices: Choices | None = None) -> None:
        self.path = path = Path(path) if is_live(Path(path)) else existing(path)
        self.choices = choices = choices or Choices()
        check_size(path, *choices.size or (1, 1))
        folder = path / "input" if (path / "input").is_dir() else path
        self.files = images.numbered(folder, choices.match) if path.is_dir() else {}
        if path.is_dir() and not self.files:
            raise ValueError(f"{path} holds no numbered frames ({choices.match or ', '.join(images.SUFFIXES)})")
        self._source = _of_folder(self.paths(), choices) if self.files else _of_file(path, choices)
        self.fps, total = self._source.fps, self._source.length
        self.time: float | None = None  # of the frame that was last given, where the file states it
        self.count = None if total is None else len(range(total)[choices.start : choices.stop])

    def paths(self) -> list[Path]:
        """The files that are read."""
        return list(self.files.values()) or [self.path]

    def whole(self) -> Tensor:
        """All the frames, if they fit in memory."""
        frames = []
        for _, frame in self:
            frames.append(frame)
            if len(frames) == 1 or self.count is None:
                needed = 8 * frame.numel() * (self.count or len(frames))
                require_memory(needed, f"reading {self.path}", "read a part, or stream it with --online")
        return torch.stack(frames)

    def _convert(self, frame: Tensor) -> Tensor:
        if len(frame) == 3 and not self.choices.color:
            frame = (_LUMA[0] * frame[:1] + _LUMA[1] * frame[1:2] + _LUMA[2] * frame[2:]).clamp(0, 1)
        if self.choices.size is not None and self.choices.size != frame.shape[1:]:
            frame = F.interpolate(frame[None], self.choices.size, mode="bilinear", antialias=True)[0].clamp(0, 1)
        return frame.expand(3, -1, -1) if self.choices.color else frame[0]

    def __iter__(self) -> Iterator[tuple[int, Tensor]]:
        """Each frame with its number: the one in its file's name, or its place in the video."""
        shape, levels = None, Levels(name_of(self.path), self.choices.black, self.choices.peak)
        named = len(self.files) == self._source.length
        numbers = itertools.islice(self.files if named else itertools.count(), self.choices.start, self.choices.stop)
        for number, picture in zip(numbers, self._source.pictures(self.choices.start), strict=False):
            frame = self._convert(levels(picture))
            if frame.shape != (shape := shape or tuple(frame.shape)):
                raise ValueError(f"frame {number} of {self.path} is {tuple(frame.shape)}, but the first is {shape}")
            self.time = picture.time
            yield number, frame
        if shape is None:
            raise ValueError(f"{self.path} has no frames from number {self.choices.start} on")
        levels.finish()
        if self._source.length == 1 and len(picture.pixels) == 3 and self.path.suffix.lower() in tiffs.SUFFIXES:
            warnings.warn(
                f"{self.path} is stored as one RGB picture; if those are frames, say so with axes= or --axes THW",
                stacklevel=3,
            )


@public
def read_video(
    path: PathLike,
    color: bool = False,
    *,
    start: int = 0,
    stop: int | None = None,
    size: Sequence[int] | None = None,
    axes: str | None = None,
    variable: str | None = None,
    peak: float | None = None,
    black: float | None = None,
    channel: int | None = None,
    plane: int | None = None,
    match: str | None = None,
) -> Tensor:
    """Read footage as float32 (T, H, W) in [0, 1], on the CPU.

    Args:
        path: a video file, a folder of numbered pictures or stacks, a CDnet folder, a TIFF stack, or a file of arrays:
            `.npy`, `.npz`, `.mat` or HDF5.
        color: give RGB frames (T, 3, H, W).
        start: the first frame to read, counted from 0.
        stop: the first frame not to read.
        size: (H, W) to resize the frames to.
        axes: the order of an array's axes, such as "THW", "HWT", "THWC" or "TZCHW".
        variable: in a file of several clips, the array's name, or the number of the TIFF series or the video stream.
        peak: the stored value that means white. By default it is what the file states, or else the largest of an 8- or
            16-bit type, or else 1.
        black: the stored value that means black; 0 by default.
        channel: the one channel to read, counted from 0.
        plane: the one plane of a microscope's z-stacks to read, counted from 0.
        match: in a folder, a pattern of the names to read, such as "cam1_*". "*" reads all in the order of their names.
    """
    return Footage(path, Choices(color, start, stop, size, axes, variable, peak, black, channel, plane, match)).whole()
