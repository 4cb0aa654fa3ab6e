"""A stream's state as a header and arrays, with no pickle."""

from typing import Any

import torch
from torch import Tensor

from dtmp_torch import _checks, _streaming, masks
from dtmp_torch.io.archive import Archive
from dtmp_torch.methods.best import BestStream
from dtmp_torch.methods.fast import FastStream
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.scene import Scene
from dtmp_torch.turbo.windows import Windows

KIND, VERSION = "stream state", 1

# These names and the fields of these tuples are the file format. To change one, raise VERSION and migrate in `unpack`.
_TUPLES: dict[str, Any] = {
    "stream": _streaming.State,
    "noise": _streaming.Noise,
    "watch": masks.Watch,
    "message": Message,
    "scene": Scene,
    "fast": FastStream,
    "best": BestStream,
    "windows": Windows,
}
_NAMES = {kind: name for name, kind in _TUPLES.items()}


def pack(node: Any, arrays: dict[str, Any], path: str = "state") -> dict[str, Any]:
    """Put a state's tensors into `arrays`, and return a description of its tree."""
    if isinstance(node, Tensor):
        arrays[path] = node.cpu().numpy()
        return {"shape": list(node.shape), "dtype": str(node.dtype)}
    fields = {name: pack(value, arrays, f"{path}.{name}") for name, value in node._asdict().items()}
    return {"tuple": _NAMES[type(node)], "fields": fields}


def unpack(tree: dict[str, Any], file: Archive, device: torch.device, path: str = "state") -> Any:
    """The state that `pack` described."""
    if "tuple" in tree:
        fields = {name: unpack(part, file, device, f"{path}.{name}") for name, part in tree["fields"].items()}
        return _TUPLES[tree["tuple"]](**fields)
    tensor = _checks.finite(path, torch.from_numpy(file.array(path)))
    if (list(tensor.shape), str(tensor.dtype)) != (tree["shape"], tree["dtype"]):
        raise ValueError(f"{path} is {tensor.dtype} of shape {tuple(tensor.shape)}, but the header says {tree}")
    return tensor.to(device)
