"""Single pictures, and folders of numbered ones."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from PIL.TiffImagePlugin import BITSPERSAMPLE, TiffImageFile
from torch import Tensor

from dtmp_torch.operators.framewise import MOST_FRAME_PIXELS

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff")


def check_size(path: Path, height: int, width: int) -> None:
    """Refuse a file that claims larger frames than any operator takes."""
    if height * width > MOST_FRAME_PIXELS:
        raise ValueError(f"{path} claims frames of {width}x{height}, and the limit is {MOST_FRAME_PIXELS} pixels")


def _torchvision(name: str, *arguments: Any, **keywords: Any) -> Tensor | None:
    """Call one of torchvision's codecs, or give None in a release that has dropped them."""
    from torchvision import io  # slow to import, and most programs never read a file

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return getattr(io, name)(*arguments, **keywords) if hasattr(io, name) else None


def _bytes(path: Path) -> Tensor:
    return torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8)


def _pillow(image: Image.Image) -> Tensor:
    if not image.mode.startswith(("I", "F")):
        image = image.convert("L" if image.mode in ("L", "LA", "1") else "RGB")
    pixels = np.atleast_3d(np.array(image))
    return torch.from_numpy(pixels.astype(pixels.dtype.newbyteorder("="))).permute(2, 0, 1)


def _deep_tiff(path: Path, page: int) -> Tensor:
    """A colour TIFF of more than 8 bits, which Pillow would cut to 8."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        found = file.pages[page]
        return torch.from_numpy(np.moveaxis(found.asarray(), found.axes.index("S"), 0)[:3].copy())


def page_count(path: Path) -> int:
    """How many pictures a TIFF holds."""
    with _decoding(path), Image.open(path) as image:
        return getattr(image, "n_frames", 1)


@contextlib.contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "(Corrupt|Truncated|Possibly corrupt)")  # Pillow would stop short
            yield
    except (
        RuntimeError,
        OSError,
        SyntaxError,
        ValueError,
        TypeError,
        UserWarning,
        Image.DecompressionBombError,
    ) as error:
        raise ValueError(
            f"{path} is truncated, or is not a picture: {' '.join(str(error).splitlines()[:1])}"
        ) from error


def read_image(path: Path, color: bool, page: int = 0) -> Tensor:
    """Decode a picture as integers (C, H, W), with 1 or 3 channels. `color` says which is wanted, where it is free."""
    with _decoding(path), Image.open(path) as image:
        image.seek(page)
        check_size(path, image.height, image.width)
        pixels = None
        if image.format == "JPEG" and image.mode != "CMYK":
            # A JPEG stores its luma, which is more exact than one rebuilt from RGB.
            pixels = _torchvision("decode_image", _bytes(path), "RGB" if color else "GRAY", apply_exif_orientation=True)
        elif image.format == "PNG" and image.mode not in ("P", "1"):
            with Image.open(path) as copy:
                copy.verify()
            pixels = _torchvision("decode_image", _bytes(path))
        elif isinstance(image, TiffImageFile) and image.mode.startswith("RGB") and max(image.tag_v2[BITSPERSAMPLE]) > 8:
            pixels = _deep_tiff(path, page)
        return _pillow(image) if pixels is None else pixels[: 3 if len(pixels) >= 3 else 1]


def write_image(path: Path, pixels: Tensor) -> None:
    """Write uint8 (C, H, W) as a PNG."""
    encoded = _torchvision("encode_png", pixels.cpu().contiguous(), compression_level=3)
    if encoded is None:
        Image.fromarray(pixels.cpu().permute(1, 2, 0).squeeze(2).numpy()).save(path, "PNG")
    else:
        path.write_bytes(encoded.numpy().tobytes())


def numbered(folder: Path) -> dict[int, Path]:
    """The pictures in a folder by the last number in their names, in rising order. Other files are passed over."""
    found: dict[int, Path] = {}
    for path in sorted(folder.iterdir()):
        digits = re.findall(r"\d+", path.stem)
        if digits and path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and path.is_file():
            number = int(digits[-1])
            if number in found:
                raise ValueError(
                    f"{found[number]} and {path.name} both claim to be frame {number}; keep one sequence in a folder"
                )
            found[number] = path
    return dict(sorted(found.items()))
