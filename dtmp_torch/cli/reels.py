"""A video that is written in playable pieces, so that a run can go on from the last whole one."""

import contextlib
import itertools
from pathlib import Path

from torch import Tensor

from dtmp_torch._support import files, libraries, pixels
from dtmp_torch.cli import panels
from dtmp_torch.io.footage.encoding import VideoWriter, join
from dtmp_torch.io.footage.sources import Choices
from dtmp_torch.io.footage.video import Footage

_BT709 = 1  # FFmpeg's number for it


def _form(path: Path) -> tuple[tuple[int, int], int]:
    with libraries.need("av").open(str(path.resolve())) as file:
        return (file.streams.video[0].height, file.streams.video[0].width), file.streams.video[0].colorspace


class Reel:
    """Its pieces are named after `stem`, with a number."""

    def __init__(self, stem: Path, fps: float) -> None:
        self._stem, self._fps, self._unfinished = stem, fps, stem.with_name(f".{stem.name}")
        self._writer: VideoWriter | None = None
        self.pieces = 0  # that are finished

    def _piece(self, index: int) -> Path:
        return Path(f"{self._stem}{index:06d}.mp4")

    def take_up(self, joined: Path) -> None:
        """Go on after the pieces that are there, or else after the video that they were joined into."""
        if joined.exists() and not self._piece(0).exists():
            joined.replace(self._piece(0))
        self.pieces = next(index for index in itertools.count() if not self._piece(index).exists())

    def write(self, picture: Tensor) -> None:
        self._writer = self._writer or VideoWriter(self._unfinished, self._fps)
        self._writer.write(pixels.fitted(picture, panels.LARGEST, 1))

    def cut(self) -> None:
        """Finish the piece that is being written."""
        if self._writer is not None:
            self._writer.close()
            self._unfinished.replace(self._piece(self.pieces))
            self._writer, self.pieces = None, self.pieces + 1

    def finish(self, path: Path) -> None:
        self.cut()
        pieces = [self._piece(index) for index in range(self.pieces)]
        size, _ = _form(pieces[-1])
        for piece in (piece for piece in pieces if _form(piece) != (size, _BT709)):  # an earlier release wrote these
            with files.atomic(piece) as scratch, contextlib.closing(VideoWriter(scratch, self._fps)) as writer:
                for _, frame in Footage(piece, Choices(color=True, size=size)):
                    writer.write(pixels.as_bytes(frame))
        with files.atomic(path) as scratch:
            join(pieces, scratch)

    def abandon(self) -> None:
        """Drop the piece that is being written."""
        if self._writer is not None:
            with contextlib.suppress(Exception):  # it may be what failed
                self._writer.close()
            self._writer = None
        self._unfinished.unlink(missing_ok=True)
