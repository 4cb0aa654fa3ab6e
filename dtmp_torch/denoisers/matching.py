"""Block matching: for each reference patch, the patches nearby that look most like it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dtmp_torch._support.tensors import pieces
from dtmp_torch.denoisers.lapped import PATCH

_TILE = 6  # references along each side of a tile; they share their candidates, so one product gives all distances
_REACH = 16  # candidates lie up to this many pixels outside the tile


def _tiles(positions: int, stride: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis, each tile's references (tiles, _TILE) and its candidates (tiles, window)."""
    references = -(-(positions - 1) // stride) + 1
    window = min(positions, (_TILE - 1) * stride + 1 + 2 * _REACH)
    own = torch.arange(-(-references // _TILE) * _TILE, device=device).view(-1, _TILE) * stride
    first = (own[:, :1] - _REACH).clamp(0, positions - window)
    return own.clamp_max(positions - 1), first + torch.arange(window, device=device)


def patches_at(pictures: Tensor, corners: Tensor) -> Tensor:
    """The patches (C, *corners.shape, 64) of `pictures` (C, H, W) whose first pixels have these flat indices."""
    width = pictures.shape[-1]
    runs = pictures.flatten().unfold(0, PATCH, 1)  # every run of 8 pixels, as a view
    planes = torch.arange(len(pictures), device=corners.device)[:, None, None] * pictures[0].numel()
    starts = planes + corners.reshape(-1, 1) + torch.arange(PATCH, device=corners.device) * width
    return runs.index_select(0, starts.flatten()).view(len(pictures), *corners.shape, PATCH**2)


def match(guide: Tensor, stride: int, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Match the patches of one picture (H, W), a few tiles at a time.

    Yields the flat indices (references, k) of the first pixels of up to `count` patches, the reference itself first,
    and their mean squared distances from it.
    """
    height, width = guide.shape
    (own_rows, rows), (own_columns, columns) = (_tiles(n - PATCH + 1, stride, guide.device) for n in (height, width))

    def grid(down: Tensor, across: Tensor) -> Tensor:
        return (down[:, None, :, None] * width + across[None, :, None, :]).flatten(2).flatten(0, 1)

    references, candidates = grid(own_rows, own_columns), grid(rows, columns)
    first_row, first_column = rows[:, 0].repeat_interleave(len(columns)), columns[:, 0].repeat(len(rows))
    itself = (references // width - first_row[:, None]) * columns.shape[1] + references % width - first_column[:, None]
    table = guide.unfold(0, PATCH, 1).unfold(1, PATCH, 1).reshape(-1, PATCH**2)
    energy = table.square().sum(1)
    entries = candidates - candidates // width * (PATCH - 1)
    for run in pieces(len(references), candidates.shape[1] * 10, guide.device):
        near = table.index_select(0, entries[run].flatten()).view(-1, candidates.shape[1], PATCH**2)
        own = near.gather(1, itself[run, :, None].expand(-1, -1, PATCH**2))
        distance = torch.baddbmm(energy[entries[run]][:, None, :], own, near.mT, alpha=-2)
        distance.scatter_(2, itself[run, :, None], -torch.inf)
        nearest, chosen = distance.topk(min(count, candidates.shape[1]), largest=False)
        corners = candidates[run, None, :].expand(-1, chosen.shape[1], -1).gather(2, chosen)
        yield corners.flatten(0, 1), ((nearest + own.square().sum(2, keepdim=True)) / PATCH**2).flatten(0, 1)
