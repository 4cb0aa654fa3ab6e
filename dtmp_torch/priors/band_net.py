"""The weights of the learned prior."""

import functools
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from dtmp_torch._support import private, weights as weight_files
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.tensors import constant
from dtmp_torch.priors.shrinkage import Gains, Weights
from dtmp_torch.turbo import schedule

SHIPPED = Path(__file__).parents[1] / "weights" / "band_net.npz"

Part = Literal["frame", "clip"]


class Annealing(nn.Module):
    """What annealing has learned: a third network, and the two tables of its schedule."""

    def __init__(self) -> None:
        super().__init__()
        self.gains, self.blends = Gains(), nn.Parameter(schedule.untrained())
        self.biases = nn.Parameter(torch.zeros(schedule.SHAPES[1], dtype=torch.float32, device="cpu"))

    def ready(self, like: Tensor) -> tuple[Weights, Tensor]:
        """The network and the tables, side by side, on the device and in the dtype of `like`."""
        return self.gains.weights(like), torch.cat([self.blends, self.biases], 1).to(like)


class BandNet(nn.Module):
    """The prior of `"fast"` and `"best"`: it sets the gain of each band of each patch, and gives alpha.

    It holds three networks of one shape. `frame` serves streams, where a frame is predicted from the one before it,
    and `clip` serves offline solves, where it is predicted from both sides. `annealing`, with its schedule, serves
    operators that do not mix well. They are frozen at first, so that inference builds no graph; call
    `requires_grad_()` to train them.

    Args:
        weights: a file from `save` or `dtmp train --network prior`. The default is the one in the package; None is
            untrained.
    """

    def __init__(self, weights: PathLike | None = SHIPPED) -> None:
        super().__init__()
        self.frame, self.clip, self.annealing = Gains(), Gains(), Annealing()
        if weights is not None:
            with weight_files.opened(weights, "BandNet") as (_, tensors):
                self.load_state_dict(tensors)
        self.requires_grad_(False).eval()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **more: Any) -> None:
        if not any(name.startswith(f"{prefix}annealing.") for name in state_dict):  # version 1 had no such part
            arrays = _arrays().items()
            state_dict.update({prefix + name: torch.tensor(x) for name, x in arrays if name.startswith("annealing.")})
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def part(self, name: Part) -> Gains:
        """One of the two networks of the turbo loop."""
        return getattr(self, name)

    def save(self, path: PathLike) -> None:
        """Write the weights to an `.npz` file that `BandNet(path)` opens."""
        weight_files.save(path, self, "BandNet")


@functools.cache
def _arrays() -> dict[str, np.ndarray]:
    with private.outside_fake_mode():
        return {name: weight.numpy() for name, weight in BandNet().named_parameters()}


def _placed(prefix: str, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    return [torch.from_numpy(x).to(device, dtype) for name, x in _arrays().items() if name.startswith(prefix)]


@constant
def shipped(part: Part, dtype: torch.dtype, device: torch.device) -> Weights:
    """The shipped weights of one network."""
    return Weights.of(_placed(part, dtype, device))


@constant
def shipped_annealing(dtype: torch.dtype, device: torch.device) -> tuple[Weights, Tensor]:
    """`Annealing.ready` of the shipped weights."""
    blends, biases, *gains = _placed("annealing", dtype, device)
    return Weights.of(gains), torch.cat([blends, biases], 1)
