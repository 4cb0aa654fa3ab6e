"""Denoisers, priors, flow estimators and weights, as a flag or a config names them."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

from torch import nn

from dtmp_torch import denoisers, motion, priors

KEYS = ("image_denoiser", "video_denoiser", "low_rank_denoiser", "sparse_denoiser", "flow", "prior", "mask_weights")
_NAMED: dict[str, Any] = {
    name.lower(): getattr(denoisers, name) for name in denoisers.__all__ if name not in ("DnCNN", "Rescaled")
}
_NAMED["lucaskanade"] = motion.LucasKanade


def imported(spec: str, folder: Path) -> Any:
    """What `module:name` names. A class of networks is made into one."""
    module, _, name = spec.partition(":")
    sys.path.append(str(folder.resolve()))
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise ImportError(f"cannot import {spec!r}: {error}") from error
    finally:
        sys.path.remove(str(folder.resolve()))
    return found() if isinstance(found, type) and issubclass(found, nn.Module) else found


def load(
    key: str, spec: object, folder: Path, sigma: float | None = None, predicts: Any = None, dilations: str | None = None
) -> Any:
    """What `spec` stands for: one of ours by name, a weight file, or `module:name`. Files are sought from `folder`."""
    if not isinstance(spec, str):
        raise ValueError(f"{key} must be a string, got {spec!r}")
    plain, path = spec.lower().replace("-", "").replace("_", ""), folder / Path(spec).expanduser()
    if key == "mask_weights":
        return path
    if key == "prior":
        return priors.BandNet(path)
    if key == "video_denoiser" and ":" not in spec:
        raise ValueError(f"video_denoiser must be given as module:name, got {spec!r}")
    if plain in _NAMED:
        return _NAMED[plain]()
    if path.suffix.lower() == ".npz":
        return denoisers.SmallNet(path)
    if path.is_file() or path.suffix.lower() in (".pth", ".pt", ".ckpt"):
        gaps = None if dilations is None else [int(gap) for gap in re.findall(r"-?\d+", dilations)]
        return denoisers.DnCNN.from_checkpoint(path, sigma=sigma, predicts=predicts, dilations=gaps)
    if ":" in spec:
        found = imported(spec, folder)
        return found if sigma is None else denoisers.Rescaled(found, sigma)
    raise ValueError(f"unknown {key} {spec!r}; give a weight file, module:name, or one of {', '.join(_NAMED)}")
