"""The network that tells objects from shadows, ghosts, leaves and light."""

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dtmp_torch._support import private, weights as weight_files
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.products import convolve
from dtmp_torch._support.tensors import constant, readable_without_sync
from dtmp_torch.kernels import constants as K

SHIPPED = Path(__file__).parents[1] / "weights" / "mask_net.npz"
FEATURES = K.MASK_FEATURES
# The channels at each of the four levels on the way down, and of the last hidden layer. The kernel takes fours.
WIDTHS = (16, 32, 40, 48, 12)
# For each feature of weights of version 1, the nearest of today's. Its own last answers have none.
_PLACES_SINCE_1 = 0, 1, 0, 0, 3, 4, 6, 7, 9, 11, 10, 13, None, None, 14, 15


class Layers(NamedTuple):
    """A network's parameters, ready for some tensors."""

    parts: tuple[Tensor, ...]  # each layer's weight and bias, and the weights of the shortcut
    packed: Tensor  # end to end, for the kernel
    widths: tuple[int, ...]

    @staticmethod
    def of(parts: list[Tensor]) -> "Layers":
        return Layers(tuple(parts), torch.cat([part.reshape(-1) for part in parts]), _widths(parts))


def _widths(parts: list[Tensor]) -> tuple[int, ...]:
    return tuple(len(parts[2 * k]) for k in (0, 1, 2, 3, 7))


def _shapes(widths: tuple[int, ...]) -> list[tuple[int, ...]]:
    a, b, c, d, last = widths
    sizes = [(a, FEATURES, 2), (b, a, 3), (c, b, 3), (d, c, 3), (c, d, 3), (b, c, 3), (a, b, 3), (last, a, 3)]
    sizes.append((K.MASK_ANSWERS, last, 1))
    return [*(shape for n, m, side in sizes for shape in ((n, m, side, side), (n,))), (FEATURES,)]


def _from_version_1(parts: list[Tensor]) -> list[Tensor]:
    """It had other features, and five answers."""
    first, *hidden, weight, bias, shortcut = parts
    known = [k for k, place in enumerate(_PLACES_SINCE_1) if place is not None]
    places = torch.tensor([place for place in _PLACES_SINCE_1 if place is not None], device="cpu")
    first = torch.zeros_like(first).index_add(1, places, first[:, known])
    shortcut = torch.zeros_like(shortcut).index_add(0, places, shortcut[known])
    return [first, *hidden, F.pad(weight, (0, 0, 0, 0, 0, 0, 0, 2)), F.pad(bias, (0, 2)), shortcut]


class MaskNet(nn.Module):
    """A U-Net of four levels, whose first has one place for each cell of 2×2 features.

    A shortcut adds each pixel's own features to its answer, two of them with weights that are chosen for each cell.
    That keeps outlines sharp. A file of `weights` brings its own widths.
    """

    def __init__(self, weights: PathLike | None = SHIPPED, widths: tuple[int, ...] = WIDTHS) -> None:
        super().__init__()
        self.parts = nn.ParameterList(
            torch.zeros(shape, dtype=torch.float32, device="cpu") for shape in _shapes(widths)
        )
        if weights is not None:
            with weight_files.opened(weights, "MaskNet") as stored:
                self.restore(*stored)
        self.requires_grad_(False).eval()

    def restore(self, version: int, tensors: Mapping[str, Tensor]) -> None:
        """Take the weights from a file of this version."""
        parts = [tensors[name] for name in self.state_dict()]
        parts = _from_version_1(parts) if version == 1 else parts
        if [part.shape for part in parts] != _shapes(_widths(parts)) or any(width % 4 for width in _widths(parts)):
            raise ValueError(f"its layers do not fit one another: {[tuple(part.shape) for part in parts]}")
        self.parts = nn.ParameterList(parts)

    @torch.no_grad()
    def randomise(self, rng: torch.Generator) -> None:
        """Draw the weights from which training starts."""
        for weight in self.parts[:-1:2]:
            weight.copy_(torch.randn(weight.shape, generator=rng) / weight[0].numel() ** 0.5)
        self.parts[-3][5:] = 0
        self.parts[-2][:5] = -3
        self.parts[-1][[0, 3]] = 0.7  # how unusual the change is, and how far no shadow explains it


