"""The weights of the learned prior."""

import functools
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import nn

from dtmp_torch._support import private, weights as weight_files
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.tensors import constant
from dtmp_torch.priors.shrinkage import Gains, Weights

SHIPPED = Path(__file__).parents[1] / "weights" / "band_net.npz"

Part = Literal["frame", "clip"]


class BandNet(nn.Module):
    """The prior of `"fast"` and `"best"`: it sets the gain of each band of each patch, and gives alpha.

    It holds two networks of one shape. `frame` serves streams, where a frame is predicted from the one before it,
    and `clip` serves offline solves, where it is predicted from both sides. They are frozen at first, so that
    inference builds no graph; call `requires_grad_()` to train them.

    Args:
        weights: a file from `save` or `dtmp train --network prior`. The default is the one in the package; None is
            untrained.
    """

    def __init__(self, weights: PathLike | None = SHIPPED) -> None:
        super().__init__()
        self.frame, self.clip = Gains(), Gains()
        if weights is not None:
            weight_files.load(weights, self, "BandNet")
        self.requires_grad_(False).eval()

    def part(self, name: Part) -> Gains:
        """One of the two networks."""
        return getattr(self, name)

    def save(self, path: PathLike) -> None:
        """Write the weights to an `.npz` file that `BandNet(path)` opens."""
        weight_files.save(path, self, "BandNet")


@functools.cache
def _arrays(part: Part) -> list[np.ndarray]:
    with private.outside_fake_mode():
        return [weight.numpy() for weight in BandNet().part(part).parameters()]


@constant
def shipped(part: Part, dtype: torch.dtype, device: torch.device) -> Weights:
    """The shipped weights of one network."""
    return Weights.of([torch.from_numpy(array).to(device, dtype) for array in _arrays(part)])
