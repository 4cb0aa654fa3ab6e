"""Labels as people and their programs save them, read into CDnet's levels."""

import contextlib
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
import torch
import torch.nn.functional as F
from PIL import Image, UnidentifiedImageError
from torch import Tensor

from dtmp_torch._support.files import PathLike, existing
from dtmp_torch.io.footage import images

SHADOW, OUTSIDE, UNKNOWN, MOTION = 50, 85, 170, 255  # CDnet's labels; 0 and the first are the negatives
MOST = 40  # labels that are learnt from
_LEVELS = np.array([0, SHADOW, OUTSIDE, UNKNOWN, MOTION], np.uint8)
_BLACK = 24  # a picture that is nowhere brighter than this holds numbers, such as 0 and 1
_NEAR = 6  # how far JPEG moves a flat level
_VIVID = 40  # the difference between the channels of a colour
_RGB = 2**40  # a grey is coded as its value, and a colour as this and its three bytes
_VOID = MOTION, -1, _RGB + 0xE0E0C0  # what data sets draw around an object to mean "ignore"; the last is VOC's

Colour = int | Sequence[int] | str


def find(folder: PathLike) -> dict[int, Path]:
    """A folder's pictures, or those of its `labels` or `groundtruth`, by the longest number in their names."""
    if not (folder := existing(folder)).is_dir():
        raise NotADirectoryError(f"{folder} is a file; give the folder that holds the labels")
    folder = next((folder / name for name in ("labels", "groundtruth") if (folder / name).is_dir()), folder)
    found: dict[int, Path] = {}
    for path in sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in (*images.SUFFIXES, ".gif")):
        if not (numbers := re.findall(r"\d+", path.stem)):
            raise ValueError(f"the label {path} has no frame: there is no number in its name")
        if (other := found.setdefault(int(max(reversed(numbers), key=len)), path)) != path:
            raise ValueError(f"{other} and {path} are labels of the same frame; keep one")
    if not found:
        raise ValueError(f"{folder} holds no labels, which are pictures such as gt000123.png")
    return dict(sorted(found.items()))


def evenly(count: int) -> list[int]:
    """The places of at most `MOST` of so many."""
    return np.linspace(0, count - 1, min(count, MOST)).round().astype(int).tolist()


def _coded(pixels: np.ndarray) -> np.ndarray:
    red, green, blue = np.broadcast_to(pixels.round().astype(np.int64), (3, *pixels.shape[1:]))
    return np.where((red == green) & (red == blue), red, _RGB + (red << 16) + (green << 8) + blue)


def _colour(code: int) -> list[int]:
    return [code] if code < _RGB else list(int(code - _RGB).to_bytes(3, "big"))


def _option(name: str, given: Colour) -> int:
    parts = [given] if isinstance(given, str) else np.ravel(given).astype(str)
    if not re.fullmatch(r"none|-?\d{1,10}|\d{1,3}(,\d{1,3}){2}", text := ",".join(parts).replace(" ", "")):
        raise ValueError(f"{name} must be a value such as 255, a colour such as 68,1,84, or none; got {given!r}")
    return -_RGB if text == "none" else int(_coded(np.array(text.split(","), float)))


class _Painted(NamedTuple):
    pixels: np.ndarray  # (C, H, W), up to 255 unless they are numbers. What is transparent is black
    codes: np.ndarray  # (H, W)
    flat: list[int] | None  # the codes that fill an area; None if the edges are soft or the file is lossy


def _painted(path: Path) -> _Painted:
    pixels = images.read_image(existing(path), color=True).numpy().astype(np.float32)
    pixels *= 255 if 0 < pixels.max() <= 1 and (pixels % 1).any() else 1 / 257 if pixels.max() > 64_000 else 1
    with contextlib.suppress(UnidentifiedImageError), Image.open(path) as image:
        if ("A" in image.getbands() or "transparency" in image.info) and image.size[::-1] == pixels.shape[1:]:
            opacity = np.array(image.convert("RGBA"))[None, ..., 3] / np.float32(255)
            in_black_ink = (pixels * opacity).max() <= _BLACK and opacity.mean() < 0.5
            pixels = 255 * opacity if in_black_ink else pixels * opacity
    codes = _coded(pixels)
    inside = scipy.ndimage.maximum_filter(codes, 3) == scipy.ndimage.minimum_filter(codes, 3)
    flat, every = np.unique(codes[inside]).tolist(), np.unique(codes)
    crisp = 2 * len(flat) > len(every) or (len(every) < 8 and every[:-1].max(initial=0) <= _BLACK)
    lossy = path.suffix.lower() in (".jpg", ".jpeg")
    return _Painted(
        pixels, codes, None if lossy or not crisp else flat if np.isin(flat, _LEVELS[1:4]).any() else every.tolist()
    )


def _commonest(codes: np.ndarray) -> tuple[int, float]:
    values, counts = np.unique(codes, return_counts=True)
    return int(values[counts.argmax()]), counts.max() / codes.size


def _nearest_level(value: np.ndarray) -> np.ndarray:
    return _LEVELS[np.digitize(value, (25, 67.5, 127.5, 212.5))]


