"""Short videos round a run's events."""

import collections
import contextlib
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from dtmp_torch._support import pixels
from dtmp_torch.cli import panels
from dtmp_torch.io.footage.encoding import VideoWriter

_AROUND, _LONGEST = 2, 30  # seconds
_MOST_HELD = 60  # frames before an event


class Clips:
    """Each is named after its first frame. Events that follow closely share one."""

    def __init__(self, folder: Path, fps: float) -> None:
        self._folder, self._fps, self._around = folder, fps, max(round(_AROUND * fps), 1)
        self._held = collections.deque[tuple[int, Callable[[], Tensor]]](maxlen=min(self._around, _MOST_HELD) + 1)
        self._writer: VideoWriter | None = None
        self._first = self._length = self._left = 0

    def add(self, number: int, draw: Callable[[], Tensor], is_eventful: bool) -> None:
        """A frame is only drawn if a clip comes to show it."""
        self._held.append((number, draw))
        self._left = self._around + 1 if is_eventful else self._left
        if not self._left:
            return
        if self._writer is None:
            self._folder.mkdir(exist_ok=True)
            self._writer, self._first, self._length = (
                VideoWriter(self._folder / ".clip", self._fps),
                self._held[0][0],
                0,
            )
        while self._held:
            self._writer.write(pixels.fitted(self._held.popleft()[1](), panels.LARGEST, 1))
            self._length += 1
        self._left -= 1
        if not self._left or self._length >= _LONGEST * self._fps:
            self.cut()

    def cut(self) -> None:
        """Finish the clip that is being written."""
        if (writer := self._writer) is not None:
            self._writer = None
            writer.close()
            (self._folder / ".clip").replace(self._folder / f"clip{self._first:06d}.mp4")

    def abandon(self) -> None:
        with contextlib.suppress(Exception):  # it may be what failed
            self.cut()
