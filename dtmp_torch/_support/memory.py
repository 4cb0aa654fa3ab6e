"""Refusing work that will not fit, before anything is allocated."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from dtmp_torch._support.tensors import HOST, is_tracing

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_room() -> Iterator[int]:
    """What each limit leaves free, from this process's control group up to the root. psutil does not see them."""
    groups = {"": "/", "memory": "/"}  # by controller; the first is that of version 2
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, limit in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for folder in (_CGROUPS / controller / part for part in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such group in this namespace, or no limit
                most = int((folder / limit).read_text("ascii"))
                statistics = (folder / "memory.stat").read_text("ascii")
                held = re.search(r"^(?:anon|total_rss) (\d+)", statistics, re.MULTILINE)
                yield most - (int(held[1]) if held else 0)


def available(device: torch.device) -> float:
    """The bytes that can still be allocated on a device; infinite where that cannot be told."""
    if is_tracing():
        return float("inf")
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return float("inf")
    return min([float(psutil.virtual_memory().available), *_cgroup_room()])


def require_memory(size: float, what: str, advice: str, device: torch.device = HOST) -> None:
    """Raise MemoryError if `what`, which takes `size` bytes, cannot fit."""
    if size > 2**26 and size > (free := available(device)):
        raise MemoryError(
            f"{what} needs about {size / 1e9:.1f} GB, and {device} has {free / 1e9:.1f} GB free; {advice}"
        )
