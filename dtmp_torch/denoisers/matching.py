"""Block matching: for each reference patch, the patches nearby that look most like it."""

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import pieces
from dtmp_torch.denoisers.lapped import PATCH
from dtmp_torch.kernels import constants

# A match is `down * SIDE + across` in a window that starts REACH before the patch.
REACH = constants.MATCH_REACH
SIDE = 2 * REACH
_TILE = 6  # references along each side of a tile; they share their candidates, so one product gives all distances


def references(pixels: int, stride: int, device: torch.device) -> Tensor:
    """Where the reference patches start along one axis. The last lies against the edge."""
    return (torch.arange(-(-(pixels - PATCH) // stride) + 1, device=device) * stride).clamp_max(pixels - PATCH)


def _tiles(pixels: int, stride: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis, each tile's references (tiles, _TILE) and its candidates (tiles, window)."""
    own, positions = references(pixels, stride, device), pixels - PATCH + 1
    own = torch.cat([own, own[-1:].expand(-len(own) % _TILE)]).view(-1, _TILE)
    window = min(positions, (_TILE - 1) * stride + SIDE)
    return own, (own[:, :1] - REACH).clamp(0, positions - window) + torch.arange(window, device=device)


def patches_at(pictures: Tensor, corners: Tensor) -> Tensor:
    """The patches (C, *corners.shape, 64) of `pictures` (C, H, W) whose first pixels have these flat indices."""
    width = pictures.shape[-1]
    runs = pictures.flatten().unfold(0, PATCH, 1)  # every run of 8 pixels, as a view
    planes = torch.arange(len(pictures), device=corners.device)[:, None, None] * pictures[0].numel()
    starts = planes + corners.reshape(-1, 1) + torch.arange(PATCH, device=corners.device) * width
    return runs.index_select(0, starts.flatten()).view(len(pictures), *corners.shape, PATCH**2)


def _match_one(guide: Tensor, stride: int, group: int, likeness: float) -> Tensor:
    (height, width), device = guide.shape, guide.device
    (own_rows, rows), (own_columns, columns) = (_tiles(n, stride, device) for n in (height, width))
    table = guide.unfold(0, PATCH, 1).unfold(1, PATCH, 1).reshape(-1, PATCH**2)
    tiles, count = torch.arange(len(rows) * len(columns), device=device), rows.shape[1] * columns.shape[1]

    def patches(down: Tensor, across: Tensor) -> Tensor:
        places = down[:, :, None] * (width - PATCH + 1) + across[:, None, :]
        return table.index_select(0, places.flatten()).view(len(places), -1, PATCH**2)

    def in_window(own: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
        offsets = candidates[:, None, :] - own[:, :, None] + REACH
        return offsets, torch.zeros_like(offsets, dtype=guide.dtype).masked_fill(offsets // SIDE != 0, torch.inf)

    found = []
    for run in pieces(len(tiles), 10 * count, device):
        r, c = tiles[run] // len(columns), tiles[run] % len(columns)
        own, near = patches(own_rows[r], own_columns[c]), patches(rows[r], columns[c])
        centre = own.mean((1, 2), keepdim=True)  # the distances are differences of products, which this keeps small
        own, near = own - centre, near - centre
        (down, far_down), (across, far_across) = in_window(own_rows[r], rows[r]), in_window(own_columns[c], columns[c])
        distance = torch.baddbmm(near.square().sum(2)[:, None], own, near.mT, alpha=-2)
        grid = distance.view(len(own), _TILE, _TILE, rows.shape[1], -1)
        grid.add_(far_down[:, :, None, :, None]).add_(far_across[:, None, :, None, :])
        down, across = (x[..., 0] for x in torch.broadcast_tensors(down[:, :, None, :1], across[:, None, :, :1]))
        down, across = down.flatten(1)[..., None], across.flatten(1)[..., None]  # of each one's first candidate
        distance.scatter_(2, (REACH - down) * columns.shape[1] + REACH - across, -torch.inf)
        nearest, chosen = distance.topk(min(group, count), largest=False)
        alike = (nearest + own.square().sum(2, keepdim=True) < likeness * PATCH**2).sum(2, keepdim=True).clamp_min(1)
        size = 2 ** (alike.float() + 0.5).log2().long()
        codes = (down + chosen // columns.shape[1]) * SIDE + across + chosen % columns.shape[1]
        found.append(codes.masked_fill(torch.arange(codes.shape[2], device=device) >= size, -1))
    tiled = torch.cat(found).view(len(rows), len(columns), _TILE, _TILE, -1).transpose(1, 2).flatten(2, 3).flatten(0, 1)
    wanted = tiled[: len(references(height, stride, device)), : len(references(width, stride, device))]
    return torch.nn.functional.pad(wanted, (0, group - wanted.shape[2]), value=-1).int()


@kernels.reference_for(kernels.stacks.match)
def match(guide: Tensor, stride: int, group: int, likeness: float) -> Tensor:
    """The matches (B, references down, references across, group) in pictures (B, H, W), the reference itself first.

    They are the nearest whose mean squared distance is under `likeness`. Their count is a power of two, and -1 fills
    the rest.
    """
    return torch.stack([_match_one(picture, stride, group, likeness) for picture in guide.unbind()])
