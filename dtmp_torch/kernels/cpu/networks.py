"""The binding to src/convolution.cpp."""

from torch import Tensor

from dtmp_torch.kernels.cpu.calling import run


def convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None, rectify: bool = False, onto: Tensor | None = None
) -> Tensor:
    """A convolution of stride 1 that keeps the picture's size, perhaps followed by a ReLU, and added to `onto`."""
    (count, inputs, height, width), outputs, side = x.shape, len(weight), weight.shape[-1]
    if side not in (1, 3) or outputs % 4:
        raise ValueError(f"the kernel takes 1x1 or 3x3 filters, in fours; got {tuple(weight.shape)}")
    filters = (weight, (outputs, inputs, side, side)), None if bias is None else (bias, (outputs,))
    sizes, out = (count, inputs, outputs, height, width, side), (count, outputs, height, width)
    arrays = (x, x.shape), None if onto is None else (onto, out)
    return run("convolution", *sizes, int(rectify), *filters, *arrays, out)[0]


def unshuffle(x: Tensor) -> Tensor:
    count, channels, rows, columns = len(x), x.shape[1], x.shape[2] // 2, x.shape[3] // 2
    fine, coarse = (count, channels, 2 * rows, 2 * columns), (count, 4 * channels, rows, columns)
    return run("unshuffle", count * channels, rows, columns, (x, fine), coarse)[0]


def shuffle(x: Tensor) -> Tensor:
    count, channels, rows, columns = len(x), x.shape[1] // 4, x.shape[2], x.shape[3]
    fine, coarse = (count, channels, 2 * rows, 2 * columns), (count, 4 * channels, rows, columns)
    return run("shuffle", count * channels, rows, columns, (x, coarse), fine)[0]
