"""Pretrained networks that say which patches of a picture look alike."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import checks, libraries
from dtmp_torch._support.files import PathLike

DEFAULT = "facebook/dinov2-small"
_PATCHES = 800  # in a picture. Time grows faster than their number
_MOST_PATCHES = 2000  # a finer map of features is pooled
_MEAN, _STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # of ImageNet, which DINOv2 was trained for

Extractor = Callable[[Tensor], Tensor]  # from RGB pictures (N, 3, H, W) in [0, 1] to features (N, C, h, w)
Teacher = PathLike | Extractor


class _Transformer:
    """A vision transformer's last layer, for a picture that is resized to a whole number of patches."""

    def __init__(self, name: str, download: bool) -> None:
        try:
            transformers = libraries.need("transformers")
        except ModuleNotFoundError:
            raise ModuleNotFoundError("the teacher needs an extra; run pip install 'dtmp_torch[teach]'") from None
        try:
            with torch.random.fork_rng(devices=[]):
                self.model = transformers.AutoModel.from_pretrained(
                    name, local_files_only=not download, use_safetensors=True, trust_remote_code=False
                ).eval()
        except (OSError, ValueError) as error:
            raise OSError(
                f"the teacher {name!r} cannot be loaded: {str(error).splitlines()[0].rstrip('.')}. With no network, "
                f"run `hf download {DEFAULT} --local-dir FOLDER` elsewhere, and give teacher=FOLDER or --teacher FOLDER"
            ) from error
        if not self.model.config.model_type.startswith("dinov2"):
            raise ValueError(f"{name!r} is not a DINOv2; give any other teacher as a function, or as module:name")

    def __call__(self, pictures: Tensor) -> Tensor:
        side = math.sqrt(pictures.shape[-2:].numel() / _PATCHES)
        rows, columns = (max(round(length / side), 1) for length in pictures.shape[-2:])
        size = [self.model.config.patch_size * count for count in (rows, columns)]
        mean, std = pictures.new_tensor([_MEAN, _STD])[..., None, None]
        large = (F.interpolate(pictures, size, mode="bicubic", antialias=True) - mean) / std
        tokens = self.model.to(pictures.device, pictures.dtype)(large).last_hidden_state
        return tokens[:, -rows * columns :].mT.unflatten(2, (rows, columns))


def extractor_of(teacher: Teacher, download: bool = True) -> Extractor:
    """What a user's `teacher` stands for: a model's name on the hub, its folder, or a function."""
    if callable(teacher):
        return teacher
    if not isinstance(teacher, (str, os.PathLike)):
        raise TypeError(f"teacher must be a model's name, its folder, or a function; got {teacher!r}")
    folder = Path(teacher).expanduser()
    if not (isinstance(teacher, str) or folder.is_dir()):
        raise NotADirectoryError(f"the teacher {teacher} is not a folder")
    return _Transformer(str(folder if folder.is_dir() else teacher), download)


def patches_of(extractor: Extractor, frame: Tensor) -> Tensor:
    """Features of unit length (h, w, C), for a frame (H, W) or (3, H, W)."""
    found = extractor(frame.float().clamp(0, 1).expand(1, 3, -1, -1).contiguous())
    if not isinstance(found, Tensor) or found.ndim != 4 or len(found) != 1 or 0 in found.shape:
        got = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(f"the teacher must give features (N, C, h, w) for pictures (N, 3, H, W); it gave {got}")
    found = checks.finite("the teacher's features", found.to(frame.device, torch.float32))
    pooled = F.avg_pool2d(found, math.ceil(math.sqrt(found.shape[-2:].numel() / _MOST_PATCHES)), ceil_mode=True)
    return F.normalize(pooled[0].permute(1, 2, 0), dim=2)
