"""A video that is written in playable pieces, so that a run can go on from the last whole one."""

import contextlib
from pathlib import Path

from torch import Tensor

from dtmp_torch.io.footage.encoding import VideoWriter, join


class Reel:
    """Writes `path`. Its pieces lie beside that, and are named after `stem`."""

    def __init__(self, path: Path, stem: str, fps: float) -> None:
        self._path, self._stem, self._fps, self._unfinished = path, stem, fps, path.with_name(f".{stem}")
        self._writer: VideoWriter | None = None
        self.pieces = 0  # that are finished

    def _piece(self, index: int) -> Path:
        return self._path.with_name(f"{self._stem}{index:06d}.mp4")

    def write(self, pixels: Tensor) -> None:
        self._writer = self._writer or VideoWriter(self._unfinished, self._fps)
        self._writer.write(pixels)

    def cut(self) -> None:
        """Finish the piece that is being written."""
        if self._writer is not None:
            self._writer.close()
            self._unfinished.replace(self._piece(self.pieces))
            self._writer, self.pieces = None, self.pieces + 1

    def finish(self) -> None:
        self.cut()
        join([self._piece(index) for index in range(self.pieces)], self._path)

    def tidy(self) -> None:
        """Remove the pieces, if they have been joined."""
        for index in range(self.pieces if self._path.exists() else 0):
            self._piece(index).unlink(missing_ok=True)

    def abandon(self) -> None:
        """Drop the piece that is being written."""
        if self._writer is not None:
            with contextlib.suppress(OSError):  # the disk may be full
                self._writer.close()
        self._unfinished.unlink(missing_ok=True)
