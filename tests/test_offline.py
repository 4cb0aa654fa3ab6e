import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.background.masks import SegmenterSettings, segment_clip
from dtmp_torch.metrics import Confusion
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import randn


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("whole", [False, True])
def test_a_scene_is_recovered_and_separated(scene, whole, dtype, device):
    video = scene[0].to(device, dtype)
    op = dtmp.VideoDCT(video.shape, 0.2) if whole else dtmp.FrameDCT(video.shape[1:], 0.2)
    result = dtmp.separate(op.A(video), op)
    for picture in (result.frames, result.background, result.foreground):
        assert (picture.shape, picture.dtype, picture.device) == (video.shape, dtype, video.device)
    assert dtmp.psnr(result.frames, video) > 37
    assert dtmp.psnr(result.background + result.foreground, video) > 33
    assert Confusion.of(result.mask, scene[1]).scores()["f_measure"] > 0.8


@pytest.mark.parametrize("scale", [2.0**-20, 256.0])
def test_scaling_y_scales_the_result(measured, scale):
    _, op, y = measured
    plain, scaled = dtmp.separate(y.double(), op), dtmp.separate(y.double() * scale, op)
    torch.testing.assert_close(scaled.frames / scale, plain.frames)
    assert torch.equal(scaled.mask, plain.mask)


def test_it_repeats_and_leaves_the_global_random_state_alone(measured):
    _, op, y = measured
    state = torch.get_rng_state()
    first, second = (dtmp.separate(y, op, image_denoiser=lambda x, sigma: 0.9 * x) for _ in range(2))
    assert torch.equal(first.frames, second.frames)
    assert torch.equal(state, torch.get_rng_state())


def test_a_higher_rank_takes_a_flickering_lamp_into_the_background():
    room = GeneratedVideo((48, 64)).background
    video = room * (1 + 0.4 * randn(40, 1, 1).tanh() * torch.linspace(0, 1, 64).square())
    op = dtmp.FrameDCT((48, 64), 0.2)
    low, high = (dtmp.psnr(dtmp.separate(op.A(video), op, rank=rank).background, video) for rank in (1, 2))
    assert high > max(low + 10, 40)


def test_someone_who_stands_for_a_while_leaves_no_ghost():
    room = GeneratedVideo((48, 64)).background
    video = room.repeat(30, 1, 1)
    video[:11, 12:36, 20:32] = 0.05
    op = dtmp.FrameDCT((48, 64), 0.2)
    assert (dtmp.separate(op.A(video), op).background - room)[:, 12:36, 20:32].abs().mean() < 0.01


@pytest.mark.parametrize("snr", [20, 30, 40])
def test_estimated_noise_is_as_good_as_the_true_one(measured, snr):
    video, op, y = measured
    std = y.std().item() * 10 ** (-snr / 20)
    noisy = y + std * randn(*y.shape)
    told, guessed = dtmp.separate(noisy, op, noise_std=std), dtmp.separate(noisy, op)
    assert dtmp.psnr(guessed.frames, video) > dtmp.psnr(told.frames, video) - 0.5
    assert guessed.history[-1].noise_std.item() == pytest.approx(std, abs=0.006)


def test_later_frames_are_solved_with_their_own_patterns(measured):
    video, op, y = measured
    assert dtmp.psnr(dtmp.separate(y[8:], op, start=8).frames, video[8:]) > 36


@pytest.mark.parametrize(
    ("change", "settings", "error", "message"),
    [
        (lambda y: y[:, :-1], {}, ValueError, r"\(24, 1023\).*1024"),
        (lambda y: y.index_fill(0, torch.tensor(3), torch.nan), {}, ValueError, r"nan at \(3, 0\)"),
        (lambda y: y / 0, {}, ValueError, "infinite"),
        (lambda y: y.cfloat(), {}, TypeError, "complex64"),
        (lambda y: y.half(), {}, TypeError, "float16"),
        (lambda y: y[:0], {}, ValueError, "empty"),
        (lambda y: y.tolist(), {}, TypeError, "got list"),
        (lambda y: y * 1e25, {}, FloatingPointError, "too large"),
        (torch.clone, {"rank": 25}, ValueError, "rank 25 is above the frame count, 24"),
        (torch.clone, {"method": "quick"}, ValueError, "unknown method 'quick'"),
        (torch.clone, {"iterations": 0}, ValueError, "iterations must be at least 1, got 0"),
        (torch.clone, {"noise_std": -1}, ValueError, "noise_std .* got -1"),
    ],
)
def test_bad_input_is_named(measured, change, settings, error, message):
    _, op, y = measured
    with pytest.raises(error, match=message):
        dtmp.separate(change(y), op, **settings)


def test_a_real_clip(data):
    video = dtmp.read_video(data("HallAndMonitor"), stop=70)
    op = dtmp.FrameDCT(video.shape[1:])
    assert dtmp.psnr(dtmp.separate(op.A(video), op).frames, video) > 35.3


def test_a_given_noise_is_believed(measured):
    video, op, clean = measured
    y = clean + 0.05 * randn(*clean.shape)
    told, denied = (dtmp.separate(y, op, noise_std=std) for std in (0.05, 0))
    assert [result.history[-1].noise_std.item() for result in (told, denied)] == pytest.approx([0.05, 0])
    assert dtmp.psnr(told.frames, video) > dtmp.psnr(denied.frames, video) + 1


def test_the_mask_of_the_first_frames_knows_the_background_from_the_later_ones():
    room = GeneratedVideo((48, 64)).background
    video = room.repeat(60, 1, 1) + 0.004 * randn(60, 48, 64)
    video += torch.linspace(0.25, 0, 60)[:, None, None] * (torch.arange(64) > 40)  # a lamp fades slowly
    assert segment_clip(video, torch.Size(), SegmenterSettings()).logit[:3].gt(0).float().mean() < 0.01
