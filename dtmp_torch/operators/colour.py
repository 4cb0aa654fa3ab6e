"""Colour, solved as one luma and two chroma clips.

Nearly all detail is in the luma, and each of the three channels' patterns measures it, so it gets three times
the measurements. Inside a solver the channels are the axis before the frames, and share all their statistics.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import HOST, constant, readable_without_sync
from dtmp_torch.operators.sensing import Sensing


@constant
def mixing(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The orthonormal maps to RGB and from it. The second is the DCT of three points."""
    k = torch.arange(3, dtype=torch.float64, device=HOST)
    cosines = torch.cos(torch.pi * (k + 0.5) * k[:, None] / 3)
    opponent = (cosines * ((1 + k.clamp_max(1)[:, None]) / 3).sqrt()).to(device, dtype)
    return opponent.T.contiguous(), opponent


@kernels.reference_for(kernels.loop.mix_channels)
def mix_channels(matrix: Tensor, x: Tensor) -> Tensor:
    """Apply a matrix (3, 3) to the channels of clips (..., 3, T, H, W)."""
    if readable_without_sync(x):
        return (matrix @ x.flatten(-3)).view(x.shape)
    (first, second, third), columns = x.split(1, -4), matrix.T[..., None, None, None]  # without cuBLAS, for a graph
    return (first * columns[0]).addcmul(second, columns[1]).addcmul(third, columns[2]).contiguous()


def to_rgb(x: Tensor) -> Tensor:
    """From a solver's (..., 3, T, H, W) to RGB frames (..., T, 3, H, W)."""
    return mix_channels(mixing(x.dtype, x.device)[0], x).transpose(-4, -3)


def from_rgb(x: Tensor) -> Tensor:
    """The inverse of `to_rgb`."""
    return mix_channels(mixing(x.dtype, x.device)[1], x.transpose(-4, -3).contiguous())


def luma_everywhere(x: Tensor) -> Tensor:
    """A solver's (..., 3, T, H, W) with the luma in every channel, so that all three are given its motion."""
    return x[..., :1, :, :, :].expand_as(x)


def grey(x: Tensor, shared: Tensor) -> Tensor:
    """Average `x` over the colour channels, if there are any: they are the axis along which `shared` has size one."""
    return x if x.shape[:-3] == shared.shape[:-3] else x.mean(-4, keepdim=True)


class ColourSensing(Sensing):
    """Maps (..., 3, T, H, W) to (..., 1, T, 3 m)."""

    colour = True

    def __init__(self, channels: Sequence[Sensing], count: int) -> None:
        super().__init__(channels[0].shape, channels[0].groups, count, channels[0].repeats)
        self.channels, self.fill = channels, channels[0].fill

    def forward(self, x: Tensor) -> Tensor:
        rgb = mix_channels(mixing(x.dtype, x.device)[0], x).split(1, -4)
        return torch.cat([channel.forward(plane) for channel, plane in zip(self.channels, rgb, strict=True)], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        rgb = [channel.adjoint(part) for channel, part in zip(self.channels, y.chunk(3, -1), strict=True)]
        return mix_channels(mixing(y.dtype, y.device)[1], torch.cat(rgb, -4))
