"""Timing on a device, what a timing depends on, and Markdown tables."""

import os
import platform
import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import torch

from dtmp_torch import kernels

Value = TypeVar("Value")


def timed(work: Callable[[], Value], device: torch.device) -> tuple[Value, float]:
    """What `work` returns and the seconds that it took, with the device idle before and after."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    began = time.perf_counter()
    value = work()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return value, time.perf_counter() - began


def device_name(device: torch.device) -> str:
    """The GPU's or the processor's."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text("utf-8")) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def machine(device: torch.device) -> dict[str, Any]:
    """What a timing depends on."""
    return {
        "device": f"{device} ({device_name(device)})",
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "kernels": kernels.path(torch.empty(0, device=device)),
        "torch": str(torch.__version__),
        "python": platform.python_version(),
        "system": platform.system(),
    }


def row(cells: Iterable[object]) -> str:
    """One line of a Markdown table; None is a dash."""
    return "| " + " | ".join("–" if cell is None else str(cell) for cell in cells) + " |"


def header(*names: str) -> str:
    """The first two lines of a Markdown table."""
    return row(names) + "\n" + "|---" * len(names) + "|"
