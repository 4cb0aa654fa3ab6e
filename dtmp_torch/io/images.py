"""Single pictures, and folders of numbered ones."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")


def unit_scale(pixels: Tensor) -> Tensor:
    """Bring integers to [0, 1] by the largest value of their type, as float32."""
    if pixels.is_floating_point() or pixels.dtype == torch.bool:
        return pixels.float()
    return pixels.float() / torch.iinfo(pixels.dtype).max


def _torchvision(name: str, *arguments: Any, **keywords: Any) -> Tensor | None:
    """Call one of torchvision's codecs, or give None in a release that has dropped them."""
    from torchvision import io  # slow to import, and most programs never read a file

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return getattr(io, name)(*arguments, **keywords) if hasattr(io, name) else None


def _pillow(image: Image.Image) -> Tensor:
    if not image.mode.startswith(("I", "F")):
        image = image.convert("L" if image.mode in ("L", "LA", "1") else "RGB")
    pixels = np.atleast_3d(np.array(image))
    return torch.from_numpy(pixels.astype(pixels.dtype.newbyteorder("="))).permute(2, 0, 1)


def read_image(path: Path, color: bool) -> Tensor:
    """Decode a picture as integers (C, H, W), with 1 or 3 channels. `color` says which is wanted, where it is free."""
    try:
        with Image.open(path) as image:
            pixels, data = None, torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8)
            if image.format == "JPEG" and image.mode != "CMYK":
                # A JPEG stores its luma, which is more exact than one rebuilt from RGB.
                pixels = _torchvision("decode_image", data, "RGB" if color else "GRAY", apply_exif_orientation=True)
            elif image.format == "PNG" and image.mode not in ("P", "1"):
                with Image.open(path) as copy:
                    copy.verify()
                pixels = _torchvision("decode_image", data)
            return _pillow(image) if pixels is None else pixels[: 3 if len(pixels) >= 3 else 1]
    except (RuntimeError, OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is truncated, or is not a picture: {str(error).splitlines()[0]}") from error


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
