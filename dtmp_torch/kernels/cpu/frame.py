"""The binding to src/frame.cpp."""

from typing import NamedTuple

from torch import Tensor

from dtmp_torch.kernels.cpu import patches
from dtmp_torch.kernels.cpu.calling import run
from dtmp_torch.kernels.cpu.operators import Transform


class Solved(NamedTuple):
    """Pictures are (1, H, W)."""

    frame: Tensor
    denoised: Tensor
    noisy: Tensor
    background: Tensor
    gains: Tensor
    excess: Tensor
    variance: Tensor  # (1, 1, 1): of `noisy`
    noise: Tensor  # (1, 1, 1): the one that was given, or 0 if that is negative
    noise_std: Tensor  # ()
    history: Tensor  # (4 × iterations, 1): for each, its residual, variance, alpha and step
    ran: Tensor  # (): how many of them ran


def solve(
    transform: Transform,
    network: tuple[tuple[Tensor, ...], Tensor, object],
    iterations: int,
    numbers: tuple[float, float, float],
    measured: tuple[Tensor, Tensor, Tensor],
    known: tuple[Tensor, Tensor, Tensor, Tensor, Tensor],
) -> Solved:
    """Solve one grey frame.

    `numbers` is the rate, the fill and the tolerance. `measured` is y, its floor and its noise. `known` is the previous
    frame, the basis image, the weights of its cells, the prediction and the excess.
    """
    (height, width), (frames, count) = transform.shape, transform.patterns.rows.shape
    if frames != 1 or iterations < 1:
        raise ValueError(f"the kernel solves one frame in one or more iterations, got {frames} and {iterations}")
    picture, one, bands = (1, height, width), (1, 1, 1), (1, *patches.excess_shape(height, width))
    shapes = (1, count), one, one, picture, picture, (1, -(-height // 4), -(-width // 4)), picture, bands
    inputs = zip((*measured, *known[:-1], known[-1].mT), shapes, strict=True)
    outputs = picture, picture, picture, picture, (1, 1), bands, one, one, (), (4 * iterations, 1), ()
    order = 0 if transform.paley is None else len(transform.paley)
    operator = count, order, transform.sylvester, transform.matrix(False), transform.matrix(True), *transform.arrays()
    prior = patches.network(*network)
    found = run("solve_frame", height, width, *operator, *prior, iterations, *numbers, *inputs, *outputs)
    found[5] = found[5].mT
    return Solved(*found)
