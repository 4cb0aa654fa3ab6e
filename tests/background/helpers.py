"""A generated room, and boxes that walk through it."""

import torch

from dtmp_torch.metrics import Confusion
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import randn

H, W, WARM_UP = 72, 96, 20
ROOM, OTHER, CLOTH = (GeneratedVideo((H, W), seed).background for seed in (1, 2, 3))


def walker(frames, height=20, width=10, speed=1.5, top=35):
    """Where a box is that walks to and fro."""
    left = (torch.arange(frames) * speed).long() % (2 * (W - width))
    left = left.minimum(2 * (W - width) - left)[:, None, None]
    rows, columns = torch.arange(H)[:, None], torch.arange(W)
    return (rows >= top) & (rows < top + height) & (columns >= left) & (columns < left + width)


def filmed(truth, room=ROOM):
    return torch.where(truth, 0.05 + 0.2 * CLOTH, room) + 0.004 * randn(*truth.shape)


def score(mask, truth):
    return Confusion.of(mask, truth).scores()["f_measure"]
