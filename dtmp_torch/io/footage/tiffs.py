"""TIFF stacks, through tifffile, which knows their series and axes."""

import contextlib
import math
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dtmp_torch._support import libraries
from dtmp_torch._support.files import decoding
from dtmp_torch._support.memory import require_memory
from dtmp_torch.io.footage import clips
from dtmp_torch.io.footage.sources import Choices, Picture, Source, check_size, colours, picked, upright

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6  # photometric interpretations
_JPEG, _ORIENTATION, _LARGEST = 7, 274, 281  # a compression, and two tags
_APPENDED = ("generic", "shaped", "uniform")  # the kinds of series that can be parts of one recording
_MANY = 64  # pages
_MOST_CHANNELS = 4  # writers label a plain stack's axis as channels, so a longer one that stands alone is time


def is_tiff(path: Path) -> bool:
    """By its first bytes."""
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    tifffile = libraries.need("tifffile")
    with decoding(path, "a TIFF"):
        file = tifffile.TiffFile(path)
        if file.is_shaped and len(file.pages) > _MANY and file.pages[1].aspage().is_shaped:
            # Each page was written as a series of its own, and tifffile would compare every pair of those.
            file.close()
            file = tifffile.TiffFile(path, is_shaped=False)
    with file:
        with decoding(path, "a TIFF"):
            _check_whole(file)
        yield file


def _check_whole(file: Any) -> None:
    series, pages, handle = file.series, len(file.pages), file.filehandle
    handle.seek(file.pages.next_page_offset)
    following = struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))[0]
    found = sum(part.size // part.keyframe.size for part in series)
    stated = (file.imagej_metadata or {}).get("images", 0) // series[0].keyframe.shaped[0]
    if (following >= handle.size - 2 and not series[0].is_truncated) or found < stated:
        raise ValueError(f"it ends after {pages} pictures")
    if any((part.dataoffset or 0) + part.nbytes * (part.dataoffset is not None) > handle.size for part in series):
        raise ValueError("its pixels end early")


def _parts(file: Any, path: Path, variable: str | None) -> list[Any]:
    """The series that hold the clip, without any thumbnails."""
    series = file.series
    if variable is None:
        area = max(part.keyframe.imagelength * part.keyframe.imagewidth for part in series)
        single = [part.size == part.keyframe.size for part in series]
        full = [
            part
            for part, alone in zip(series, single, strict=True)
            if not (alone or part.keyframe.is_reduced) or part.keyframe.imagelength * part.keyframe.imagewidth == area
        ]
        if len({part.keyframe.shaped for part in full}) == 1 and (
            len(full) == 1 or all(single) or full[0].kind in _APPENDED
        ):
            return full
    named = [part for i, part in enumerate(series) if variable in (str(i), part.name)]
    if len(named) != 1:
        held = ", ".join(f"{i}: {part.name or 'a series'} {part.shape}" for i, part in enumerate(series[:8]))
        raise ValueError(f"{path} holds {held}; give the clip's number with variable= or --variable")
    return named


def _places(series: Any, path: Path, choices: Choices) -> tuple[np.ndarray, int | None]:
    """The pages of a series that are its frames, and the channel that is left to pick within them."""
    count, shape = series.size // series.keyframe.size, list(series.shape)
    lead = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == count)
    axes, channel = series.axes[:lead], choices.channel
    timed = [axis for axis in "TIQZ" if axis in axes and (axis != "Z" or choices.plane is None)]
    long = lead == 1 and channel is None and choices.plane is None and (axes != "C" or count > _MOST_CHANNELS)
    time = axes.index(timed[0]) if timed else 0 if long else None
    index: list[int | slice] = []
    for place, axis in enumerate(axes):
        if place == time or shape[place] == 1:
            index.append(slice(None))
        elif axis == "C" or (axis != "Z" and "C" not in axes and place == lead - 1):
            index.append(picked(path, "channel", choices.channel, shape[place]))
            channel = None
        else:
            index.append(picked(path, "plane", choices.plane, shape[place]))
    return np.arange(count).reshape(shape[:lead])[tuple(index)].reshape(-1), channel