def _cut(pixels: np.ndarray) -> np.ndarray:
    """The levels of a picture on black whose edges are soft."""
    value, nearest = pixels.max(0), _nearest_level(pixels.max(0))
    if value.max() <= _BLACK:
        return MOTION * (value > min(value.max(), 1) / 2)
    if (value - pixels.min(0)).max() > _VIVID:  # each object's edge lies at half of its own colour
        return MOTION * (value > np.maximum(scipy.ndimage.maximum_filter(value, 9) / 2, 2 * _BLACK))
    greys = (value > _BLACK) & (value < 255 - _BLACK)  # those of a soft edge would be spread over all values
    is_cdnet = (abs(value - nearest)[greys] <= _NEAR).sum() > 0.45 * greys.sum()
    return nearest if is_cdnet else MOTION * (value > value.max() / 2)


def _unclear(path: Path, code: int, doubt: str, option: str, otherwise: str) -> ValueError:
    value = ",".join(map(str, _colour(code)))
    advice = f"if so, give label_{option}= or --label-{option} {value}, and otherwise {otherwise}"
    return ValueError(f"in the label {path}, {value} may be {doubt}; {advice}")


def _background_of(paths: list[Path]) -> int:
    """It is black, unless there is no black and one colour holds the pictures' borders."""
    borders, has_black, is_plain = [], False, True
    for pixels, codes, flat in map(_painted, paths):
        border = ~scipy.ndimage.binary_erosion(np.ones(codes.shape))
        borders.append(np.broadcast_to(pixels, (3, *codes.shape))[:, border].T)
        has_black |= pixels.max(0).min() <= (_BLACK if flat is None else 0)
        is_plain &= codes.min() == codes.max()
    code, _ = _commonest(_coded((border := np.concatenate(borders)).T))
    share = (abs(border - _colour(code)).max(1) <= (2 * _NEAR if flat is None else 0)).mean()
    dark = max(_colour(code)) <= (_BLACK if flat is None else 0)
    if dark or is_plain or code in (OUTSIDE, UNKNOWN) or (has_black and share < 2 / 3):
        return 0
    if has_black or share < 0.5:
        raise _unclear(paths[0], code, "the background", "background", "the value that is")
    return code


def _as_cdnet_has_it(path: Path) -> Tensor | None:
    """A grey picture of CDnet's values alone. To find out what any other means takes longer than a solver's step."""
    pixels = images.read_image(existing(path), color=True)
    with contextlib.suppress(UnidentifiedImageError), Image.open(path) as image:
        if image.mode in ("L", "P", "RGB") and "transparency" not in image.info and pixels.dtype == torch.uint8:
            known = np.bincount(pixels[0].numpy().ravel(), minlength=256)[_LEVELS].sum() == pixels[0].numel()
            return pixels[0] if known and (pixels.numpy() == pixels[0].numpy()).all() else None
    return None


class Reader:
    """Reads one set of labels. What their values mean is given, or learnt from some of them."""

    def __init__(self, paths: Collection[Path], background: Colour | None = None, ignore: Colour | None = None) -> None:
        sample = np.array(list(paths))[evenly(len(paths))].tolist()
        self._background = _background_of(sample) if background is None else _option("label_background", background)
        self._ignored = None if ignore is None else _option("label_ignore", ignore)
        self._numbered = self._background != 0  # whether greys stand for objects, and are not CDnet's
        for path in sample:
            self._learn(path)

    def _learn(self, path: Path) -> _Painted:
        _, codes, flat = painted = _painted(path)
        values = [code for code in flat or () if code not in (self._background, self._ignored)]
        self._numbered |= any(
            x not in (SHADOW, OUTSIDE) and min(abs(x - UNKNOWN), abs(x - MOTION)) > _NEAR for x in values
        )
        if self._numbered and self._ignored is None and len(values) > 1:
            objects = codes != self._background
            edge = objects & scipy.ndimage.binary_dilation(~objects)
            outer, share = _commonest(codes[edge if edge.any() else objects])
            is_rim = share > 0.95 and (codes == outer).sum() < 0.8 * objects.sum()
            if is_rim and outer in _VOID:
                self._ignored = outer
            elif is_rim or (min(values) < 2 * _BLACK and {*values} & {*_VOID}):
                doubted = outer if is_rim else max({*values} & {*_VOID})
                raise _unclear(path, doubted, 'an object, or mean "ignore"', "ignore", "none")
        return painted

    def __call__(self, path: Path) -> Tensor:
        """A label (H, W)."""
        if not self._numbered and self._ignored is None and (label := _as_cdnet_has_it(path)) is not None:
            return label
        pixels, codes, flat = self._learn(path)
        if flat is None:
            levels = _cut(abs(pixels - np.reshape(_colour(self._background), (-1, 1, 1))))
        else:
            levels = MOTION * (codes != self._background) if self._numbered else _nearest_level(pixels.max(0))
        return torch.from_numpy(np.where(codes == self._ignored, UNKNOWN, levels).astype(np.uint8))


def fitted(label: Tensor, what: str, size: Sequence[int], resize: bool) -> Tensor:
    """A label for frames of this size, which may have been resized."""
    if label.shape != size and not resize:
        raise ValueError(f"{what} is {label.shape[1]}x{label.shape[0]}, but the frames are {size[1]}x{size[0]}")
    return F.interpolate(label[None, None], size, mode="nearest-exact")[0, 0]
