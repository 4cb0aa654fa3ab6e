"""Where Triton's kernels and graphs may run, and the trial that each kernel must pass there first."""

import functools
import importlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dtmp_torch._support import private, tensors
from dtmp_torch._support.errors import FallbackWarning, is_out_of_memory
from dtmp_torch._support.storage import address_of

ARCHITECTURES = 75, 80, 86, 89, 90, 100, 120  # those that the tests compile for
OLDEST_TRITON = 3, 4
MOST_PIXELS = 2**28  # in one picture, so that places within it fit 32 bits
_TOLERANCE = 2e-4  # of an output's largest value. TF32 would miss it
_GPUS = "cuda", "mps", "xpu"
TRIALS: list["Trial"] = []


def triton_version() -> tuple[int, ...]:
    """Its first two numbers, or none if it is not there."""
    try:
        return tuple(map(int, importlib.import_module("triton").__version__.split(".")[:2]))
    except (ImportError, AttributeError):
        return ()


def _unsupported(device: torch.device) -> str | None:
    if device.type != "cuda" or torch.version.hip is not None:
        return "the kernels are for NVIDIA's GPUs"
    if (version := triton_version()) < OLDEST_TRITON:
        found = "Triton {}.{}".format(*version) if version else "no Triton"
        return "the kernels need Triton {}.{}, which comes with torch 2.8, and there is {}".format(
            *OLDEST_TRITON, found
        )
    major, minor = torch.cuda.get_device_capability(device)
    return None if 10 * major + minor in ARCHITECTURES else f"the kernels were not compiled for sm_{major}{minor}"


@functools.cache
def obstacle(device: torch.device) -> str | None:
    """Why Triton is not tried on a GPU, or None if it is. Unless the user chose so, it warns, once for each GPU."""
    wanted = tensors.kernels_wanted()
    if wanted in ("off", "0"):
        return "the kernels are turned off"
    cause = None if wanted == "triton" else _unsupported(device)
    if cause is not None:
        message = f"{device} runs plain torch, which is slower: {cause}. Set {tensors.KERNELS}=off to silence this"
        warnings.warn(message, FallbackWarning, stacklevel=2)
    return cause


def graph_obstacle(device: torch.device) -> str | None:
    """Why nothing is captured on a device, if that is so."""
    capturable = device.type == "cuda" and torch.version.hip is None
    return None if capturable else f"it needs a CUDA device, and y is on {device}"


def _device_for(values: tuple[Any, ...]) -> torch.device | None:
    """That of the tensors among some values, if they are such as the kernels take."""
    found, recording = tensors.leaves(values), torch.is_grad_enabled()
    device = found[0].device
    if device.type not in (("cpu",) if tensors.EMULATES_GPU else _GPUS):
        return None
    if tensors.is_tracing() or private.is_transformed():
        return None
    for x in found:
        if x.dtype is not torch.float32 or (recording and x.requires_grad) or not address_of(x, device):
            return None
    return device if tensors.EMULATES_GPU or obstacle(device) is None else None


def _differs(found: Tensor, expected: Tensor) -> bool:
    found, expected = found.cpu().double(), expected.double()
    return found.shape != expected.shape or not (found - expected).abs().max() <= _TOLERANCE * expected.abs().max()


class Trial:
    """Some kernels, which on each device are compared with their reference before they are used.

    `compare(device)` gives their results there, and those of the reference in float64 on the CPU.
    """

    def __init__(self, name: str, compare: Callable[[torch.device], tuple[Any, Any]]) -> None:
        self.name, self._compare = name, compare
        self.faults: dict[torch.device, str | None] = {}
        self._lock = threading.Lock()
        TRIALS.append(self)

    def serves(self, *values: Any) -> bool:
        """Whether the kernels can stand in for torch on these values, which may be tensors or tuples of them."""
        device = _device_for(values)
        if device is None:
            return False
        if device not in self.faults:
            if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                return False  # a trial waits for the device, which would spoil the caller's capture
            self._try(device)
        return self.faults[device] is None

    def _try(self, device: torch.device) -> None:
        with self._lock, torch.no_grad():
            if device in self.faults:
                return
            try:
                pairs = zip(*map(tensors.leaves, self._compare(device)), strict=True)
                fault = "they differ from the reference" if any(_differs(*pair) for pair in pairs) else None
            except Exception as error:  # no Triton, no C compiler and no headers each have a type of their own
                if is_out_of_memory(error):
                    raise
                fault = f"{type(error).__name__}: {' '.join(str(error).strip().splitlines()[-2:])}"
            self.faults[device] = fault
        if fault is not None:
            message = f"the Triton kernels of {self.name} failed on {device}, so plain torch takes their place: {fault}"
            warnings.warn(message, FallbackWarning, stacklevel=3)