def _shortcut(features: Tensor, weights: Tensor) -> Tensor:
    if readable_without_sync(features):
        return (features.permute(0, 2, 3, 1) @ weights)[:, None]
    return convolve(features, weights.view(1, -1, 1, 1))


def network(parts: tuple[Tensor, ...], features: Tensor) -> tuple[Tensor, Tensor]:
    """From features (N, FEATURES, h, w), the log odds that an object differs from the background (N, 1, h, w), and on
    cells that the background is wrong.
    """

    def layer(k: int, x: Tensor) -> Tensor:
        return convolve(x, parts[2 * k], parts[2 * k + 1], padding=(1, 1)).relu_()

    features = features.contiguous(memory_format=torch.channels_last) if readable_without_sync(features) else features
    levels = [convolve(features, parts[0], parts[1], stride=(2, 2)).relu_()]
    for k in (1, 2, 3):
        levels.append(layer(k, F.max_pool2d(levels[-1], 2, ceil_mode=True)))
    x = layer(4, levels.pop())
    for k, level in zip((5, 6, 7), reversed(levels), strict=True):
        x = layer(k, level + F.interpolate(x, scale_factor=2)[..., : level.shape[-2], : level.shape[-1]])
    out = convolve(x, parts[16], parts[17])
    differs = F.pixel_shuffle(out[:, :4], 2) + _shortcut(features, parts[18])
    for weight, k in zip(
        F.interpolate(out[:, 5:], scale_factor=2).split(1, 1), (K.GATED_SIZE, K.GATED_SIGN), strict=True
    ):
        differs = torch.addcmul(differs, weight, features[:, k : k + 1])
    return differs, out[:, 4:5]


@dataclasses.dataclass(frozen=True, repr=False)
class MaskWeights:
    """A network's weights as a value, which settings can hold, compare and copy."""

    data: bytes  # the parts end to end, in float32
    widths: tuple[int, ...]

    @staticmethod
    def of(net: MaskNet) -> "MaskWeights":
        parts = [part.detach().cpu().float() for part in net.parts]
        return MaskWeights(b"".join(part.numpy().tobytes() for part in parts), _widths(parts))

    def __repr__(self) -> str:
        return f"<weights {hashlib.sha256(self.data).hexdigest()[:12]}>"


def read(name: str, given: object) -> MaskWeights:
    """The weights that a setting names."""
    if isinstance(given, MaskWeights):
        return given
    if not isinstance(given, (str, os.PathLike)):
        raise TypeError(f"{name} must be a file from teach_mask or dtmp train --network mask; got {given!r}")
    with private.outside_fake_mode():
        return MaskWeights.of(MaskNet(given))


@functools.cache
def _shipped() -> MaskWeights:
    return read("", SHIPPED)


@constant
def _layers(data: bytes, widths: tuple[int, ...], mirrored: bool, dtype: torch.dtype, device: torch.device) -> Layers:
    data, shapes = data or _shipped().data, _shapes(widths or _shipped().widths)
    flat = torch.from_numpy(np.frombuffer(data, np.float32).copy()).to(device, dtype)
    parts = [x.view(shape) for x, shape in zip(flat.split(list(map(math.prod, shapes))), shapes, strict=True)]
    if mirrored:
        parts = [part.flip(-1) if part.ndim == 4 else part for part in parts]
        for k in (16, 17):  # the last layer gives each cell's pixels, row by row
            parts[k] = torch.cat([parts[k][:4].unflatten(0, (2, 2)).flip(1).flatten(0, 1), parts[k][4:]])
    return Layers.of(parts)


def network_of(weights: MaskWeights | None) -> MaskNet:
    """A network with a copy of some weights, or of the shipped ones."""
    net, parts = MaskNet(None), layers(weights, torch.empty(0, dtype=torch.float32, device="cpu")).parts
    net.parts = nn.ParameterList(part.clone() for part in parts)
    return net


def layers(weights: MaskWeights | None, like: Tensor, mirrored: bool = False) -> Layers:
    """Some weights, or the shipped ones. If `mirrored`, they answer as to the mirror image, mirrored back."""
    data, widths = (b"", ()) if weights is None else (weights.data, weights.widths)
    return _layers(data, widths, mirrored, like.dtype, like.device)
