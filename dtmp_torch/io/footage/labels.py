"""Labels as paint programs save them, read into CDnet's levels."""

import re
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from dtmp_torch._support.files import PathLike, existing
from dtmp_torch.io.footage import cdnet, images
from dtmp_torch.io.footage.sources import decoding

_LEVELS = 0, 50, cdnet.OUTSIDE, cdnet.UNKNOWN, cdnet.MOTION
_BLACK = 24  # a picture that is nowhere brighter than this holds numbers, such as 0 and 1
_NEAR = 6  # how far JPEG moves a flat level
_VIVID = 40  # the difference between the channels of a colour


def find(folder: PathLike) -> dict[int, Path]:
    """A folder's pictures, or those of its `labels` or `groundtruth`, by the longest number in their names."""
    folder = existing(folder)
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give the folder that holds the labels")
    folder = next((folder / name for name in ("labels", "groundtruth") if (folder / name).is_dir()), folder)
    found: dict[int, Path] = {}
    for path in sorted(folder.glob("[!.]*")):
        if path.suffix.lower() not in (*images.SUFFIXES, ".gif"):
            continue
        if not (numbers := re.findall(r"\d+", path.stem)):
            raise ValueError(f"the label {path} has no frame: there is no number in its name")
        other = found.setdefault(int(max(reversed(numbers), key=len)), path)
        if other != path:
            raise ValueError(f"{other} and {path} are labels of the same frame; keep one")
    if not found:
        raise ValueError(f"{folder} holds no labels, which are pictures such as gt000123.png")
    return dict(sorted(found.items()))


def _opacity(path: Path) -> Tensor | None:
    with decoding(path, "a picture"), Image.open(path) as image:
        if not ("A" in image.getbands() or "transparency" in image.info):
            return None
        return torch.from_numpy(np.array(image.convert("RGBA").getchannel("A"))) / 255


def _on_black(path: Path) -> Tensor:
    """The picture (C, H, W) from 0 to 255. What is transparent is background."""
    pixels, opacity = images.read_image(path, color=True).float(), _opacity(path)
    pixels = pixels / 257 if pixels.max() > 255 else pixels
    if opacity is None or opacity.shape != pixels.shape[1:]:
        return pixels
    in_black_ink = (pixels * opacity).max() <= _BLACK and opacity.mean() < 0.5
    return 255 * opacity[None] if in_black_ink else pixels * opacity


def _in_levels(pixels: Tensor) -> Tensor:
    value, levels = pixels.amax(0), torch.tensor(_LEVELS, dtype=torch.uint8, device=pixels.device)
    if value.max() <= _BLACK:
        return levels[-1] * (value > value.max().clamp_max(1) / 2)
    if (value - pixels.amin(0)).max() > _VIVID:  # each object's edge lies at half of its own colour
        return levels[-1] * (value > (F.max_pool2d(value[None], 9, 1, 4)[0] / 2).clamp_min(2 * _BLACK))
    miss, nearest = (value[..., None] - levels).abs().min(-1)
    greys = (value > _BLACK) & (value < 255 - _BLACK)
    if (miss[greys] <= _NEAR).sum() > 0.45 * greys.sum():  # those of a soft edge would be spread over all values
        return levels[nearest]
    return levels[-1] * (value > value.max() / 2)


def read(path: Path, size: tuple[int, ...], resize: bool = False) -> Tensor:
    """A label (H, W) for frames of this size. What is white or in colour is an object."""
    label = _in_levels(_on_black(existing(path)))
    if resize:
        return F.interpolate(label[None, None], size, mode="nearest-exact")[0, 0]
    if label.shape != size:
        raise ValueError(
            f"the label {path} is {label.shape[1]}x{label.shape[0]}, but the frames are {size[1]}x{size[0]}"
        )
    return label
