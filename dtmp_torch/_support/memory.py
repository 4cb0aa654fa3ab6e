"""Refusing work that will not fit, before anything is allocated."""

import os
import re
from pathlib import Path

import torch

from dtmp_torch._support.tensors import is_tracing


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
    limits = [float("inf")]
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
    ):
        if os.access(path, os.R_OK) and (found := re.search(pattern, Path(path).read_text())):
            limits.append(int(found[1]) * unit)
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def require_memory(size: float, device: torch.device, what: str, advice: str) -> None:
    """Raise MemoryError if `what`, which takes `size` bytes, cannot fit."""
    if size > 2**26 and size > (free := available(device)):
        raise MemoryError(
            f"{what} needs about {size / 1e9:.1f} GB, and {device} has {free / 1e9:.1f} GB free; {advice}"
        )
