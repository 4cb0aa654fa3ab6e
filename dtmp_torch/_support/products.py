"""Convolutions and small matrix products that keep float32's precision on a GPU, whatever the global settings are."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dtmp_torch._support import private
from dtmp_torch._support.tensors import readable_without_sync


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: tuple[int, ...] = (1, 1),
    padding: tuple[int, ...] = (0, 0),
    dilation: tuple[int, ...] = (1, 1),
    groups: int = 1,
) -> Tensor:
    """`F.conv2d` without TF32, which cuDNN uses by default, and whose ten bits lose the detail of a faint scene."""
    if readable_without_sync(x) or torch.compiler.is_compiling():
        return F.conv2d(x, weight, bias, stride, padding, dilation, groups)
    cudnn = torch.backends.cudnn
    deterministic = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
    flags = cudnn.benchmark, deterministic, cudnn.enabled, False
    return private.convolution(x, weight, bias, stride, padding, dilation, False, (0, 0), groups, *flags)


class Convolution(nn.Conv2d):
    """The same as a layer, padded with zeros."""

    def reset_parameters(self) -> None:
        """To zero. The usual ones would be drawn from the global random state."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, input: Tensor) -> Tensor:
        assert not isinstance(self.padding, str)
        return convolve(input, self.weight, self.bias, self.stride, self.padding, self.dilation, self.groups)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, where two of the three sizes are tiny. On a GPU it does without cuBLAS, which a graph must not hold."""
    return a @ b if readable_without_sync(a) else (a[..., :, :, None] * b[..., None, :, :]).sum(-2)
