"""The binding to src/frame.cpp."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch.kernels.cpu import patches
from dtmp_torch.kernels.cpu.calling import run
from dtmp_torch.kernels.cpu.operators import Transform


class Solved(NamedTuple):
    """Pictures are (..., 1, H, W). `lead` are the axes before those of what a camera's channels share."""

    frame: Tensor
    denoised: Tensor
    noisy: Tensor
    background: Tensor
    gains: Tensor
    excess: Tensor
    variance: Tensor  # (*lead, 1, 1, 1): of `noisy`
    noise_std: Tensor  # lead
    history: Tensor  # (4 × iterations, *lead, 1): for each, its residual, variance, alpha and step
    ran: Tensor  # (): how many of them ran


def solve(
    transforms: Sequence[Transform],
    mixing: tuple[Tensor, Tensor],
    network: tuple[tuple[Tensor, ...], Tensor, object],
    iterations: int,
    numbers: tuple[float, float, float],
    measured: tuple[Tensor, Tensor, Tensor],
    known: tuple[Tensor, Tensor, Tensor, Tensor, Tensor],
) -> Solved:
    """Solve the next frame of each camera. There is a transform for each channel, and `mixing` goes to RGB and back.

    `numbers` is the rate, the fill and the tolerance. `measured` is y, its floor and its noise. `known` is the previous
    frame, the basis image, the weights of its cells, the prediction and the excess.
    """
    first, channels, lead = transforms[0], len(transforms), measured[0].shape[:-2]
    (height, width), (frames, count) = first.shape, first.patterns.rows.shape
    if frames != 1 or iterations < 1 or (channels != 1 and (channels, lead[-1:]) != (3, (1,))):
        raise ValueError(f"the kernel cannot solve {frames} frames of {channels} channels in {iterations} iterations")
    axes, one = lead if channels == 1 else (*lead[:-1], 3), (*lead, 1, 1, 1)
    picture, bands = (*axes, 1, height, width), (*axes, 1, *patches.excess_shape(height, width))
    cells = (*axes, 1, -(-height // 4), -(-width // 4))
    shapes = (*lead, 1, channels * count), one, one, picture, picture, cells, picture, bands
    inputs = zip((*measured, *known[:2], known[2].expand(cells), known[3], known[4].mT), shapes, strict=True)
    outputs = *[picture] * 4, (*axes, 1, 1), bands, one, tuple(lead), (4 * iterations, *lead, 1), ()
    drawn = [
        (torch.cat(parts) if channels > 1 else parts[0], (channels, shape[1]))
        for parts, (_, shape) in zip(zip(*(x.patterns for x in transforms), strict=True), first.arrays(), strict=True)
    ]
    sizes = lead.numel(), channels, height, width, count, 0 if first.paley is None else len(first.paley)
    operator = first.sylvester, first.matrix(False), first.matrix(True), *((x, (3, 3)) for x in mixing), *drawn
    found = run("solve_frame", *sizes, *operator, *patches.network(*network), iterations, *numbers, *inputs, *outputs)
    found[5] = found[5].mT
    return Solved(*found)
