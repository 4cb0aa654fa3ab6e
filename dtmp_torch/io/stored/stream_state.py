"""The stored form of a stream: its schema, and the reading and writing of it. It knows no class in memory."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.archive import Archive
from dtmp_torch.io.stored.stream_checks import check_fields

KIND, VERSION = "stream state", 5
# The fields of a `BackgroundModel` and of a `Camera`, and their stored names. The record "watch" has one of each.
MODEL_FIELDS = {name: name for name in ("pictures", "spread", "activity", "occupancy", "still", "scale", "offset")}
MODEL_FIELDS |= {"learning_rate": "youth", "ghost_score": "doubt"}
CAMERA_FIELDS = {name: name for name in ("pose", "drift", "suspected", "status", "missing", "alarm")}

# A state is a tree of records. Each field is a tensor (None), or the record that it names; "*" is the method's record.
# An array's name is the path to its field, such as "state.noise.sampled.mean". This table is the file format: to change
# it, raise VERSION and migrate in `unpack`. Beside the tree, a stream with a video denoiser has "state.recent".
# Before version 5, the mask's pictures always had half the frames' resolution.
_RECORDS: dict[str, dict[str, str | None]] = {
    "stream": {"method": "*", "watch": "watch", "home": "home", "noise": "noise"},
    "watch": dict.fromkeys((*MODEL_FIELDS.values(), *CAMERA_FIELDS.values())),
    "home": dict.fromkeys(MODEL_FIELDS.values()),
    "noise": {"variance": None, "certainty": None, "sampled": "message"},
    "message": dict.fromkeys(("mean", "variance")),
    "fast": {"scene": "scene", "frame": None, "change": None, "excess": None},
    "scene": dict.fromkeys(("basis", "gains", "weight", "grain", "hidden")),
    "best": {"still": "fast", "pose": None},  # from which the last frame saw the basis
    "windows": dict.fromkeys(("backgrounds", "foregrounds")),
}
_CHANGED_SINCE_1: dict[str, dict[str, str | None]] = {
    "watch": dict.fromkeys(("spread", "age", "chance")),
    "scene": dict.fromkeys(("basis", "gains", "weight", "variance", "cells", "still", "grain")),
}
_CHANGED_SINCE_2: dict[str, dict[str, str | None]] = {
    "watch": dict.fromkeys(
        ("pictures", "spread", "chance", "clear", "youth", "doubt", "still", "scale", "offset", "pose", "drift")
    ),
    "scene": dict.fromkeys(("basis", "gains", "weight", "grain")),
}
_THIRD: dict[str, dict[str, str | None]] = _RECORDS | {
    "stream": {"method": "*", "watch": "watch", "noise": "noise"},
    "watch": dict.fromkeys((*MODEL_FIELDS.values(), "pose", "drift")),
}
_VERSIONS = {1: _THIRD | _CHANGED_SINCE_1, 2: _THIRD | _CHANGED_SINCE_2, 3: _THIRD, 4: _RECORDS, 5: _RECORDS}
_METHODS = {"fast": "fast", "custom": "fast", "best": "best"} | dict.fromkeys(
    ("paper", "corpca", "corpca-of"), "windows"
)


def _tree(version: int, record: str, method: str, fields: dict[str, Tensor], path: str = "") -> dict[str, Any]:
    """What the header says of a record."""
    record = _METHODS[method] if record == "*" else record
    parts = {
        name: _tree(version, inner, method, fields, f"{path}{name}.")
        if inner
        else {"shape": list(fields[path + name].shape), "dtype": str(fields[path + name].dtype)}
        for name, inner in _VERSIONS[version][record].items()
    }
    return {"tuple": record, "fields": parts}


def pack(method: str, fields: dict[str, Tensor]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header's tree and the arrays, for tensors that are named by their paths."""
    arrays = {f"state.{name}": x.cpu().numpy().copy() for name, x in fields.items()}
    return _tree(VERSION, "stream", method, fields), arrays


def unpack(
    method: str, file: Archive, device: torch.device, rank: int, frame: tuple[int, ...] | None
) -> dict[str, Tensor]:
    """The tensors that `pack` was given, for a stream of this rank and, if that is known, this shape of frame."""
    names = [name for name in file.names if name.startswith("state.")]
    fields = {name.removeprefix("state."): checks.finite(name, torch.from_numpy(file.array(name))) for name in names}
    if _tree(file.header["version"], "stream", method, fields) != file.header["tree"]:
        raise ValueError("the shapes or types of its arrays are not those that its header states")
    check_fields(fields, file.header["version"], rank, frame)
    if (version := file.header["version"]) < 3:
        fields = _with_nothing_hidden(_from_version_1(fields) if version == 1 else _from_version_2(fields))
    if version in (2, 3):
        fields = _with_a_still_camera(fields)
    return {name: x.to(device) for name, x in fields.items()}


def _with_a_still_camera(fields: dict[str, Tensor]) -> dict[str, Tensor]:
    """Before version 4, a camera had no status. The next frame is examined, and shows whether it moves."""
    zero = torch.zeros_like(fields["watch.scale"][:, 0])
    camera = {"watch.status": zero, "watch.missing": zero, "watch.alarm": zero + 1e30}
    camera["watch.suspected"] = torch.eye(3, dtype=zero.dtype, device=zero.device).expand(len(zero), 3, 3)
    return fields | camera | {f"home.{name}": fields[f"watch.{name}"] for name in MODEL_FIELDS.values()}


def _with_nothing_hidden(fields: dict[str, Tensor]) -> dict[str, Tensor]:
    """Before version 3, the solver's background was also the empty scene."""
    bases = {name.removesuffix("basis"): x for name, x in fields.items() if name.endswith("scene.basis")}
    return fields | {f"{scene}hidden": torch.zeros_like(x[..., :1, :, :]) for scene, x in bases.items()}


def _from_version_2(fields: dict[str, Tensor]) -> dict[str, Tensor]:
    """Its mask kept the last probability, and a slow background in place of the settled mean."""
    return fields | {
        "watch.pictures": fields["watch.pictures"][:, [0, 1, 2, 2]],
        "watch.activity": fields["watch.spread"][:, :1].clone(),
        "watch.occupancy": F.max_pool2d(fields["watch.chance"], 4, 2, 1),
    }


def _from_version_1(fields: dict[str, Tensor]) -> dict[str, Tensor]:
    """Its mask kept no pictures. In place of "watch", "past" has what a new one can start from."""
    if "method.backgrounds" in fields:
        background = fields["method.backgrounds"][..., -1:, :, :]
    else:
        own = "method.still." if "method.pose" in fields else "method."
        background = fields[own + "frame"] - fields[own + "change"]
    past = {"background": background, "square": fields["watch.spread"], "chance": fields["watch.chance"]}
    return fields | {f"past.{name}": x for name, x in past.items()}
