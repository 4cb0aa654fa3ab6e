"""A frame's pictures side by side under their titles, for the video and the contact sheet."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.tracking.overlay import caption, drawn

LARGEST = 2160, 3840  # the video that ordinary players open
SHEET_ROWS = 4
_SCREEN = 1080, 1920
_TITLE_HEIGHT = 16
_WIDE = 800  # pixels: the title of a wider panel is twice as large


@functools.lru_cache(16)
def _title(name: str, width: int, zoom: int = 1) -> Tensor:
    strip = torch.zeros(1, _TITLE_HEIGHT, width, dtype=torch.uint8)
    strip = drawn(strip, functools.partial(caption, corner=(4, 2), text=name, colour="white"))
    return strip.repeat_interleave(zoom, 1).repeat_interleave(zoom, 2)[..., :width]


def resized(pixels: Tensor, size: tuple[int, ...]) -> Tensor:
    """Pixels (C, H, W) at another size."""
    return pixels if pixels.shape[1:] == size else F.interpolate(pixels[None], size, mode="bilinear", antialias=True)[0]


def shrunk(pixels: Tensor, room: tuple[int, int]) -> Tensor:
    """Pixels (C, H, W) in their own proportions, and no larger than the `room`."""
    scale = min(1, room[0] / pixels.shape[1], room[1] / pixels.shape[2])
    return resized(pixels, tuple(max(1, round(scale * side)) for side in pixels.shape[1:]))


def as_bytes(picture: Tensor) -> Tensor:
    """(C, H, W) on the CPU, from (H, W) or (3, H, W) in [0, 1]."""
    return picture.clamp(0, 1).mul(255).round().byte().cpu().view(-1, *picture.shape[-2:])


def grid(panels: dict[str, Tensor]) -> Tensor:
    """Panels (C, H, W) as large as a video has room for, in as few rows as that allows."""
    (channels, height, width), count = next(iter(panels.values())).shape, len(panels)
    zoom = 1 + (width > _WIDE)

    def room(rows: int) -> tuple[int, int]:
        return LARGEST[0] // rows - zoom * _TITLE_HEIGHT, LARGEST[1] // -(-count // rows)

    rows = max(range(1, count + 1), key=lambda rows: min(1, room(rows)[0] / height, room(rows)[1] / width))
    cells = [shrunk(panel, room(rows)) for panel in panels.values()]
    titles = (_title(name, cells[0].shape[-1], zoom).expand(channels, -1, -1) for name in panels)
    cells, columns = [torch.cat(pair, 1) for pair in zip(titles, cells, strict=True)], -(-count // rows)
    strips = [torch.cat(cells[first : first + columns], 2) for first in range(0, count, columns)]
    return torch.cat([F.pad(strip, (0, strips[0].shape[2] - strip.shape[2])) for strip in strips], 1)


def sheet_row(panels: dict[str, Tensor], number: int) -> tuple[Tensor, Tensor]:
    """The contact sheet's titles, and a frame's row in it."""
    room = (_SCREEN[0] - _TITLE_HEIGHT) // SHEET_ROWS, _SCREEN[1] // len(panels)
    row = torch.cat([shrunk(panel, room) for panel in panels.values()], 2)
    titles = torch.cat([_title(name, row.shape[2] // len(panels)) for name in panels], 2)
    return titles.expand(len(row), -1, -1), drawn(row, lambda pen: caption(pen, (2, 0), str(number), "white"))


def sheet(titles: Tensor, rows: list[Tensor]) -> Tensor:
    """A few of these rows, from all over the run."""
    chosen = sorted({(2 * i + 1) * len(rows) // (2 * SHEET_ROWS) for i in range(SHEET_ROWS)})
    return shrunk(torch.cat([titles, *(resized(rows[i], rows[-1].shape[1:]) for i in chosen)], 1), _SCREEN)
