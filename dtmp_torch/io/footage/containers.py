"""Reading video files, through PyAV."""

import contextlib
import functools
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dtmp_torch._support import files, libraries
from dtmp_torch._support.errors import is_out_of_memory
from dtmp_torch._support.links import Link
from dtmp_torch.io.footage import decoding, lengths
from dtmp_torch.io.footage.sources import Choices, Picture, Source, check_size, colours, upright

_LIMITED_RANGE, _FULL_RANGE, _HDR = 1, 2, {16: "PQ", 18: "HLG"}  # FFmpeg's numbers for them
_EXACT = 0x2 | 0x2000 | 0x40000  # swscale's BILINEAR, FULL_CHR_H_INT and ACCURATE_RND, which older PyAV cannot name
# EXIF's orientation for the signs of a display matrix's first two rows and columns.
_ORIENTATIONS = {(-1, 0, 0, 1): 2, (-1, 0, 0, -1): 3, (1, 0, 0, -1): 4}
_ORIENTATIONS |= {(0, 1, 1, 0): 5, (0, 1, -1, 0): 6, (0, -1, -1, 0): 7, (0, -1, 1, 0): 8}
# Without these, FFmpeg would wait for five seconds of a pipe.
_PROMPT = {"probesize": "2048", "analyzeduration": "1", "fpsprobesize": "0"}
_BRIEF = {"analyzeduration": "500000"}  # microseconds of an address, which may be joined between two key frames


class _Pipe(contextlib.AbstractContextManager[Any]):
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

    def __exit__(self, *_: object) -> None:
        self._file.close()
        if self.interrupted:
            raise KeyboardInterrupt


def _videos(container: Any) -> list[Any]:
    """The video streams that are not cover art."""
    cover = libraries.need("av").stream.Disposition.attached_pic
    moving = [s for s in container.streams.video if not s.disposition & cover]
    return [s for s in moving if s.frames != 1] or moving


def _container(path: Path, link: Link, stack: contextlib.ExitStack) -> Any:
    open_ = functools.partial(libraries.need("av").open, mode="r", metadata_errors="ignore")
    if link.address is not None:  # whatever it answers may not reach this machine's files
        options = {"protocol_blacklist": "file", "rw_timeout": str(round(1e6 * link.timeout))} | _BRIEF
        return open_(link.address, options=options, timeout=link.timeout)
    if files.is_address(path):
        raise ValueError(f"{files.name_of(path)} is an address, which only the command line reads")
    # An absolute path cannot be mistaken for a protocol, and a playlist may not reach beyond local files.
    if files.is_live(path):
        return open_(stack.enter_context(_Pipe(link.opened(path))), options={"protocol_whitelist": "file"} | _PROMPT)
    return open_(str(path.resolve()), options={"protocol_whitelist": "file"})


@contextlib.contextmanager
def _opened(path: Path, choices: Choices) -> Iterator[tuple[Any, Any]]:
    av, name, variable = libraries.need("av"), files.name_of(path), choices.variable
    try:
        with contextlib.ExitStack() as stack, _container(path, choices.link, stack) as container:
            if not (streams := _videos(container)):
                if not files.is_live(path) and lengths.is_cut(path):
                    raise ValueError(f"{name} is truncated: it ends before its first frame")
                raise ValueError(f"{name} holds no video stream{', only cover art' * bool(container.streams.video)}")
            numbers = [str(i) for i in range(len(streams))]
            if len(streams) > 1 and variable not in (None, *numbers):
                raise ValueError(f"{name} has the video streams {', '.join(numbers)}; got variable {variable!r}")
            yield container, streams[numbers.index(variable) if variable in numbers else 0]
    except av.FFmpegError as error:
        if choices.link.address is not None:  # FFmpeg's own message has the whole address
            cause = (
                f"it was silent for {choices.link.timeout:g} s" if isinstance(error, av.ExitError) else error.strerror
            )
            raise ValueError(f"cannot read {name}: {cause}") from None
        if is_out_of_memory(error) or isinstance(error, PermissionError):
            raise
        kind = "a video that can be read without seeking" if files.is_live(path) else "a video"
        raise ValueError(f"{name} is truncated, or is not {kind}: {error.strerror}") from error


def _matrix(frame: Any) -> np.ndarray:
    """The part of a frame's display matrix that turns and mirrors, with rows of unit length."""
    found = frame.side_data.get("DISPLAYMATRIX")
    matrix = np.eye(2) if found is None else np.frombuffer(found, np.int32).reshape(3, 3)[:2, :2].astype(float)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(1e-9)


