"""The labels and backgrounds of the mask's generated scenes are true to their frames."""

from pathlib import Path

import pytest
import torch

from dtmp_torch._support import archive
from dtmp_torch.background.mask_net import MaskNet
from dtmp_torch.training import segmenter, sprites, trainer
from dtmp_torch.training.actors import SIDE
from dtmp_torch.training.scenes import BATCH, Scenes
from dtmp_torch.training.unrest import WATER
from dtmp_torch.training.videos import GeneratedVideo

PICTURES = [GeneratedVideo((128, 128)).background]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_shadow_darkens_the_ground_and_has_no_label(seed):
    scenes = Scenes(PICTURES, seed, 1)
    shot, empty = (scenes.film(20, torch.Generator().manual_seed(0), torch.full((BATCH, 1, 1, 1), x)) for x in (1, 0))
    assert not empty.cover.any()
    assert shot.cover[shot.shadow > 0.9].max() < 0.1
    assert (shot.frame - empty.frame)[shot.shadow > 0.9].median() < -0.02


@pytest.mark.parametrize("seed", [0, 1])
def test_the_background_of_water_is_its_mean_over_time(seed):
    unrest, grid = Scenes(PICTURES, seed, 1).unrest, sprites.places(SIDE).expand(BATCH, -1, -1, -1)
    pictures, rng = torch.full((150, 2, BATCH, 1, SIDE, SIDE), 0.3), torch.Generator().manual_seed(0)
    for t, (frame, calm) in enumerate(pictures):
        unrest.add(frame, calm, 7.0 * t, grid, rng)
    frames, calm = pictures[:, 0, WATER], pictures[0, 1, WATER]
    assert (frames.mean(0) - calm).abs().mean() < 0.25 * (frames - calm).abs().mean()


def test_streams_of_other_scenes_are_not_resumed(monkeypatch):
    monkeypatch.setattr(segmenter, "stock_pictures", lambda: PICTURES)
    rollouts, path = segmenter.Rollouts(MaskNet(), 0, 4), Path(__file__).parents[1] / "data/training_v2_mask.npz"
    with archive.read(path, trainer.KIND, trainer.MASK_VERSION) as file:
        assert "stream.1.0" in file.names
        rollouts.unpack(file, 2)
        assert torch.equal(rollouts.averaged[0], torch.from_numpy(file.array("mean.0")))
    assert (rollouts.calls, rollouts.streams) == (2, {})
