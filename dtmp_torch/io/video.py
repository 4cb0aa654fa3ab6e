"""Footage from any source, as frames in [0, 1]."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.files import PathLike, existing, is_live
from dtmp_torch._support.memory import require_memory
from dtmp_torch.io import arrays, containers, images

_OVERSHOOT = 1.5  # floating frames that pass this are not on the [0, 1] scale


class Footage:
    """Anything that `read_video` takes, read one frame at a time.

    The arguments are those of `read_video`.
    """

    def __init__(
        self,
        path: PathLike,
        color: bool = False,
        start: int = 0,
        stop: int | None = None,
        size: Sequence[int] | None = None,
        axes: str | None = None,
        variable: str | None = None,
        peak: float | None = None,
    ) -> None:
        self.path, self.color = Path(path) if is_live(Path(path)) else existing(path), color
        self.start = checks.integer("start", start, 0)
        self.stop = None if stop is None else checks.integer("stop", stop, start + 1)
        self.size = None if size is None else checks.sizes("size", size, "H, W")
        self.peak = None if peak is None else checks.number("peak", peak, above=True)
        if self.size is not None:
            images.check_size(self.path, *self.size)
        self._array: np.ndarray | None = None
        self._pages = 0
        self.files: dict[int, Path] = {}
        self.fps: float | None = None
        total: int | None
        if is_live(self.path):
            total = None
        elif self.path.is_dir():
            self.files = images.numbered(self.path / "input" if (self.path / "input").is_dir() else self.path)
            if not self.files:
                raise ValueError(f"{self.path} holds no numbered frames ({', '.join(images.SUFFIXES)})")
            total = len(self.files)
        elif self.path.suffix.lower() in arrays.SUFFIXES:
            self._array = arrays.open_clip(self.path, axes, variable)
            images.check_size(self.path, *self._array.shape[2:])
            total = len(self._array)
        elif self.path.suffix.lower() in (".tif", ".tiff"):
            total = self._pages = images.page_count(self.path)
        else:
            total, self.fps = containers.describe(self.path)
        self.count = None if total is None else len(range(total)[start:stop])

    def _decoded(self) -> Iterator[tuple[int, Tensor]]:
        if self.files:
            chosen = list(self.files.items())[self.start :]
            return ((number, images.read_image(file, self.color)) for number, file in chosen)
        if (array := self._array) is not None:
            native = array.dtype.newbyteorder("=")
            return ((t, torch.from_numpy(np.array(array[t], native))) for t in range(self.start, len(array)))
        if self._pages:
            return ((t, images.read_image(self.path, self.color, t)) for t in range(self.start, self._pages))
        return enumerate(containers.decode(self.path, self.start), self.start)

    def _scaled(self, pixels: Tensor) -> Tensor:
        name = f"a frame of {self.path}"
        if self.peak is None and not pixels.is_floating_point() and pixels.element_size() <= 2:
            return checks.pixels(name, pixels)
        frame = checks.finite(name, pixels.float()) / (self.peak or 1)
        if self.peak is None and frame.max() > _OVERSHOOT:
            raise ValueError(
                f"{name} is {pixels.dtype} up to {frame.max():g}; give the value of white with peak= or --peak"
            )
        return frame

    def _convert(self, pixels: Tensor) -> Tensor:
        frame = self._scaled(pixels)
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
    path: PathLike,
    color: bool = False,
    *,
    start: int = 0,
    stop: int | None = None,
    size: Sequence[int] | None = None,
    axes: str | None = None,
    variable: str | None = None,
    peak: float | None = None,
) -> Tensor:
    """Read footage as float32 (T, H, W) in [0, 1].

    Args:
        path: a video file, a folder of numbered frames, a CDnet folder, a multi-page TIFF, a `.npy` or a `.mat`.
        color: give RGB frames (T, 3, H, W).
        start: the first frame to read, counted from 0.
        stop: the first frame not to read.
        size: (H, W) to resize the frames to.
        axes: the order of an array's axes, such as "THW", "HWT" or "THWC".
        variable: the clip's name in a `.mat` file.
        peak: the stored value that means white. By default it is 1, or the largest of an 8- or 16-bit type.
    """
    footage, frames = Footage(path, color, start, stop, size, axes, variable, peak), []
    for _, frame in footage:
        frames.append(frame)
        if len(frames) == 1 or footage.count is None:
            needed = 8 * frame.numel() * (footage.count or len(frames))
            require_memory(needed, frame.device, f"reading {path}", "read a part, or stream it with --online")
    return torch.stack(frames)
