"""Decoding a video stream that may be damaged. As FFmpeg does, it goes on past damage, but a cut file is an error."""

import bisect
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dtmp_torch._support import checks, files, libraries
from dtmp_torch._support.errors import is_out_of_memory
from dtmp_torch.io.footage import lengths

_HEADERS = 96  # bytes: Matroska, FLV and AVI put no more between two packets, unless it is an index
_LONGEST_GAP = 1000  # frames: a longer jump of the clock is a broken clock


class _Losses:
    """Finds the frames that never reach the decoder, or never leave it."""

    def __init__(self, container: Any, stream: Any, name: str) -> None:
        self._format, self._name = container.format.name, name
        self._step = round(1 / (stream.average_rate * stream.time_base)) if stream.average_rate else 0
        self._due: list[int] = []  # the times of the frames that have not come, in order
        self.replaced: set[int] = set()  # and of those that were given up, since a decoder may still bring one
        self._damaged: int | None = None  # the time of the last damage, until a key frame follows it
        self.end = self._start = 0  # in bytes, of the last packet of any stream
        self.skipped_at: int | None = None  # the first frame before which bytes were passed over
        self._skipped, self._jumps = False, 0
        self._latest: int | None = None
        self._expected: int | None = None

    def locate(self, packet: Any, count: int) -> None:
        """Note where a packet of any stream lies. FFmpeg passes over what it cannot parse, without a word."""
        if packet.size and packet.pos is not None:
            if 0 < self.end < packet.pos - _HEADERS:
                self._skipped, self.skipped_at = True, self.skipped_at or count
            self.end = (self.end if packet.pos == self._start else packet.pos) + packet.size  # they may share a block
            self._start = packet.pos

    def expect(self, packet: Any, count: int, refused: bool) -> None:
        """Note when a packet of the video is due. `count` frames have been given."""
        step, time = packet.duration or self._step, packet.pts or 0
        if self._skipped and self._format in ("matroska,webm", "flv") and self._latest is not None and step:
            gap = round((time - self._latest) / step) - 1
            if 0 < gap < _LONGEST_GAP:
                self._due, self._damaged = self._due + [time - step * k for k in range(gap, 0, -1)], time - step
        self._skipped, self._latest = False, max(time, self._latest or time)
        if refused or (packet.pts is not None and not packet.is_discard and self._format != "avi"):  # AVI has no clock
            self._due = sorted([time, *(due for due in self._due if 2 * abs(due - time) >= step)])
        self._damaged = time if refused else self._damaged

        # Where transport streams were joined, their packets' counter jumps, as it does where some were lost.
        self._jumps = 4 if packet.is_corrupt else max(0, self._jumps - 1)  # the mark is a packet or two from the place
        if packet.dts is not None and packet.duration:
            if self._jumps and self._expected is not None and packet.dts >= self._expected + packet.duration:
                lost = (packet.dts - self._expected) // packet.duration
                warnings.warn(f"{self._name} lacks about {lost} frames near frame {count}", stacklevel=2)
            self._expected = packet.dts + packet.duration

    def before(self, frame: Any, count: int) -> int:
        """How many frames were lost before this one, or before the end. They are named from `count` on."""
        time = math.inf if frame is None or frame.pts is None else frame.pts
        lost = 0 if self._damaged is None else bisect.bisect_left(self._due, time)
        self.replaced.update(self._due[:lost])
        del self._due[: bisect.bisect_right(self._due, time)]
        if self._damaged is not None and frame is not None and frame.key_frame and time > self._damaged:
            self._damaged = None
        if lost:
            warnings.warn(
                f"{self._name} is damaged at {checks.frames_named(list(range(count, count + lost)))}: a neighbouring "
                f"frame stands in, and those up to the next key frame may be flawed",
                stacklevel=2,
            )
        return lost


def frames(container: Any, stream: Any, path: Path) -> Iterator[Any]:
    """Decode a stream. In place of a lost frame it gives the one before, so that the later ones keep their numbers."""
    name = files.name_of(path)
    losses, count, last, patched, broken = _Losses(container, stream, name), 0, None, False, False
    for packet in container.demux():
        losses.locate(packet, count)
        if packet.stream.index != stream.index:
            continue
        decoded: list[Any] = []
        failed = packet.is_corrupt and container.format.name != "mpegts"
        try:
            decoded = [] if failed else packet.decode()
        except libraries.need("av").FFmpegError as error:
            if is_out_of_memory(error):
                raise
            failed = True
        if packet.size:
            broken = failed
            losses.expect(packet, count, failed)
        for frame in decoded:
            if frame.pts in losses.replaced:
                continue
            lost = 0 if broken else losses.before(frame, count)  # the file may yet turn out to be cut
            yield from [frame if last is None else last] * lost
            count += lost
            if frame.is_corrupt and not patched:
                warnings.warn(f"frame {count} of {name} is damaged, and the decoder has patched it", stacklevel=2)
            yield frame
            count, last, patched = count + 1, frame, frame.is_corrupt or (patched and not frame.key_frame)

    advice = f"; stop={count} or --stop {count} reads that far" * bool(count)
    if broken:
        raise ValueError(f"{name} is truncated or damaged at frame {count}{advice}")
    if not files.is_live(path) and (
        lengths.is_cut(path) or (container.format.name == "yuv4mpegpipe" and losses.end + 64 < path.stat().st_size)
    ):
        raise ValueError(f"{name} is truncated: it ends after {count} frames{advice}")
    lost = 0 if last is None else losses.before(None, count)
    yield from [last] * lost
    if container.format.name == "avi" and losses.skipped_at is not None and count + lost < stream.frames:
        warnings.warn(
            f"{name} lacks {stream.frames - count - lost} frames near frame {losses.skipped_at}", stacklevel=2
        )
