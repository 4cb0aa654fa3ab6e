"""A small denoising network, with weights that ship in the package."""

import functools
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from dtmp_torch._support import private, weights as weight_files
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.modules import borrowed, uses_cpu_kernels
from dtmp_torch._support.tensors import constant
from dtmp_torch.denoisers.rescaled import fitted, rescaled
from dtmp_torch.denoisers.unet import UNet, shuffled, unshuffled

SHIPPED = Path(__file__).parents[1] / "weights" / "small_net.npz"
_LEVEL = 0.05  # every picture is scaled to this noise level, which is how the network is told of sigma


@uses_cpu_kernels
class SmallNet(nn.Module):
    """A three-level U-Net at half resolution, which sees a picture in units of its noise.

    It is frozen at first, so that inference builds no graph; call `requires_grad_()` to train it.

    Args:
        weights: a file from `save` or `dtmp train`. The default is the one in the package; None is untrained.
    """

    @public
    def __init__(self, weights: PathLike | None = SHIPPED) -> None:
        super().__init__()
        self.body = UNet(4, 4, widths=(24, 48, 64), blocks=(1, 1, 2))
        if weights is not None:
            weight_files.load(weights, self, "SmallNet")
        self.requires_grad_(False).eval()

    def noise(self, unit: Tensor) -> Tensor:
        """The noise in pictures (B, 1, H, W) with noise of unit variance, and sizes that 8 divides."""
        centred = (unit - unit.mean((2, 3), keepdim=True)) / 2
        weight = self.body.head.weight
        in_place = (weight.device, weight.dtype) == (unit.device, unit.dtype)  # and no layer of it has a mode
        return shuffled((self.body if in_place else borrowed(self.body, unit))(unshuffled(centred)))

    @public
    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `x` (B, C, H, W), whose noise has standard deviation `sigma`: a float, or one per sample."""

        def network(x: Tensor, level: Tensor) -> Tensor:
            return fitted(uses_cpu_kernels(lambda x, _: x - _LEVEL * self.noise(x / _LEVEL)), x, level, 1, 8)

        return rescaled(network, x, sigma, (_LEVEL, _LEVEL), largest_contrast=2.0)

    def save(self, path: PathLike) -> None:
        """Write the weights to an `.npz` file that `SmallNet(path)` opens."""
        weight_files.save(path, self, "SmallNet")


@functools.cache
def _arrays() -> dict[str, np.ndarray]:
    with private.outside_fake_mode():
        return {name: weight.numpy() for name, weight in SmallNet().state_dict().items()}


@constant
def _placed(dtype: torch.dtype, device: torch.device) -> SmallNet:
    with private.outside_fake_mode():
        net = SmallNet(None)
    net.load_state_dict({name: torch.from_numpy(x).to(device, dtype) for name, x in _arrays().items()}, assign=True)
    return net


@uses_cpu_kernels
def shipped(x: Tensor, sigma: Tensor) -> Tensor:
    """The shipped network, for the methods that use it by default. Its weights go to each device once."""
    return _placed(x.dtype, x.device)(x, sigma)
