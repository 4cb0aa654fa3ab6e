"""Refusing work that will not fit, before anything is allocated."""

import contextlib
import re
from pathlib import Path

import psutil
import torch

from dtmp_torch._support.tensors import is_tracing

_CGROUPS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat"),
)


def available(device: torch.device) -> float:
    """The bytes that can still be allocated on a device; infinite where that cannot be told."""
    if is_tracing():
        return float("inf")
    if device.type == "cuda":
        return (
            torch.cuda.mem_get_info(device)[0]
            + torch.cuda.memory_reserved(device)
            - torch.cuda.memory_allocated(device)
        )
    if device.type != "cpu":
        return float("inf")
    free = float(psutil.virtual_memory().available)
    for limit, used in _CGROUPS:  # a container's limit, which psutil does not see
        with contextlib.suppress(OSError, ValueError):
            held = re.search(r"^(?:anon|total_rss) (\d+)", Path(used).read_text("ascii"), re.MULTILINE)
            free = min(free, int(Path(limit).read_text("ascii")) - (int(held[1]) if held else 0))
    return free


def require_memory(size: float, device: torch.device, what: str, advice: str) -> None:
    """Raise MemoryError if `what`, which takes `size` bytes, cannot fit."""
    if size > 2**26 and size > (free := available(device)):
        raise MemoryError(
            f"{what} needs about {size / 1e9:.1f} GB, and {device} has {free / 1e9:.1f} GB free; {advice}"
        )


def require_host_memory(size: float, what: str, advice: str) -> None:
    """`require_memory` on the CPU."""
    require_memory(size, torch.device("cpu"), what, advice)
