"""The stages of the check, the most important first. Each is a process, since a fault can end CUDA for a whole one."""

import collections
import importlib.util
import os
import re
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from dtmp_torch._support import tensors
from dtmp_torch.gpu_check.failures import FAILED
from dtmp_torch.kernels.gpu import choice

ROOT = Path(__file__).parents[2]  # the folder that holds the package


class Stage(NamedTuple):
    """A command that prints a part of the report."""

    title: str
    share: float  # of the time that is left when it begins, it may take this much
    command: Sequence[str]
    obstacle: str | None = None  # why it cannot run here
    essential: bool = False  # whether the check fails if it does not finish
    environment: Mapping[str, str] = {}
    digest: Callable[[str], list[str]] = str.splitlines  # from what it printed to lines of Markdown


def _test_results(printed: str) -> list[str]:
    """pytest's own summary comes at its end, which it may not reach."""
    outcomes = re.findall(r"^(tests/.+?) (PASSED|FAILED|ERROR|SKIPPED)\b", printed, re.MULTILINE)
    counts = collections.Counter(outcome.lower() for _, outcome in outcomes)
    failed = {name: "" for name, outcome in outcomes if outcome in ("FAILED", "ERROR")}
    failed |= dict(re.findall(r"^(?:FAILED|ERROR) (tests/.+?)( - .*)?$", printed, re.MULTILINE))
    summary = ", ".join(f"{count} {outcome}" for outcome, count in counts.items()) or "None ran"
    return [f"{summary}.", *(f"{FAILED}: `{name}`{cause[:300]}" for name, cause in failed.items())]


def _sanitizer_results(printed: str) -> list[str]:
    lines = [line.strip("= ") for line in printed.splitlines() if line.startswith("=========") and line.strip("= ")]
    shown = lines if len(lines) <= 30 else [*lines[:29], lines[-1]]
    return ["```", *shown, "```", *(line for line in printed.splitlines() if line.startswith(FAILED))]


def _tests(device: torch.device) -> Stage:
    obstacle = None if importlib.util.find_spec("pytest") else "pytest is not installed"
    if not (ROOT / "tests" / "kernels" / "test_triton.py").is_file():
        obstacle = "they come with the source, and not with an installed package"
    chosen = "on_cuda" if device.type == "cuda" else "on_cpu and not slow"
    options = "-v", "--tb=no", "-rfE", "--color=no", "-p", "no:cacheprovider", "-m", chosen
    command = sys.executable, "-m", "pytest", "--continue-on-collection-errors", *options, "tests"
    return Stage("Tests", 0.6, command, obstacle, environment={"COLUMNS": "400"}, digest=_test_results)


def stages(device: torch.device) -> list[Stage]:
    """Those for a GPU, or for a rehearsal on the CPU."""

    def own(name: str) -> list[str]:
        return [sys.executable, "-m", "dtmp_torch.gpu_check", name, str(device)]

    def sanitizer(tool: str, share: float) -> Stage:
        toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
        program = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
        command = [str(program), "--tool", tool, "--error-exitcode", "1", *own("trials")]
        obstacle = needs_a_gpu or (None if program else "it is not installed")
        apart = {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}  # or an access past one tensor would land in the next
        return Stage(f"compute-sanitizer: {tool}", share, command, obstacle, False, apart, _sanitizer_results)

    needs_a_gpu = None if device.type == "cuda" else "it needs a GPU"
    interprets = device.type == "cpu" and choice.triton_version() >= choice.OLDEST_TRITON
    interpreter = {tensors.KERNELS: "triton", "TRITON_INTERPRET": "1"} if interprets else {}
    return [
        Stage("What runs on Triton", 0.7, own("trials"), None, True, interpreter),
        Stage("Agreement with the CPU, eager", 0.7, own("eager"), None, True, interpreter),
        Stage("Agreement with the CPU, captured", 0.7, own("captured"), needs_a_gpu, True),
        Stage("Speed", 0.45, own("speeds")),
        Stage("Other uses", 0.5, own("other_uses")),
        _tests(device),
        Stage("One step, by kernel", 0.5, own("profile")),
        sanitizer("racecheck", 0.6),
        sanitizer("memcheck", 1.0),
    ]
