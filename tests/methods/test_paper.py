import numpy as np
import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D, online
from dtmp_torch.methods import Fast, Paper
from dtmp_torch.priors.windows import Bordered, moved_foregrounds, window_low_rank
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo.denoising import as_matrix, low_rank_variance, make_extrinsic
from dtmp_torch.turbo.messages import Message
from tests.helpers import randn, stacked, stream_through

QUICK = D.SlidingDCT(3.2, stride=4)


def test_the_extrinsic_error_is_uncorrelated_and_has_line_11s_variance():
    clean, noise = (randn(20, 2, seed=1) @ randn(2, 4096, seed=2)).view(20, 64, 64), 0.3 * randn(20, 64, 64)
    noisy = Message(clean + noise, torch.full((1, 1, 1), 0.09))
    mean, alpha = make_extrinsic(as_matrix(D.BestRank(2), noisy), noisy)
    assert ((mean - clean) * noise).mean().abs() < 0.001
    assert low_rank_variance(noisy, alpha, 2, 20).item() == pytest.approx(
        (mean - clean).square().mean().item(), rel=0.05
    )


def test_the_windows_shortcut_is_the_full_decomposition():
    window, noisy = (
        Bordered(randn(10, 8, 9).double()),
        Message(randn(1, 8, 9, seed=1).double(), torch.ones(1, 1, 1).double()),
    )
    quick = window_low_rank(D.BestRank(2), window, noisy)
    full = window_low_rank(lambda x, sigma: D.BestRank(2)(x, sigma), window, noisy)
    torch.testing.assert_close(quick.estimate, full.estimate)


@pytest.mark.parametrize("whole", [False, True])
def test_the_paper_beats_tmp_and_ends_at_its_best(scene, whole, device):
    video, scores = scene[0].to(device), []
    op = dtmp.VideoDCT(video.shape, 0.2) if whole else dtmp.FrameDCT(video.shape[1:], 0.2)
    method = Paper(image_denoiser=QUICK, iterations=30, tolerance=0)
    dtmp.separate(op.A(video), op, method, callback=lambda p: scores.append(dtmp.psnr(p.frames, video)))
    assert scores[-1] > max(scores) - 0.1
    assert scores[-1] > dtmp.psnr(dtmp.separate(op.A(video), op, "tmp").frames, video) + 1.5


def test_the_default_denoiser_is_bm3d(scene):
    video = scene[0][:3, :24, :32]
    op = dtmp.FrameDCT((24, 32), 0.4)
    named = Paper(image_denoiser=D.BM3D(), low_rank_denoiser=D.BestRank(2), sparse_denoiser=D.SureLet(), iterations=4)
    frames = dtmp.separate(op.A(video), op, "paper", iterations=4).frames
    assert torch.equal(frames, dtmp.separate(op.A(video), op, named).frames)
    assert dtmp.psnr(frames, video) > 22


@pytest.mark.parametrize(
    "swap",
    [
        {},
        {"low_rank_denoiser": D.HardSVT(), "sparse_denoiser": D.SoftThreshold(2.5), "image_denoiser": D.Wavelet()},
        {"low_rank_denoiser": lambda x, sigma: x.mean(1, keepdim=True).expand_as(x) * 1.0},
        {"flow": lambda first, second: torch.cat([first, second], 1) * 0},
    ],
    ids=["default", "denoisers", "function", "flow"],
)
def test_a_stream_with_any_parts(scene, swap):
    method = Paper(**({"image_denoiser": QUICK, "warm_up_method": Fast()} | swap))
    assert dtmp.psnr(stacked(stream_through(scene[0], 20, rate=0.3, method=method)), scene[0][20:]) > 30


@pytest.mark.parametrize("method", ["fast", "tmp", "sparcs", Paper(image_denoiser=QUICK)], ids=str)
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_full_rank_and_flat_clips_are_ordinary(method, level):
    op, video = dtmp.FrameDCT((12, 12), 0.5), torch.full((3, 12, 12), level)
    frames = dtmp.separate(op.A(video), op, method, rank=3, noise_std=0.01).frames
    assert (frames - video).square().mean() <= 0.6 * level**2


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_a_broken_denoiser_is_named(measured, method):
    def cropping(x, sigma):
        return x[..., 1:]

    def poisoned(x, sigma):
        return x * torch.nan

    _, op, y = measured
    with pytest.raises(ValueError, match="cropping returned shape"):
        dtmp.separate(y, op, method, image_denoiser=cropping)
    with pytest.raises(FloatingPointError, match="poisoned returned NaN"):
        dtmp.separate(y, op, method, image_denoiser=poisoned)


def test_the_discount_of_the_image_message_pays(measured, monkeypatch):
    video, op = measured[0], dtmp.FrameDCT((64, 80), 0.1)
    found = dtmp.psnr(dtmp.separate(op.A(video), op, Paper(image_denoiser=QUICK)).frames, video)
    monkeypatch.setattr("dtmp_torch.priors.paper._REPEATED", 0.0)
    assert found > dtmp.psnr(dtmp.separate(op.A(video), op, Paper(image_denoiser=QUICK)).frames, video) + 1


def test_a_still_scenes_background_keeps_none_of_a_frames_noise(scene):
    still = scene[0][:1].expand(34, -1, -1)
    results = stream_through(still, 30, rate=0.1, method=Paper(image_denoiser=QUICK, warm_up_method=Fast()))
    warm = dtmp.separate((op := dtmp.FrameDCT((64, 80))).A(still[:30]), op).background
    assert dtmp.psnr(stacked(results, "background"), still[30:]) > dtmp.psnr(warm, still[:30]) - 3


def test_past_foregrounds_are_moved_onto_the_present_one():
    frames = torch.zeros(4, 64, 80)
    for t in range(4):
        frames[t, 20:44, 20 + 2 * t : 44 + 2 * t] = GeneratedVideo((24, 24)).background
    moved = moved_foregrounds(dtmp.motion.LucasKanade(), frames[:3], frames[3:], frames[3:])
    assert dtmp.psnr(moved, frames[3:]) > dtmp.psnr(frames[2], frames[3]) + 12


def test_the_windows_hold_the_last_results(measured):
    _, op, y = measured
    stream = dtmp.OnlineSeparator(op, Paper(image_denoiser=QUICK, warm_up_method=Fast(), backgrounds=3), iterations=2)
    stream.warm_up(y[:8])
    results, held = [stream.step(row) for row in y[8:12]], online.checkpoint(stream)[1].values()
    for field in ("background", "foreground"):
        assert any(np.array_equal(array, stacked(results[1:], field)) for array in held)
