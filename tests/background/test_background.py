"""Where a clip's background may learn, and the upkeep of a stream's."""

import pytest
import torch

from dtmp_torch.background import masks, running
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand


def test_denoising_cleans_the_first_basis_image_at_the_learnt_noise_and_forgets_that_noise():
    grain, hidden = torch.full((1, 1, 1), 0.04), torch.zeros(1, 8, 8)
    known = running.Background(rand(2, 8, 8), torch.ones(1, 2), torch.ones(1, 2, 2), grain, hidden)
    after = running.denoise(known, lambda x, sigma: x * sigma.view(-1, 1, 1, 1))
    torch.testing.assert_close(after.basis, torch.stack([0.2 * known.basis[0], known.basis[1]]))
    assert after.grain.tolist() == [[[0]]]


@pytest.mark.parametrize("shaken", [[2, 5], [0, 1, 2, 3, 5, 6, 7, 8]])
def test_only_frames_at_rest_are_clear_and_none_if_the_camera_mostly_shook(shaken):
    picture = GeneratedVideo((96, 128)).background
    shifts = [(4 * (-1) ** t, 2 * (t % 5) - 4) if t in shaken else (0, 0) for t in range(12)]
    frames = torch.stack([picture[8 + down : 88 + down, 8 + across : 120 + across] for down, across in shifts])
    clear = masks.segment_clip(frames, torch.Size(), masks.SegmenterSettings()).clear.mean((1, 2))
    for t, share in enumerate(clear.tolist()):
        assert share > 0.8 if t not in shaken and len(shaken) < 6 else share == 0
