import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.metrics import Confusion
from dtmp_torch.training.videos import GeneratedVideo

PAPER = dtmp.methods.Paper(image_denoiser=dtmp.denoisers.SlidingDCT(stride=4), frame_iterations=3)


@pytest.fixture(scope="module")
def video(scene):
    tint = torch.stack([GeneratedVideo((64, 80), seed=seed).background.mean(0).expand(64, -1) for seed in (1, 2, 3)])
    return scene[0][:, None] * (0.55 + tint)


def test_sharing_between_channels_beats_solving_each_alone(video, scene, device):
    op, video = dtmp.FrameDCT(video.shape[-2:], 0.1), video.to(device)
    y = op.A(video)
    together = dtmp.separate(y, op)

    alone = torch.stack([dtmp.separate(op.A(plane), op).frames for plane in video.unbind(1)], 1)
    assert (y.shape, together.foreground.shape, together.mask.shape) == ((24, 3, 512), video.shape, (24, 64, 80))
    assert dtmp.psnr(together.frames, video) > dtmp.psnr(alone, video) + 1
    assert Confusion.of(together.mask, scene[1]).scores()["f_measure"] > 0.75
    torch.testing.assert_close(op.A(op.A_adjoint(y)), y)


@pytest.mark.parametrize("method", ["fast", "best", PAPER], ids=["fast", "best", "paper"])
def test_a_colour_stream(video, method, tmp_path):
    video = video[:14, :, :32, :40]
    op = dtmp.FrameDCT((32, 40), 0.3)
    y, stream, again = op.A(video), dtmp.OnlineSeparator(op, method), dtmp.OnlineSeparator(op, method)
    stream.warm_up(y[:12])
    stream.step(y[12])
    stream.save(tmp_path / "state.npz")
    again.load(tmp_path / "state.npz")
    result = stream.step(y[13])
    assert (result.background.shape, result.mask.shape) == ((3, 32, 40), (32, 40))
    assert dtmp.psnr(result.frames, video[13]) > 32
    assert torch.equal(again.step(y[13]).frames, result.frames)


def test_the_motion_of_colour_frames_is_that_of_their_luma(scene):
    video = scene[0][:12, None].expand(-1, 3, -1, -1)  # there is nothing else to follow
    op, still = dtmp.FrameDCT((64, 80)), dtmp.methods.Best(flow=lambda a, b: 0 * torch.cat([a, b], 1))
    moved, unmoved = (dtmp.psnr(dtmp.separate(op.A(video), op, method).frames, video) for method in ("best", still))
    assert moved > unmoved + 0.4
