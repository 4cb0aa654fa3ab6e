"""A plain residual U-Net."""

import functools
import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dtmp_torch import kernels
from dtmp_torch._support.modules import uses_cpu_kernels
from dtmp_torch._support.products import Convolution


@kernels.reference_for(kernels.networks.unshuffle)
def unshuffled(x: Tensor) -> Tensor:
    """Cells of 2×2 pixels as channels."""
    return F.pixel_unshuffle(x, 2)


@kernels.reference_for(kernels.networks.shuffle)
def shuffled(x: Tensor) -> Tensor:
    """The inverse of that."""
    return F.pixel_shuffle(x, 2)


class _Compiled(Convolution):
    """Runs on the CPU kernel where it can. Its stride is 1, or 2 for a 2×2 filter."""

    def forward(self, input: Tensor) -> Tensor:
        if not kernels.serve(input, self.weight, self.bias):
            return super().forward(input)
        if self.stride == (1, 1):
            return kernels.networks.convolution(input, self.weight, self.bias)
        return kernels.networks.convolution(unshuffled(input), self.weight.flatten(1)[..., None, None], self.bias)


def convolution(
    inputs: int, outputs: int, size: int, stride: int = 1, bias: bool = True, kind: type[nn.Conv2d] = Convolution
) -> nn.Conv2d:
    """A convolution that keeps the size, or divides it by the stride."""
    layer = kind(inputs, outputs, size, stride, padding=(size - 1) // 2, bias=bias, device="cpu")
    return layer if kind is _Compiled else layer.to(memory_format=torch.channels_last)


layer_of = functools.partial(convolution, kind=_Compiled)


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = layer_of(width, width, 3), layer_of(width, width, 3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        if kernels.serve(x, self.first.weight, self.first.bias, self.second.weight):
            hidden = kernels.networks.convolution(x, self.first.weight, self.first.bias, rectify=True)
            return kernels.networks.convolution(hidden, self.second.weight, None, onto=x)
        return self.second(self.first(x).relu_()).add_(x)


@uses_cpu_kernels
class UNet(nn.Module):
    """Maps (B, inputs, H, W) to (B, outputs, H, W). Each level below the first halves H and W.

    `outputs` and the widths are multiples of 4.
    """

    def __init__(self, inputs: int, outputs: int, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()

        def stack(level: int) -> nn.Sequential:
            return nn.Sequential(*(Block(widths[level]) for _ in range(blocks[level])))

        self.head, self.tail = layer_of(inputs, widths[0], 3), layer_of(widths[0], outputs, 3)
        self.encoders = nn.ModuleList(map(stack, range(len(widths))))
        self.decoders = nn.ModuleList(map(stack, range(len(widths) - 1)))
        self.downs = nn.ModuleList(layer_of(a, b, 2, 2) for a, b in itertools.pairwise(widths))
        self.ups = nn.ModuleList(layer_of(b, 4 * a, 1) for a, b in itertools.pairwise(widths))

    def randomise(self, rng: torch.Generator) -> None:
        """Draw the weights from which training starts."""
        for name, weight in self.named_parameters():
            if weight.ndim > 1:
                gain = 0.3 if "second" in name or "tail" in name or "ups" in name else 1.0
                weight.data.copy_(torch.randn(weight.shape, generator=rng) * gain / weight[0].numel() ** 0.5)

    def forward(self, x: Tensor) -> Tensor:
        if not kernels.serve(x, self.head.weight):
            x = x.contiguous(memory_format=torch.channels_last)
        levels = [self.encoders[0](self.head(x))]
        for level, down in enumerate(self.downs, 1):
            levels.append(self.encoders[level](down(levels[-1])))
        x = levels.pop()
        for level in reversed(range(len(levels))):
            x = self.decoders[level](levels[level] + shuffled(self.ups[level](x)))
        return self.tail(x)
