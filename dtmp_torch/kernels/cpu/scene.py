"""The bindings to src/segment.cpp and src/scene.cpp."""

import functools
import itertools

import torch
from torch import Tensor

from dtmp_torch.kernels import constants as K
from dtmp_torch.kernels.cpu.calling import Given, run


@functools.cache
def _network(widths: tuple[int, ...]) -> tuple[Given, int]:
    """The widths as the kernel takes them, and how many weights such a network has."""
    if len(widths) != 5 or any(width < 1 or width % 4 for width in widths):
        raise ValueError(f"the kernel takes five widths, in fours; got {widths}")
    a, b, c, d, last = widths
    hidden = sum((9 * inputs + 1) * outputs for inputs, outputs in itertools.pairwise((a, b, c, d, c, b, a, last)))
    count = (4 * K.MASK_FEATURES + 1) * a + hidden + (last + 1) * K.MASK_ANSWERS + K.MASK_FEATURES
    return (torch.tensor(widths, device="cpu"), (5,)), count


def segment(
    state: tuple[Tensor, ...],
    frame: Tensor,
    widths: tuple[int, ...],
    weights: Tensor,
    learning: tuple[float, float, bool],
) -> list[Tensor]:
    """The nine fields of the next `BackgroundModel`, the log odds, and the three maps of the `UpdateRates`."""
    count, channels, height, width = shape = frame.shape
    if channels not in (1, 3) or height % 2 or width % 2:
        raise ValueError(f"the mask takes 1 or 3 channels and even sides, got {tuple(shape)}")
    plane, cells = (count, 1, height, width), (count, 1, height // 2, width // 2)
    shapes = (count, 4, *shape[1:]), shape, plane, cells, cells, cells, cells, (count, 1, 1, 1), (count, channels, 1, 1)
    (sizes, total), inputs = _network(widths), zip((frame, *state), (shape, *shapes), strict=True)
    (adapt, absorb, frozen), outputs = learning, (*shapes, plane, cells, cells, cells)
    return run("segment", *shape, sizes, (weights, (total,)), adapt, absorb, int(frozen), *inputs, *outputs)


def shake(frame: Tensor, scale: Tensor, pictures: Tensor) -> tuple[Tensor, Tensor]:
    count, channels, height, width = shape = frame.shape
    inputs = (frame, shape), (scale, (count, 1, 1, 1)), (pictures, (count, 4, channels, height, width))
    shift, match = run("shake", *shape, *inputs, (count, 2), (count, 1))
    return shift, match


def _sharing(pictures: torch.Size, maps: torch.Size) -> int:
    """How many pictures (..., C, T, H, W) share each of the maps (..., 1, T, rows, columns), or 1 if none do."""
    if pictures[:-2] == maps[:-2]:
        return 1
    if maps[:-2] != (*pictures[:-4], 1, pictures[-3]):
        raise ValueError(f"maps of shape {tuple(maps)} do not fit pictures of shape {tuple(pictures)}")
    return pictures[-4]


def update_background(
    basis: Tensor,
    gains: Tensor,
    grain: Tensor,
    hidden: Tensor,
    frame: Tensor,
    noisy: Tensor,
    variance: Tensor,
    background: Tensor,
    clear: Tensor,
    rate: Tensor,
    settle: Tensor,
) -> tuple[Tensor, ...]:
    *axes, rank, height, width = basis.shape
    picture, lead = torch.Size((*axes, 1, height, width)), rate.shape[:-2]
    known = basis.shape, (*axes, 1, rank), (*axes, 1, 1, 1), picture
    shapes = *known, picture, picture, (*lead, 1, 1), picture, *[(*lead, -(-height // 4), -(-width // 4))] * 3
    inputs = zip(
        (basis, gains, grain, hidden, frame, noisy, variance, background, clear, rate, settle), shapes, strict=True
    )
    sizes = picture[:-2].numel(), _sharing(picture, rate.shape), rank, height, width
    return tuple(run("update_background", *sizes, *inputs, *known[:2], shapes[-1], *known[2:], picture))


def split(logit: Tensor, frames: Tensor, background: Tensor, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    shape, (count, rows, columns) = frames.shape, logit.shape[-3:]
    if 2 * rows < shape[-2] or 2 * columns < shape[-1]:
        raise ValueError(f"cells of shape {tuple(logit.shape)} do not cover frames of shape {tuple(shape)}")
    sizes = logit.shape[:-3].numel(), _sharing(shape, logit.shape), count, rows, columns, *shape[-2:]
    plane = (*logit.shape[:-2], *shape[-2:])
    inputs = (logit, logit.shape), (frames, shape), (background, shape)
    probability, mask, foreground = run("split", *sizes, threshold, *inputs, plane, plane, shape)
    return probability, mask, foreground