def _find_peak(file: Any, page: Any) -> float | None:
    """The largest value that the camera could give, where that is stated and is not the type's."""
    bits = page.bitspersample
    if page.dtype.kind not in "ui" or not isinstance(bits, int):
        return None
    stated = [bits, math.log2(1 + np.max(page.tags.valueof(_LARGEST, 0)).item())]
    if file.is_ome:
        with contextlib.suppress(ElementTree.ParseError):
            found = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
            stated.append(0 if found is None else int(found.get("SignificantBits", 0)))
    depths = [depth for depth in stated if depth == int(depth) and 0 < depth < 8 * page.dtype.itemsize]
    return 2 ** min(depths) - 1 if depths else None


def _picture(values: np.ndarray, page: Any, peak: float | None, channel: int | None, path: Path) -> Picture:
    planes, depth, height, width, samples = page.shaped
    pixels = np.moveaxis(values.reshape(planes * depth, height, width, samples), 3, 1).reshape(-1, height, width)
    if page.photometric == _PALETTE:
        table = page.colormap
        pixels, peak = table[:, pixels[0]], 255 if table.max() < 256 else 65535 if (table & 255).any() else 65280
    elif page.photometric in (_WHITE_IS_ZERO, _GREY):
        alpha = bool(page.extrasamples) and page.extrasamples[0] != 0
        pixels = pixels[picked(path, "channel", channel, len(pixels) - alpha), None]
        if page.photometric == _WHITE_IS_ZERO:
            top = peak or (1 if pixels.dtype.kind in "bf" else np.iinfo(pixels.dtype).max)
            pixels = ~pixels if pixels.dtype == bool else (top - pixels).astype(pixels.dtype)
        channel = None
    pixels = colours(pixels if channel is not None else pixels[:3], channel, path)
    return Picture(upright(pixels, page.tags.valueof(_ORIENTATION)), peak)


def _pictures(path: Path, choices: Choices, first: int) -> Iterator[Picture]:
    with _opened(path) as file:
        for series in _parts(file, path, choices.variable):
            (places, channel), page = _places(series, path, choices), series.keyframe
            peak, start = _find_peak(file, page), series.dataoffset
            for place in places[first:].tolist():
                with decoding(path, "a TIFF"):
                    if start is not None:  # ImageJ gives a large stack only one page
                        file.filehandle.seek(start + place * page.nbytes)
                        values = file.filehandle.read_array(file.byteorder + page.dtype.char, page.size)
                    elif series[place] is None:
                        raise ValueError(f"picture {place} is missing, or lies in a file that is")
                    else:
                        with warnings.catch_warnings():
                            warnings.simplefilter("ignore", UserWarning)  # of opening such a file
                            values = series[place].asarray(maxworkers=1)
                yield _picture(values, page, peak, channel, path)
            first = max(0, first - len(places))


def spans_files(path: Path) -> bool:
    """Whether a file stands for a recording that goes on in others, as OME-TIFF allows."""
    with _opened(path) as file:
        return any(series.is_multifile for series in file.series)


def source(path: Path, choices: Choices) -> Source | None:
    """The frames of a TIFF. None if its colours are CMYK or the like, which Pillow converts."""
    with _opened(path) as file:
        parts = _parts(file, path, choices.variable)
        page = parts[0].keyframe
        if page.photometric > _PALETTE and (page.photometric, page.compression) != (_YCBCR, _JPEG):
            return None
        check_size(path, page.imagelength, page.imagewidth)
        if page.dtype is None or page.dtype.kind not in "buif":
            raise ValueError(f"{path} must hold real pictures, but is {page.dtype}")
        if choices.axes is not None and len(parts) == 1 and parts[0].ndim > 2:
            require_memory(parts[0].nbytes, f"reading {path}", "leave out --axes")
            with decoding(path, "a TIFF"):
                array = parts[0].asarray()
            return clips.of_array(array, path, choices, _find_peak(file, page))
        count = sum(len(_places(series, path, choices)[0]) for series in parts)
    return Source(lambda first: _pictures(path, choices, first), count)
