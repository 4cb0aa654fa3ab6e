import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.priors import BandNet
from dtmp_torch.training import clips, courses
from tests.helpers import randn, stacked, stream_through

CPU = torch.device("cpu")


def test_fine_tuning_helps_on_later_frames():
    """Fine stripes that flicker over the whole picture, which no generated clip has."""
    stripes = torch.arange(32) % 2 - 0.5
    video = 0.5 + 0.1 * randn(32, 1).cumsum(0) / 6 + 0.05 * stripes * randn(60, 1, 1) + 0.01 * randn(60, 32, 32)
    net, op = BandNet(), dtmp.FrameDCT((32, 32), 0.1, seed=99)

    @torch.no_grad()
    def later():
        offline = dtmp.psnr(dtmp.separate(op.A(video[30:]), op, prior=net).frames, video[30:])
        return torch.tensor([offline, dtmp.psnr(stacked(stream_through(video, 30, 0.1, prior=net)), video[30:])])

    before, course = later(), courses.Course(net, courses.on_footage(net, video[:30], 0.1, CPU), 40, 0.03, 0)
    while course.done < course.steps:
        course.step()
    assert (later() > before + 0.1).all()


def test_footage_in_colour_gives_blocks_of_one_channel_with_their_background():
    video = torch.tensor([0.9, 0.5, 0.1])[:, None, None].repeat(9, 1, 20, 70)
    video[4] += 1
    frames, background = clips.filmed(video)(torch.Generator().manual_seed(0))
    assert frames.shape == (8, 9, 20, 64)
    assert {round(float(level), 3) for level in background.mean((1, 2, 3))} == {0.866, 0.566, 0.0}
    with pytest.raises(ValueError, match="at least 4 frames"):
        clips.filmed(video[:3])
