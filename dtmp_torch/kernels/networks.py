"""The door to src/convolution.cpp."""

from torch import Tensor

from dtmp_torch.kernels.library import fresh, given, run


def convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None, rectify: bool = False, onto: Tensor | None = None
) -> Tensor:
    """A convolution of stride 1 that keeps the picture's size, perhaps followed by a ReLU, and added to `onto`."""
    (count, inputs, height, width), outputs, side = x.shape, len(weight), weight.shape[-1]
    if side not in (1, 3) or outputs % 4:
        raise ValueError(f"the kernel takes 1x1 or 3x3 filters, in fours; got {tuple(weight.shape)}")
    filters = given(weight, (outputs, inputs, side, side)), None if bias is None else given(bias, (outputs,))
    out = fresh((count, outputs, height, width))
    base = None if onto is None else given(onto, out.tensor.shape)
    run(
        "convolution", count, inputs, outputs, height, width, side, int(rectify), *filters, given(x, x.shape), base, out
    )
    return out.tensor


def unshuffle(x: Tensor) -> Tensor:
    count, channels, rows, columns = len(x), x.shape[1], x.shape[2] // 2, x.shape[3] // 2
    out = fresh((count, 4 * channels, rows, columns))
    run("unshuffle", count * channels, rows, columns, given(x, (count, channels, 2 * rows, 2 * columns)), out)
    return out.tensor


def shuffle(x: Tensor) -> Tensor:
    count, channels, rows, columns = len(x), x.shape[1] // 4, x.shape[2], x.shape[3]
    out = fresh((count, channels, 2 * rows, 2 * columns))
    run("shuffle", count * channels, rows, columns, given(x, (count, 4 * channels, rows, columns)), out)
    return out.tensor
