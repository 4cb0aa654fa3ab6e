"""Picture files, through Pillow."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import ExifTags, Image
from torch import Tensor

from dtmp_torch._support import libraries
from dtmp_torch._support.files import decoding
from dtmp_torch.io.footage import containers, ordering, tiffs
from dtmp_torch.io.footage.sources import Choices, Picture, Source, check_size, colours, upright

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".pgm", ".ppm", ".pbm", ".pnm", *tiffs.SUFFIXES)
_ANIMATED = ("WEBP", "PNG", "TIFF")  # a JPEG's further pictures are previews


@contextlib.contextmanager
def _decoding(path: Path) -> Iterator[None]:
    with decoding(path, "a picture"), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        yield


def _is_deep(image: Image.Image) -> bool:
    """Whether it has colour or alpha with more than 8 bits, which Pillow would cut to 8."""
    arguments = next((tile[3] for tile in getattr(image, "tile", ())), None)
    if image.format == "PPM":
        return image.mode == "RGB" and isinstance(arguments, tuple) and arguments[-1] > 255
    return image.format == "PNG" and not image.mode.startswith("I") and ";16" in str(arguments)


def _pixels(image: Image.Image, path: Path, color: bool) -> np.ndarray:
    if image.format in ("JPEG", "MPO") and not color:
        image.draft("L", None)  # its own luma is more exact than one rebuilt from RGB
    if _is_deep(image):
        return containers.deep_picture(path)
    deep, grey = image.mode.startswith(("I", "F")), image.mode in ("L", "LA", "1")
    plain = image if deep else image.convert("L" if grey else "RGB")
    pixels = np.moveaxis(np.atleast_3d(np.array(plain)), 2, 0)
    if image.format == "PNG" and not np.asarray(image.crop((0, image.height - 1, *image.size))).any():
        # Pillow leaves the rows black that a PNG's header claims and its data lack, where libpng objects.
        libraries.need("imagecodecs").png_decode(path.read_bytes())
    return pixels.astype(np.uint16) if image.mode == "I" and image.format != "TIFF" else pixels


def _count(image: Image.Image) -> int:
    return getattr(image, "n_frames", 1) if image.format in _ANIMATED else 1


def _pictures(path: Path, choices: Choices, first: int) -> Iterator[Picture]:
    with _decoding(path):
        image = Image.open(path)
    with image:
        check_size(path, image.height, image.width)
        for index in range(first, _count(image)):
            with _decoding(path):
                image.seek(index)
                pixels = _pixels(image, path, choices.color or choices.channel is not None)
                # Pillow turns a TIFF by itself.
                turn = None if image.format == "TIFF" else image.getexif().get(ExifTags.Base.Orientation)
            yield Picture(colours(upright(pixels, turn), choices.channel, path))


def source(path: Path, choices: Choices) -> Source:
    """The pictures in a file: one, an animation or a stack."""
    if tiffs.is_tiff(path) and (stack := tiffs.source(path, choices)) is not None:
        return stack
    with _decoding(path), Image.open(path) as image:
        count = _count(image)
    return Source(lambda first: _pictures(path, choices, first), count)


def read_image(path: Path, color: bool) -> Tensor:
    """A file's first picture (C, H, W), with 1 or 3 channels. `color` says which is wanted, where it is free."""
    pixels = next(source(path, Choices(color)).pictures(0)).pixels
    return torch.from_numpy(np.array(pixels, pixels.dtype.newbyteorder("="), order="C"))


def write_image(path: Path, pixels: Tensor) -> None:
    """Write uint8 (C, H, W) as a PNG."""
    Image.fromarray(pixels.cpu().permute(1, 2, 0).squeeze(2).numpy()).save(path, "PNG", compress_level=3)


def numbered(folder: Path, match: str | None = None) -> dict[int, Path]:
    """The pictures of a folder's one sequence, in order. Other files are passed over."""
    return ordering.numbered(folder, SUFFIXES, match)
