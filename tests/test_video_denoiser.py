"""A video denoiser gets the clips that it is promised, and gains as far as it is good."""

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, randn, stacked, stream_through

VIDEO = GeneratedVideo((48, 64), objects=4).clip(42)[0][::3]
CAMERA = dtmp.CodedExposure(rand(4, 48, 64) > 0.5, calibrate=False)


def oracle(x, sigma):
    nearest = torch.cdist(x.flatten(0, 2).flatten(1), VIDEO.flatten(1)).argmin(1)
    return (VIDEO[nearest] + 0.002 * randn(48, 64)).view_as(x)


def scores(method="fast", **denoiser):
    op, settings = dtmp.FrameDCT((48, 64), 0.3), {"tolerance": 0.08, **denoiser}
    streamed = stacked(stream_through(VIDEO[:13], 10, 0.3, method=method, iterations=6, **settings))
    clip = dtmp.separate(op.A(VIDEO[:8]), op, method, **settings).frames
    return torch.tensor([dtmp.psnr(clip, VIDEO[:8]), dtmp.psnr(streamed, VIDEO[10:13])])


def of_a_snapshot(**denoiser):
    return dtmp.psnr(dtmp.separate(CAMERA.A(VIDEO[:4]), CAMERA, **denoiser).frames, VIDEO[:4])


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_good_one_sharpens_a_clip_and_a_stream(method):
    assert (scores(method, video_denoiser=oracle) > scores(method) + 5).all()


def test_a_good_one_sharpens_a_snapshot():
    assert of_a_snapshot(video_denoiser=lambda x, _: VIDEO[None, None, :4]) > of_a_snapshot() + 5


@pytest.mark.parametrize(
    "bad",
    [lambda x, _: x, lambda x, _: 0 * x, lambda x, _: x.flip(-1), lambda x, _: x + 0.1 * torch.rand_like(x)],
    ids=["identity", "black", "mirror", "random"],
)
def test_a_bad_one_costs_next_to_nothing(bad):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert (scores(video_denoiser=bad) > scores() - 0.1).all()
        assert min(of_a_snapshot(video_denoiser=bad), of_a_snapshot(image_denoiser=bad)) > of_a_snapshot() - 0.1


def test_a_stream_shows_it_the_last_frames_in_rgb_and_then_the_noisy_one():
    clips = torch.stack([VIDEO[:8], VIDEO[:8].flip(-1)])[:, :, None] * torch.tensor([1, 0.7, 0.4]).view(3, 1, 1)
    op, seen = dtmp.FrameDCT((3, 48, 64), 0.3), []
    method = dtmp.methods.Fast(video_denoiser=lambda x, sigma: seen.append((x, sigma)) or x, video_frames=4)
    y, stream = op.A(clips), dtmp.OnlineSeparator(op, method)
    solved = torch.cat([stream.warm_up(y[:, :6]).frames, stream.step(y[:, 6]).frames[:, None]], 1)
    assert [each.shape for each in seen[0]] == [(2, 3, 6, 48, 64), (2, 6)]
    seen.clear()
    stream.step(y[:, 7])
    x, sigma = seen[0]
    torch.testing.assert_close(x[:, :, :3].transpose(1, 2), solved[:, 4:])
    torch.testing.assert_close(sigma[:, 3], (x[:, :, 3] - clips[:, 7]).flatten(1).std(1), rtol=0.15, atol=0)
    assert ((sigma[:, :3] > 0) & (sigma[:, :3] < sigma[:, 3:])).all()


@pytest.mark.parametrize("op", [dtmp.FrameDCT((48, 64), 0.3), CAMERA], ids=["frames", "snapshots"])
def test_a_saved_stream_keeps_those_frames_and_one_without_them_can_take_a_denoiser(op, tmp_path):
    seen, y = [], op.A(VIDEO[:12])
    given = {"video_denoiser": lambda x, _: seen.append(x) or x.lerp(x.mean(2, keepdim=True), 0.5)}
    stream, resumed, plain = (dtmp.OnlineSeparator(op, **each) for each in (given, given, {}))
    stream.warm_up(y[:-1])
    stream.save(path := tmp_path / "state.npz")
    resumed.load(path)
    assert torch.equal(stream.step(y[-1]).frames, resumed.step(y[-1]).frames)
    plain.load(path)
    plain.save(path)
    resumed.load(path)
    resumed.step(y[-1])
    torch.testing.assert_close(seen[-1][:, :, 0], seen[-1][:, :, 3], atol=0.02, rtol=0)
