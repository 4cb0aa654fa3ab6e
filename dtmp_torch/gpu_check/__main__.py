"""One stage, in a process of its own: python -m dtmp_torch.gpu_check STAGE DEVICE."""

import functools
import sys
from collections.abc import Callable

import torch

from dtmp_torch.gpu_check import agreement, speed

STAGES: dict[str, Callable[[torch.device], None]] = {
    "trials": agreement.trials,
    "eager": agreement.streams,
    "captured": functools.partial(agreement.streams, graph=True),
    "speeds": speed.speeds,
    "other_uses": agreement.other_uses,
    "profile": speed.one_step,
}

if __name__ == "__main__":
    with torch.no_grad():
        STAGES[sys.argv[1]](torch.empty(0, device=sys.argv[2]).device)
