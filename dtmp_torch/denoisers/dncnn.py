"""DnCNN (Zhang, Zuo, Chen, Meng and Zhang), from the checkpoints that are in use."""

import itertools
import math
import re
import warnings
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.modules import borrowed
from dtmp_torch._support.weights import read_checkpoint
from dtmp_torch.denoisers.rescaled import find_range, fitted, noise_left, noise_range, rescaled
from dtmp_torch.denoisers.unet import convolution

Output = Literal["noise", "image", "residual"]
Layer = dict[str, Tensor]

_OUTPUTS: tuple[Output, ...] = ("noise", "image", "residual")
_KEY = re.compile(r"(?:(?:dncnn|model|conv_list)\.(\d+)|(in_conv)|(out_conv))\.(\w+)")
_KAIR_EPS = 1e-4  # KAIR's batch norm differs from torch's default here
_IRCNN = (1, 2, 3, 4, 3, 2, 1)  # its dilations
_DENOISES = 0.8  # the share of the noise that a network may leave at its best level


def _layers(tensors: dict[str, Tensor]) -> list[Layer]:
    """Group a checkpoint's tensors by layer, in the order in which they run."""
    found: dict[float, Layer] = {}
    for key, tensor in tensors.items():
        match = _KEY.fullmatch(key)
        if match is None:
            raise ValueError(f"{key} is not a layer of dncnn.N, model.N, or in_conv, conv_list.N and out_conv")
        place = -1 if match[2] else float("inf") if match[3] else int(match[1])
        if match[4] != "num_batches_tracked":
            found.setdefault(place, {})[match[4]] = checks.finite(key, tensor.float())
    return [found[place] for place in sorted(found)]


def _build(layers: list[Layer], eps: float) -> tuple[nn.Sequential, int]:
    """The network that these layers make, and its channel count."""
    modules: list[nn.Module] = []
    widths: list[int] = []
    for layer in layers:
        shape = tuple(layer["weight"].shape) if "weight" in layer else ()
        module: nn.Module
        if len(shape) == 4 and shape[2] == shape[3] and shape[2] % 2 and widths[-1:] in ([], [shape[1]]):
            modules += [nn.ReLU(inplace=True)] if modules else []
            module = convolution(shape[1], shape[0], shape[2], bias="bias" in layer)
            widths = [*widths, shape[1], shape[0]]
        elif "running_var" in layer and shape == tuple(widths[-1:]):
            module = nn.BatchNorm2d(shape[0], eps)
        else:
            raise ValueError(f"a layer with {sorted(layer)} and shape {shape} does not follow from the one before")
        module.load_state_dict(layer)
        modules.append(module)
    if len(widths) < 4 or widths[0] != widths[-1]:
        raise ValueError(f"it must have several layers and as many channels out as in; its widths are {widths}")
    return nn.Sequential(*modules), widths[0]


def _convolutions(layers: nn.Sequential) -> list[nn.Conv2d]:
    return [layer for layer in layers if isinstance(layer, nn.Conv2d)]


