"""Footage from any source, as frames in [0, 1]."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import _checks
from dtmp_torch.io import containers, images
from dtmp_torch.io.files import PathLike, existing


class Footage:
    """A video file, a folder of numbered frames or a CDnet folder, read one frame at a time.

    The arguments are those of `read_video`.
    """

    def __init__(
        self,
        path: PathLike,
        color: bool = False,
        start: int = 0,
        stop: int | None = None,
        size: Sequence[int] | None = None,
    ) -> None:
        self.path, self.color = existing(path), color
        self.start = _checks.integer("start", start, 0)
        self.stop = None if stop is None else _checks.integer("stop", stop, start + 1)
        self.size = None if size is None else _checks.sizes("size", size, "H, W")
        self._files: dict[int, Path] = {}
        self.fps: float | None = None
        total: int | None
        if self.path.is_dir():
            self._files = images.numbered(self.path / "input" if (self.path / "input").is_dir() else self.path)
            if not self._files:
                raise ValueError(f"{self.path} holds no numbered frames ({', '.join(images.SUFFIXES)})")
            total = len(self._files)
        else:
            total, self.fps = containers.describe(self.path)
        self.count = None if total is None else len(range(total)[start:stop])

    def _decoded(self) -> Iterator[tuple[int, Tensor]]:
        if self._files:
            chosen = list(self._files.items())[self.start :]
            return ((number, images.read_image(file, self.color)) for number, file in chosen)
        return enumerate(containers.decode(self.path, self.start), self.start)

    def _convert(self, pixels: Tensor) -> Tensor:
        frame = images.unit_scale(pixels)
        if len(frame) == 3 and not self.color:
            from kornia.color import rgb_to_grayscale  # slow to import

            frame = rgb_to_grayscale(frame).clamp(0, 1)
        if self.size is not None and self.size != frame.shape[1:]:
            frame = F.interpolate(frame[None], self.size, mode="bilinear", antialias=True)[0].clamp(0, 1)
        return frame.expand(3, -1, -1) if self.color else frame[0]

    def __iter__(self) -> Iterator[tuple[int, Tensor]]:
        """Each frame with its number: the one in its file's name, or its place in the video."""
        shape = None
        wanted = None if self.stop is None else self.stop - self.start
        for number, pixels in itertools.islice(self._decoded(), wanted):
            frame = self._convert(pixels)
            shape = shape or frame.shape
            if frame.shape != shape:
                raise ValueError(
                    f"frame {number} of {self.path} is {tuple(frame.shape)}, but the first is {tuple(shape)}"
                )
            yield number, frame
        if shape is None:
            raise ValueError(f"{self.path} has no frames from number {self.start} on")


def read_video(
    path: PathLike, color: bool = False, *, start: int = 0, stop: int | None = None, size: Sequence[int] | None = None
) -> Tensor:
    """Read a video file, a folder of numbered frames or a CDnet folder as float32 (T, H, W) in [0, 1].

    Args:
        path: the file or folder.
        color: give RGB frames (T, 3, H, W).
        start: the first frame to read, counted from 0.
        stop: the first frame not to read.
        size: (H, W) to resize the frames to.
    """
    return torch.stack([frame for _, frame in Footage(path, color, start, stop, size)])
