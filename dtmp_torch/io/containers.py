"""Video files, through PyAV."""

import contextlib
import io
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import files
from dtmp_torch.io import images

_FULL_RANGE = 2  # FFmpeg's number for it
# Without these, FFmpeg would wait for five seconds of a pipe.
_PROMPT = {"probesize": "2048", "analyzeduration": "1", "fpsprobesize": "0"}


class _Pipe:
    """PyAV swallows Ctrl-C while it waits for a read. So that ends the stream, and is raised again afterwards."""

    def __init__(self, file: io.FileIO) -> None:
        self._file, self.interrupted = file, False
        if file.seekable():  # standard input may be a file
            self.seek, self.tell = file.seek, file.tell

    def read(self, size: int) -> bytes:
        try:
            return b"" if self.interrupted else self._file.read(size)
        except KeyboardInterrupt:
            self.interrupted = True
            return b""


@contextlib.contextmanager
def _piped(path: Path) -> Iterator[Any]:
    with files.opened(path) as file:
        pipe = _Pipe(file)
        try:
            yield pipe
        finally:
            if pipe.interrupted:
                raise KeyboardInterrupt


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    try:
        # An absolute path cannot be mistaken for a protocol, and a playlist may not reach beyond local files.
        options = {"protocol_whitelist": "file"} | (_PROMPT if files.is_live(path) else {})
        with (
            _piped(path) if files.is_live(path) else contextlib.nullcontext(str(path.resolve())) as source,
            av.open(source, "r", options=options, metadata_errors="ignore") as container,
        ):
            if not container.streams.video:
                raise ValueError(f"{path} holds no video stream")
            yield container, container.streams.video[0]
    except av.FFmpegError as error:
        kind = "a video that can be read without seeking" if files.is_live(path) else "a video"
        raise ValueError(f"{files.name_of(path)} is truncated, or is not {kind}: {error.strerror}") from error


def describe(path: Path) -> tuple[int | None, float | None]:
    """The frame count and the frames per second that a file states, where it does."""
    with _opened(path) as (_, stream):
        images.check_size(path, stream.height, stream.width)
        return stream.frames or None, float(stream.average_rate) if stream.average_rate else None


def _pixels(frame: Any) -> Tensor:
    """One decoded frame as integers (C, H, W), upright, over the full range of their type."""
    deep = max(component.bits for component in frame.format.components) > 8
    grey = frame.format.name.startswith("gray")
    target = ("gray16le" if deep else "gray") if grey else ("rgb48le" if deep else "rgb24")
    flags = av.video.reformatter.Interpolation
    exact = flags.BILINEAR | flags.ACCURATE_RND | flags.FULL_CHR_H_INT
    pixels = np.atleast_3d(frame.reformat(format=target, interpolation=exact).to_ndarray())
    if deep and not (grey or frame.format.is_rgb) and frame.color_range != _FULL_RANGE:
        # FFmpeg brings the white of limited range to 255 * 256, one 8-bit step short of the type's.
        pixels = np.minimum(pixels * (257 / 256), 65535).round().astype(np.uint16)
    return torch.from_numpy(np.rot90(pixels, round(frame.rotation / 90)).copy()).permute(2, 0, 1)


def decode(path: Path, first: int = 0) -> Iterator[Tensor]:
    """The frames of a video file from number `first` on. A file that ends before it should is an error."""
    with _opened(path) as (container, stream):
        packets, count, end = 0, 0, 0
        for packet in container.demux(stream):
            if packet.is_corrupt:
                raise ValueError(f"{path} is truncated or damaged at frame {count}")
            if packet.dts is not None or packet.pts is not None:
                packets += 1
                end = max(end, (packet.dts if packet.pts is None else packet.pts) + (packet.duration or 1))
            for frame in packet.decode():
                if count >= first:
                    images.check_size(path, frame.height, frame.width)
                    yield _pixels(frame)
                count += 1
        # A dropped frame can be counted without being stored, so the clock has to fall short as well.
        reached, rate = float(end * stream.time_base), float(stream.average_rate or 25)
        alone = len(container.streams) == 1 and container.duration
        stated = stream.frames / rate if stream.frames else container.duration / av.time_base if alone else 0
        if reached < stated - 2.5 / rate and not 0 < stream.frames <= packets:
            raise ValueError(f"{path} is truncated: it ends after {count} frames, at {reached:.2f} s of {stated:.2f} s")


class VideoWriter:
    """Writes uint8 frames (C, H, W) as H.264 in yuv420p, which ordinary players open."""

    def __init__(self, path: Path, fps: float) -> None:
        self._container = av.open(str(path.resolve()), "w", format="mp4")
        self._fps = Fraction(fps).limit_denominator(1001)
        self._stream: Any = None

    def write(self, pixels: Tensor) -> None:
        """Append a frame, padded to the even size that the format needs."""
        rgb = pixels.cpu().expand(3, -1, -1).permute(1, 2, 0).numpy()
        rgb = np.pad(rgb, ((0, rgb.shape[0] % 2), (0, rgb.shape[1] % 2), (0, 0)), "edge")
        if self._stream is None:
            options = {"crf": "18", "preset": "veryfast", "tune": "zerolatency"}
            self._stream = self._container.add_stream("h264", rate=self._fps, options=options)
            self._stream.height, self._stream.width = rgb.shape[:2]
            self._stream.pix_fmt = "yuv420p"
        self._container.mux(self._stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb), "rgb24")))

    def close(self) -> None:
        """Finish the file."""
        try:
            if self._stream is not None:
                self._container.mux(self._stream.encode())
        finally:
            self._container.close()


def join(parts: list[Path], path: Path) -> None:
    """Put files from `VideoWriter` one after the other, without decoding them."""
    with av.open(str(path.resolve()), "w", format="mp4") as target:
        joined, offset = None, 0
        for part in parts:
            with av.open(str(part.resolve())) as source:
                stream = source.streams.video[0]
                joined = joined or target.add_stream_from_template(stream)
                for packet in source.demux(stream):
                    if packet.pts is not None and packet.dts is not None:
                        packet.pts, packet.dts, packet.stream = packet.pts + offset, packet.dts + offset, joined
                        target.mux(packet)
                offset += stream.duration or 0
