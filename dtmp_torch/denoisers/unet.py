"""A plain residual U-Net."""

import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def convolution(inputs: int, outputs: int, size: int, stride: int = 1, bias: bool = True) -> nn.Conv2d:
    """A convolution with zero weights. The usual constructor would draw from the global random state."""
    layer = nn.utils.skip_init(nn.Conv2d, inputs, outputs, size, stride, padding=(size - 1) // 2, bias=bias)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    assert isinstance(layer, nn.Conv2d)
    return layer.to(memory_format=torch.channels_last)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = convolution(width, width, 3), convolution(width, width, 3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class UNet(nn.Module):
    """Maps (B, inputs, H, W) to (B, outputs, H, W). Each level below the first halves H and W."""

    def __init__(self, inputs: int, outputs: int, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()

        def stack(level: int) -> nn.Sequential:
            return nn.Sequential(*(_Block(widths[level]) for _ in range(blocks[level])))

        self.head, self.tail = convolution(inputs, widths[0], 3), convolution(widths[0], outputs, 3)
        self.encoders = nn.ModuleList(map(stack, range(len(widths))))
        self.decoders = nn.ModuleList(map(stack, range(len(widths) - 1)))
        self.downs = nn.ModuleList(convolution(a, b, 2, 2) for a, b in itertools.pairwise(widths))
        self.ups = nn.ModuleList(convolution(b, 4 * a, 1) for a, b in itertools.pairwise(widths))

    def randomise(self, rng: torch.Generator) -> None:
        """Draw the weights from which training starts."""
        for name, weight in self.named_parameters():
            if weight.ndim > 1:
                gain = 0.3 if "second" in name or "tail" in name or "ups" in name else 1.0
                weight.data.copy_(torch.randn(weight.shape, generator=rng) * gain / weight[0].numel() ** 0.5)

    def forward(self, x: Tensor) -> Tensor:
        levels = [self.encoders[0](self.head(x.contiguous(memory_format=torch.channels_last)))]
        for level, down in enumerate(self.downs, 1):
            levels.append(self.encoders[level](down(levels[-1])))
        x = levels.pop()
        for level in reversed(range(len(levels))):
            x = self.decoders[level](levels[level] + F.pixel_shuffle(self.ups[level](x), 2))
        return self.tail(x)
