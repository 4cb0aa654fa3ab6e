"""A frame's pictures side by side under their titles, for the video and the contact sheet."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.pixels import TITLE_HEIGHT, drawn, fitted, resized, title, titled
from dtmp_torch.tracking.overlay import label

LARGEST = 2160, 3840  # the video that ordinary players open
SHEET_ROWS = 4
_SCREEN = 1080, 1920
_WIDE = 800  # pixels: the title of a wider panel is twice as large


def grid(panels: dict[str, Tensor]) -> Tensor:
    """Panels (C, H, W) as large as a video has room for, in as few rows as that allows."""
    (_, height, width), count = next(iter(panels.values())).shape, len(panels)
    zoom = 1 + (width > _WIDE)

    def room(rows: int) -> tuple[int, int]:
        return LARGEST[0] // rows - zoom * TITLE_HEIGHT, LARGEST[1] // -(-count // rows)

    rows = max(range(1, count + 1), key=lambda rows: min(1, room(rows)[0] / height, room(rows)[1] / width))
    cells, columns = [titled(fitted(x, room(rows), 1), name, zoom) for name, x in panels.items()], -(-count // rows)
    strips = [torch.cat(cells[first : first + columns], 2) for first in range(0, count, columns)]
    return torch.cat([F.pad(strip, (0, strips[0].shape[2] - strip.shape[2])) for strip in strips], 1)


def sheet_row(panels: dict[str, Tensor], number: int) -> tuple[Tensor, Tensor]:
    """The contact sheet's titles, and a frame's row in it."""
    room = (_SCREEN[0] - TITLE_HEIGHT) // SHEET_ROWS, _SCREEN[1] // len(panels)
    row = torch.cat([fitted(panel, room, 1) for panel in panels.values()], 2)
    titles = torch.cat([title(name, row.shape[2] // len(panels)) for name in panels], 2)
    return titles.expand(len(row), -1, -1), drawn(row, lambda pen: label(pen, (0, 0), str(number), "white", 11))


def sheet(titles: Tensor, rows: list[Tensor]) -> Tensor:
    """A few of these rows, from all over the run."""
    chosen = sorted({(2 * i + 1) * len(rows) // (2 * SHEET_ROWS) for i in range(SHEET_ROWS)})
    return fitted(torch.cat([titles, *(resized(rows[i], rows[-1].shape[1:]) for i in chosen)], 1), _SCREEN, 1)
