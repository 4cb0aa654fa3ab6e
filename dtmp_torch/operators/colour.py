"""Colour, solved as one luma and two chroma clips.

Nearly all detail is in the luma, and each of the three channels' patterns measures it, so it gets three times
the measurements. Inside a solver the channels are the axis before the frames, and share all their statistics.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dtmp_torch._support.tensors import HOST, can_ask, constant
from dtmp_torch.operators.sensing import Sensing


@constant
def _opponent(dtype: torch.dtype, device: torch.device) -> Tensor:
    """The orthonormal map from RGB: the DCT of three points."""
    k = torch.arange(3, dtype=torch.float64, device=HOST)
    cosines = torch.cos(torch.pi * (k + 0.5) * k[:, None] / 3)
    return (cosines * ((1 + k.clamp_max(1)[:, None]) / 3).sqrt()).to(device, dtype)


def _mixed(matrix: Tensor, x: Tensor) -> Tensor:
    if can_ask(x):
        return (matrix @ x.flatten(-3)).view(x.shape)
    (first, second, third), columns = x.split(1, -4), matrix.T[..., None, None, None]  # without cuBLAS, for a graph
    return (first * columns[0]).addcmul(second, columns[1]).addcmul(third, columns[2]).contiguous()


def to_rgb(x: Tensor) -> Tensor:
    """From a solver's (..., 3, T, H, W) to RGB frames (..., T, 3, H, W)."""
    return _mixed(_opponent(x.dtype, x.device).T, x).transpose(-4, -3)


def from_rgb(x: Tensor) -> Tensor:
    """The inverse of `to_rgb`."""
    return _mixed(_opponent(x.dtype, x.device), x.transpose(-4, -3).contiguous())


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
        rgb = _mixed(_opponent(x.dtype, x.device).T, x).split(1, -4)
        return torch.cat([channel.forward(plane) for channel, plane in zip(self.channels, rgb, strict=True)], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        rgb = [channel.adjoint(part) for channel, part in zip(self.channels, y.chunk(3, -1), strict=True)]
        return _mixed(_opponent(y.dtype, y.device), torch.cat(rgb, -4))
