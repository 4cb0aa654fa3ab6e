"""The stored form of a `Subtractor`."""

from typing import Any

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.archive import Archive
from dtmp_torch.io.stored.stream_checks import check_shapes, mask_cells
from dtmp_torch.io.stored.stream_state import CAMERA_FIELDS, MODEL_FIELDS

KIND, VERSION = "subtractor state", 2  # in version 1, the mask always had half the frames' resolution
# Beside the mask's records, as a stream has them: the background at full resolution, the share of it that the frames
# since its last update have left, and the frames that the first background is being found from.
_NAMES = {f"watch.{name}" for name in (*MODEL_FIELDS.values(), *CAMERA_FIELDS.values())}
_NAMES |= {f"home.{name}" for name in MODEL_FIELDS.values()} | {"sharp", "kept", "early"}


def pack(fields: dict[str, Tensor]) -> dict[str, Any]:
    return {f"state.{name}": fields[name].cpu().numpy() for name in sorted(_NAMES)}


def unpack(file: Archive, device: torch.device, frame: tuple[int, ...]) -> dict[str, Tensor]:
    """The tensors that `pack` was given, for frames (H, W) or (H, W, C)."""
    fields = {name: torch.from_numpy(file.array(f"state.{name}")) for name in _NAMES}
    fields = {name: checks.finite(name, x) if x.numel() else x for name, x in fields.items()}
    channels, cells = 3 if frame[2:] > (2,) else 1, mask_cells(fields, frame[:2])
    own = {"sharp": (channels, 1, *frame[:2]), "kept": (1, 1, *cells)}
    own["early"] = (len(fields["early"]), channels, 2 * cells[0], 2 * cells[1])
    check_shapes(fields, 4, (channels,), (1,), frame[:2], 1, own)
    return {name: x.to(device) for name, x in fields.items()}
