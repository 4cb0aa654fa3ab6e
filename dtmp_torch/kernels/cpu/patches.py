"""The bindings to src/shrink.cpp and src/sliding_dct.cpp. `lines` is the analysis, the synthesis and the shares."""

import torch
from torch import Tensor

from dtmp_torch.kernels.cpu.calling import Given, broadcast, run

_BANDS = 16
_WEIGHTS = 24 * 97 + 2 * (24 * 10 + 24 * 24) + 49 * 25 + _BANDS

# Frames, and None if each serves the frame of its own number. Otherwise frame t takes the mean of the two that lie
# beside frame t + offset.
Taken = tuple[Tensor, int | None]


def network(lines: tuple[Tensor, ...], weights: Tensor, quiet: object) -> tuple[object, ...]:
    """The prior's transform and weights, and the limits of a quiet tile, or None."""
    return (lines[0], (8, 8)), (lines[1], (8, 8)), (lines[2], (_BANDS,)), (weights, (_WEIGHTS,)), quiet


def excess_shape(height: int, width: int) -> tuple[int, int, int]:
    """Of one frame's excess, as it is stored."""
    return -(-height // 4) + 1, _BANDS, -(-width // 4) + 1


def _taken(taken: Taken | None, clip: torch.Size, each: tuple[int, ...]) -> tuple[Given | None, int, int]:
    if taken is None:
        return None, 0, 0
    x, offset = taken
    held = x.shape[len(clip) - 1]
    if not (held == clip[-1] if offset is None else 0 <= offset <= held - clip[-1]):
        raise ValueError(f"{held} frames cannot serve {clip[-1]} from offset {offset}")
    return (x, (*clip[:-1], held, *each)), held, -1 if offset is None else offset


def shrink(
    lines: tuple[Tensor, ...],
    weights: Tensor,
    noisy: Tensor,
    variance: Tensor,
    gains: Tensor | None,
    basis: Tensor,
    prediction: Taken | None,
    excess: Taken | None,
    quiet: object = None,
) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
    """The frames, their change from the background, their excess, and alpha and `removed` along a last axis.

    Without `gains`, each frame has its own background in `basis`, and no change is given. The excess is stored with
    its columns last, and is fastest when it comes back so.
    """
    clip, (height, width) = noisy.shape[:-2], noisy.shape[-2:]
    rank, cells = 1 if gains is None else gains.shape[-1], excess_shape(height, width)
    if gains is None and any(taken and taken[1] is not None for taken in (prediction, excess)):
        raise ValueError("frames that have a background each cannot take from their neighbours")
    guess, before = _taken(prediction, clip, (height, width)), _taken(excess and (excess[0].mT, excess[1]), clip, cells)
    model: tuple[Given | None, Given]
    if gains is None:
        sizes, model = (clip.numel(), 1), (None, (basis, noisy.shape))
        guess, before = (guess[0], 1, -1), (before[0], 1, -1)
    else:
        sizes = clip[:-1].numel(), clip[-1]
        model = (gains, (*clip, rank)), (basis, (*clip[:-1], rank, height, width))
    inputs = (noisy, noisy.shape), broadcast(variance, (*clip, 1, 1)), *model, *guess, *before
    outputs = noisy.shape, None if gains is None else noisy.shape, (*clip, *cells), (*clip, 1, 2)
    prior = network(lines, weights, quiet)
    frames, *change, new_excess, slopes = run("shrink", *sizes, height, width, rank, *prior, *inputs, *outputs)
    return frames, change[0] if change else None, new_excess.mT, slopes


def sliding_dct(lines: tuple[Tensor, ...], stride: int, x: Tensor, mean: Tensor, level: Tensor) -> list[Tensor]:
    """Pictures (..., H, W), shrunk about their `mean`, and the alpha (...) of each."""
    if stride not in (1, 2, 4):
        raise ValueError(f"stride must be 1, 2 or 4, got {stride!r}")
    shape, each = x.shape, (*x.shape[:-2], 1, 1)
    inputs = *zip(lines, ((8, 8), (8, 8), (64,)), strict=True), (x, shape), (mean, each), broadcast(level, each)
    return run("sliding_dct", shape[:-2].numel(), *shape[-2:], stride, *inputs, shape, shape[:-2])
