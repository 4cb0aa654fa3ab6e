"""Clips that have lost whole frames. The rest are solved, and the gaps are filled from either side."""

import warnings

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch.operators.binding import Bindable
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.pipeline.trust import FitWarning
from dtmp_torch.results import Result

FEWEST_READINGS = 0.1  # a frame with less than this share of its readings counts as dropped


def drop_empty_frames(
    y: Tensor, op: Bindable, lost: Tensor | None
) -> tuple[Tensor, Bindable, Tensor | None, list[int] | None]:
    """The same arguments without the dropped frames, and the places of the others if there were any."""
    if not (
        isinstance(op, Framewise) and isinstance(lost, Tensor) and (lost.dtype, lost.shape) == (torch.bool, y.shape)
    ):
        return y, op, lost, None
    op.check_clip(y)
    axis = -len(op.shape)
    shares = (~lost).movedim(axis, 0).flatten(1).float().mean(1)
    kept = (shares >= FEWEST_READINGS).nonzero()[:, 0]
    if len(kept) in (0, len(shares)):
        return y, op, lost, None
    return y.index_select(axis, kept.to(y.device)), op.only(kept.tolist()), lost.index_select(axis, kept), kept.tolist()


def fill_gaps(result: Result, kept: list[int], count: int, start: int, threshold: float) -> Result:
    """A result for all `count` frames, from that of the `kept` ones. The others have a fit of 0."""
    dropped = [start + t for t in sorted(set(range(count)) - set(kept))]
    message = f"{checks.frames_named(dropped)}: hardly any readings, so the pictures are from the frames on either side"
    warnings.warn(FitWarning(message, dropped), stacklevel=4)
    device = result.frames.device
    known, time = torch.tensor(kept, device=device), torch.arange(count, device=device)
    after = torch.searchsorted(known, time).clamp_max(len(kept) - 1)
    before = (after - (known[after] > time).long()).clamp_min(0)
    share = ((time - known[before]) / (known[after] - known[before]).clamp_min(1)).clamp(0, 1).to(result.frames.dtype)

    def spread(x: Tensor) -> Tensor:
        axis = result.mask.ndim - 3
        weight = share.view(-1, *[1] * (x.ndim - 1 - axis))
        return x.index_select(axis, before).lerp(x.index_select(axis, after), weight)

    frames, background, foreground = map(spread, (result.frames, result.background, result.foreground))
    probability = spread(result.probability)
    fit = None if result.fit is None else result.fit.index_select(-1, after) * (known[after] == time)
    mask, status = probability > threshold, result.status.index_select(-1, before)
    return Result(frames, background, foreground, mask, result.history, probability, fit, status=status)
