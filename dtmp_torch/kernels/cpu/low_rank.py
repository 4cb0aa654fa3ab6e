"""The bindings to src/low_rank.cpp."""

from torch import Tensor

from dtmp_torch.kernels.cpu.calling import broadcast, run


def sweep(
    rule: object, cells: Tensor, weight: Tensor, gains: Tensor, precision: Tensor, variance: Tensor
) -> list[Tensor]:
    """The new weights and gains, and the basis image on cells."""
    *axes, frames, rows, columns = shape = cells.shape
    each = (*axes, frames, 1)
    figures = broadcast(precision, (*each, 1)), broadcast(variance, (*each, 1))
    inputs = (cells, shape), (weight, shape), (gains, each), *figures
    outputs = shape, each, (*axes, 1, rows, columns)
    return run("sweep", shape[:-3].numel(), frames, rows, columns, rule, *inputs, *outputs)


def compose(gains: Tensor, basis: Tensor) -> Tensor:
    (*axes, rank, height, width), frames = basis.shape, gains.shape[-2]
    sizes = (basis.shape[:-3].numel(), frames, rank, height * width)
    inputs = ((gains, (*axes, frames, rank)), (basis, basis.shape))
    return run("compose", *sizes, *inputs, (*axes, frames, height, width))[0]