def _dilate(layers: nn.Sequential, dilations: Sequence[int]) -> None:
    found, dilations = _convolutions(layers), checks.listed(dilations)
    if not isinstance(dilations, Sequence) or len(dilations) not in (1, len(found)):
        raise ValueError(
            f"dilations must have one number, or one for each of {len(found)} convolutions; got {dilations!r}"
        )
    for layer, gap in zip(found, itertools.cycle(dilations)):
        gap = checks.integer("each dilation", gap, 1, 4096)
        reach = gap * (layer.kernel_size[0] // 2)
        layer.dilation, layer.padding = (gap, gap), (reach, reach)


def _likely_dilations(net: "DnCNN", path: PathLike, of_kair: bool) -> Sequence[int]:
    """IRCNN's weights have the names and the shapes of a DnCNN's of seven layers, so only a trial tells them apart."""
    if [layer.kernel_size for layer in _convolutions(net.dncnn)] != [(3, 3)] * len(_IRCNN):
        return [1]
    left = {}
    for dilations in ((1,), _IRCNN):
        _dilate(net.dncnn, dilations)
        left[dilations] = noise_left(net.plain, net.channels)
    if min(left.values()) < _DENOISES:
        return min(left, key=left.__getitem__)
    if of_kair:
        warnings.warn(
            f"{path} is taken for an IRCNN, though it hardly denoises with or without IRCNN's dilations; "
            "give them with dilations= or --denoiser-dilations",
            stacklevel=3,
        )
    return _IRCNN if of_kair else [1]


class DnCNN(nn.Module):
    """A stack of convolutions that works at any noise level. Make one with `from_checkpoint`.

    It is frozen at first, so that inference builds no graph; call `requires_grad_()` to train it. A file from
    `torch.save(net.state_dict(), path)` opens with `from_checkpoint` again.

    Attributes:
        predicts: what the layers give.
        trained: the lowest and highest noise level that it is run at; others are scaled into this range.
    """

    def __init__(
        self, layers: nn.Sequential, channels: int, predicts: Output, sigma: float | Sequence[float] | None
    ) -> None:
        super().__init__()
        if predicts not in _OUTPUTS:
            raise ValueError(f"predicts must be one of {', '.join(_OUTPUTS)}; got {predicts!r}")
        self.dncnn, self.channels, self.predicts = layers, channels, predicts
        self.requires_grad_(False).eval()
        self.trained = find_range(self.plain, channels) if sigma is None else noise_range(sigma)

    @classmethod
    @public
    def from_checkpoint(
        cls,
        path: PathLike,
        *,
        sigma: float | Sequence[float] | None = None,
        predicts: Output | None = None,
        dilations: Sequence[int] | None = None,
    ) -> "DnCNN":
        """Read depth, width, channels and batch norm from a file, with `weights_only=True`.

        Args:
            path: weights named `dncnn.N`, `model.N` (KAIR), or `in_conv`, `conv_list.N` and `out_conv` (deepinv).
            sigma: the noise level that it was trained at, or the lowest and highest, on the [0, 1] scale.
                When None, it is found by trying the network on a generated picture.
            predicts: "noise" (subtracted from the input), "residual" (added to it) or "image". When None, it is
                "residual" for deepinv's layout and "noise" for the others.
            dilations: of each convolution, which a file does not hold. When None they are 1, unless the network has
                IRCNN's seven layers and denoises a generated picture better with IRCNN's. Of KAIR's file of 25
                IRCNNs, the one for `sigma` is read, or for 25 / 255.
        """
        level = 25 if sigma is None else 255 * noise_range(sigma)[1]
        tensors = read_checkpoint(path, math.ceil(level / 2 - 1e-6) - 1)
        own = tensors.pop("_extra_state", None)
        usual: Output = "residual" if "in_conv.weight" in tensors else "noise"
        eps = _KAIR_EPS if "model.0.weight" in tensors else 1e-5
        try:
            if own is not None:
                output, low, high, eps, *gaps = own.tolist()
                dilations = list(map(int, gaps)) or [1] if dilations is None else dilations
                usual, sigma = _OUTPUTS[int(output)], (low, high) if sigma is None else sigma
            layers, channels = _build(_layers(tensors), eps)
        except (ValueError, RuntimeError, IndexError) as error:
            keys = ", ".join(list(tensors)[:8]) + (", ..." if len(tensors) > 8 else "")
            raise ValueError(
                f"{path} has an unknown layout: {' '.join(str(error).split())}. Its keys are {keys}"
            ) from error
        if dilations is None:
            undilated = cls(layers, channels, predicts or usual, 1)
            dilations = _likely_dilations(undilated, path, "model.0.weight" in tensors)
        _dilate(layers, dilations)
        return cls(layers, channels, predicts or usual, sigma)

    def get_extra_state(self) -> Tensor:
        eps = next((layer.eps for layer in self.dncnn if isinstance(layer, nn.BatchNorm2d)), 1e-5)
        gaps = [layer.dilation[0] for layer in _convolutions(self.dncnn)]
        numbers = [_OUTPUTS.index(self.predicts), *self.trained, eps, *gaps]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        output, low, high, _, *gaps = state.tolist()
        _dilate(self.dncnn, list(map(int, gaps)) or [1])
        self.predicts, self.trained = _OUTPUTS[int(output)], (low, high)

    def plain(self, x: Tensor) -> Tensor:
        output = borrowed(self.dncnn, x)(x.contiguous(memory_format=torch.channels_last))
        return output if self.predicts == "image" else x + output if self.predicts == "residual" else x - output

    @public
    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `x` (B, C, H, W), whose noise has standard deviation `sigma`: a float, or one per sample."""

        def network(x: Tensor, level: Tensor) -> Tensor:
            return fitted(lambda x, _: self.plain(x), x, level, self.channels, 1)

        return rescaled(network, x, sigma, self.trained)