def _pixels(frame: Any) -> np.ndarray:
    """One decoded frame as integers (C, H, W), over the full range of their type."""
    deep = max(component.bits for component in frame.format.components) > 8
    grey = frame.format.name.startswith(("gray", "ya"))
    target = ("gray16le" if deep else "gray") if grey else ("rgb48le" if deep else "rgb24")
    pixels = np.atleast_3d(frame.reformat(format=target, interpolation=_EXACT).to_ndarray())
    if deep and not (grey or frame.format.is_rgb) and frame.color_range != _FULL_RANGE:
        # FFmpeg brings the peak of limited range to 255 * 256, one 8-bit step short of the type's.
        pixels = np.minimum(pixels * (257 / 256), 65535).round().astype(np.uint16)
    if grey and frame.color_range == _LIMITED_RANGE:  # FFmpeg takes all grey for full range
        bits, peak = frame.format.components[0].bits, np.iinfo(pixels.dtype).max
        coded = pixels * ((2**bits - 1) / peak / 2 ** (bits - 8))
        pixels = ((coded - 16) * (peak / 219)).round().clip(0, peak).astype(pixels.dtype)
    return np.moveaxis(pixels, 2, 0)


def deep_picture(path: Path) -> np.ndarray:
    """A picture file's pixels (C, H, W) with all their bits."""
    with path.open("rb") as file, libraries.need("av").open(file, "r") as container:
        return _pixels(next(container.decode(video=0)))


def _caveats(container: Any, stream: Any, frame: Any, choices: Choices) -> Iterator[str]:
    """How the frames differ from what a player would show."""
    if choices.variable is None and (count := len(_videos(container))) > 1:
        yield f"has {count} video streams, and the first is read; variable= or --variable gives another's number"
    if curve := _HDR.get(stream.codec_context.color_trc):
        yield f"is HDR ({curve}). Its values are read as they are coded, without tone mapping, so it looks flat"
    if (ratio := stream.sample_aspect_ratio) and abs(ratio - 1) > 0.01:
        yield (
            f"has pixels of {ratio.numerator}:{ratio.denominator}, which are read as they are stored; size= or --size "
            f"{round(frame.width * ratio)}x{frame.height} makes them square"
        )
    if np.abs(_matrix(frame) - _matrix(frame).round()).max() > 0.02:
        yield f"is to be shown turned by {frame.rotation} degrees, and is only turned by a multiple of 90"


def _rate(container: Any, stream: Any) -> float | None:
    """A raw stream has no clock, and there the average is a placeholder."""
    is_raw = container.format.flags & libraries.need("av").format.Flags.no_timestamps.value
    return float((not is_raw and stream.average_rate) or stream.guessed_rate or 0) or None


def _timed(frames: Iterator[Any], container: Any, stream: Any) -> Iterator[tuple[Any, float]]:
    """Each frame with its seconds since the first. Where the clock goes back, as in joined streams, time goes on."""
    step, origin, last, time, due = 1 / (_rate(container, stream) or 25), None, None, 0.0, 0.0
    for frame in frames:
        stamp = frame.dts if container.format.name == "avi" else frame.pts  # AVI stamps packets, and not pictures
        stated = None if stamp is None or frame is last else float(stamp * stream.time_base)  # the last may stand in
        if stated is not None and (origin is None or stated - origin <= time):
            origin = stated - due
        time, last = due if stated is None or origin is None else stated - origin, frame
        due = time + (float(frame.duration * stream.time_base) or step)
        yield frame, time


def _pictures(path: Path, choices: Choices, first: int) -> Iterator[Picture]:
    with _opened(path, choices) as (container, stream):
        choices.link.is_file = (
            choices.link.address is not None and (container.size or 0) > 0 and container.format.name != "hls"
        )
        for count, (frame, time) in enumerate(_timed(decoding.frames(container, stream, path), container, stream)):
            for caveat in _caveats(container, stream, frame, choices) if count == 0 else ():
                warnings.warn(f"{files.name_of(path)} {caveat}", stacklevel=2)
            if count >= first:
                check_size(path, frame.height, frame.width)
                pixels = upright(_pixels(frame), _ORIENTATIONS.get(tuple(_matrix(frame).round().astype(int).flat)))
                widened = 8 < max(component.bits for component in frame.format.components) < 16
                yield Picture(colours(pixels, choices.channel, path), 65535 if widened else None, time)


def _live_pictures(path: Path, choices: Choices, first: int) -> Iterator[Picture]:
    """A stream goes on where it is now, and a file on a server where it was left."""
    link, given = choices.link, 0
    for picture in link.lasting(path, lambda: _pictures(path, choices, given * link.is_file)):
        if (given := given + 1) > first:
            yield picture


def source(path: Path, choices: Choices) -> Source:
    """The frames of a video file or a pipe, with the count and the rate that a file states."""
    if files.is_live(path):
        return Source(functools.partial(_live_pictures, path, choices), None)
    with _opened(path, choices) as (container, stream):
        check_size(path, stream.height, stream.width)
        return Source(functools.partial(_pictures, path, choices), stream.frames or None, _rate(container, stream))
