"""The pictures and videos that we generate."""

import math

import pytest
import torch

from dtmp_torch.training import pictures
from dtmp_torch.training.videos import GeneratedVideo


@pytest.mark.parametrize("seed", range(6))
def test_a_view_turns_a_disc_into_a_disc_about_the_same_centre(seed):
    axis = torch.arange(96) - 47.5
    disc = (torch.hypot(axis[:, None], axis[8:-8]) < 12).float()
    view = pictures._view(disc[None], torch.Generator().manual_seed(seed)) > 0.5  # noqa: SLF001
    rows, columns = view.nonzero().T.float()
    radius = math.sqrt(len(rows) / math.pi)
    assert radius / len(view) == pytest.approx(12 / 96, rel=0.08)
    assert torch.hypot(rows - (view.shape[0] - 1) / 2, columns - (view.shape[1] - 1) / 2).max() < radius + 2


def test_an_object_fades_out_over_the_pixel_on_either_side_of_its_mask():
    video = GeneratedVideo((64, 80), objects=3, grain=0)
    (frame,), (mask,) = video.clip(1)
    touched, near = frame != video.background.clamp(0, 1), torch.max_pool2d(mask[None].float(), 3, 1, 1)[0] > 0
    assert touched[mask].all()
    assert touched[~mask].any()
    assert not touched[~near].any()
