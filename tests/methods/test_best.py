import math

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.camera import poses, registration
from dtmp_torch.denoisers.lapped import dct_matrix
from dtmp_torch.metrics import Confusion
from dtmp_torch.motion import warp
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import randn, stacked, stream_through

WORLD = GeneratedVideo((96, 160), seed=3).background
METHODS = ["fast", dtmp.methods.Best(iterations=10, frame_iterations=4)]
each_method = pytest.mark.parametrize("method", METHODS, ids=["fast", "best"])


def filmed(offsets):
    """A camera that moves by whole pixels over the world, and a bright object that crosses its view."""
    video = torch.stack([WORLD[16 + dy : 80 + dy, 8 + dx : 88 + dx] for dx, dy in offsets]).clone()
    masks = torch.zeros_like(video, dtype=torch.bool)
    for t in range(len(video)):
        masks[t, 20:40, 2 * t : 2 * t + 14] = True
    return video.masked_fill(masks, 0.95), masks


def test_registration_finds_the_pose_despite_an_object():
    pose = torch.tensor([[[1.03, 0.01, 0.05], [-0.01, 1.03, -0.03], [0, 0, 1]]])
    frame = 0.7 * warp(WORLD[None, None], poses.flow_of(pose, WORLD.shape), "bicubic")
    frame[..., 20:50, 30:60] = 0.9
    found = registration.register(lambda _: frame, WORLD[None, None]).pose
    assert (poses.flow_of(found, WORLD.shape) - poses.flow_of(pose, WORLD.shape)).abs().max() < 0.2


@pytest.mark.parametrize(
    "offsets", [[(t, 0) for t in range(30)], [(t * 7 % 5, t * 5 % 4) for t in range(30)]], ids=["pan", "jitter"]
)
def test_a_moving_camera_is_followed(offsets):
    video, masks = filmed(offsets)
    fast, best = (stream_through(video, 16, method=method) for method in METHODS)
    unfollowed = stream_through(video, 16, fixed_camera=True)
    assert dtmp.psnr(stacked(best), video[16:]) > dtmp.psnr(stacked(unfollowed), video[16:]) + 1.5
    assert dtmp.psnr(stacked(best), video[16:]) > dtmp.psnr(stacked(fast), video[16:]) + 0.5
    assert Confusion.of(stacked(best, "mask"), masks[16:]).scores()["f_measure"] > 0.75


def test_motion_sharpens_a_clip(measured, device):
    video, op, y = measured
    fast, best = (dtmp.psnr(dtmp.separate(y.to(device), op, method).frames.cpu(), video) for method in ("fast", "best"))
    assert best > fast + 1


def test_the_rank_is_chosen_from_the_data(measured):
    def rank(y, op):
        values = torch.linalg.svdvals(
            dtmp.separate(y, op, dtmp.methods.Fast(rank=3, choose_rank=True)).background.flatten(1)
        )
        return int((values > 1e-3 * values[0]).sum())

    _, op, y = measured
    lamp = WORLD[:64, :80] * (1 + 0.4 * randn(24, 1, 1).tanh() * torch.linspace(0, 1, 80).square())
    assert (rank(y, op), rank(op.A(lamp), op)) == (1, 2)


def test_people_who_fill_the_picture_are_no_basis_image():
    wall = 0.5 + 0.3 * WORLD[:64, :80]
    video, op = wall.repeat(48, 1, 1), dtmp.FrameDCT((64, 80), 0.1)
    for t in range(8, 48):
        left = round(20 + 18 * math.sin(t / 7))
        video[t, 10:, left : left + 30] = 0.5 * WORLD[40:94, 100:130]
    assert (dtmp.separate(op.A(video), op, "best").background - wall).abs().mean() < 0.025


@pytest.mark.slow
def test_someone_large_does_not_move_the_camera(data):
    video = dtmp.read_video(data("Board"), stop=130)
    results = stream_through(video, 70, 0.1, method="best")
    assert (results[-1].background - video.quantile(0.9, 0)).abs().mean() < 0.06  # the people are darker
    assert min(result.mask.float().mean() for result in results) > 0.15


@each_method
@pytest.mark.parametrize("after", [0.3 * WORLD[:48, :64], 1 - WORLD[48:, 96:]], ids=["dimmed", "cut"])
@pytest.mark.slow
def test_it_recovers_within_30_frames_of_a_sudden_change(method, after):
    video = torch.stack([WORLD[:48, :64]] * 12 + [after] * 30) + 0.003 * randn(42, 48, 64)
    changed, fresh = stream_through(video, 12, method=method)[-1], stream_through(video[12:], 0, method=method)[-1]
    assert dtmp.psnr(changed.frames, video[-1]) > dtmp.psnr(fresh.frames, video[-1]) - 2
    assert changed.mask.float().mean() < 0.001


@each_method
def test_ripples_and_a_still_scene_stay_out_of_the_mask(method):
    video = WORLD[:48, :64] + 0.01 * randn(36, 48, 64)
    assert stacked(stream_through(video, 30, method=method), "mask").float().mean() < 0.001
    video[:, 24:] += 0.08 * torch.sin(torch.arange(24)[:, None] / 1.5 + torch.arange(36)[:, None, None] * 0.7)
    assert stacked(stream_through(video, 30, method=method), "mask").float().mean() < 0.01


@each_method
def test_a_frozen_background_takes_nothing_in(method):
    video = WORLD[:48, :64].repeat(24, 1, 1)
    video[12:, 10:30, 20:40] = 0.95
    results = stream_through(video, 10, method=method, frozen=True)
    first, last = (result.background / result.background.mean() for result in (results[0], results[-1]))
    assert (first - last).abs().max() < 0.01
    assert results[-1].mask[10:30, 20:40].float().mean() > 0.9


def test_the_threshold_moves_the_mask(measured):
    _, op, y = measured
    loose, strict = (dtmp.separate(y, op, mask_threshold=threshold) for threshold in (0.1, 0.9))
    assert torch.equal(strict.mask, strict.probability > 0.9)
    assert loose.mask.sum() > 1.2 * strict.mask.sum() > 0


def test_the_image_denoiser_in_the_loop_sharpens_smooth_frames(monkeypatch):
    smooth = torch.nn.functional.interpolate(
        filmed([(t, 0) for t in range(12)])[0][None, :, ::3, ::3], (64, 80), mode="bicubic"
    )[0]
    merged = dtmp.psnr(stacked(stream_through(smooth, 8, 0.5, method="best")), smooth[8:])
    monkeypatch.setattr(dtmp.methods.best, "merge", lambda belief, *_: (belief, 0))
    assert merged > dtmp.psnr(stacked(stream_through(smooth, 8, 0.5, method="best")), smooth[8:]) + 1


def test_a_codecs_blocks_gain_little_since_a_camera_has_none():
    video, line = filmed([(t, 0) for t in range(11)])[0], dct_matrix(8, torch.float32, torch.device("cpu"))
    blocks = line @ video.unfold(1, 8, 8).unfold(2, 8, 8) @ line.T
    coded = (line.T @ ((blocks / 0.08).round() * 0.08) @ line).transpose(2, 3).reshape(video.shape)
    on_grid, off_grid = (
        dtmp.psnr(stacked(stream_through(x, 8, 0.5, method="best")), x[8:]) for x in (coded, coded.roll((3, 3), (1, 2)))
    )
    assert on_grid < off_grid + 2.5  # shrinking in those very blocks would gain over 6 dB


@pytest.mark.slow
def test_a_shake_does_not_blur_the_background():
    offsets = [(t * 7 % 5, t * 5 % 4) for t in range(60)]
    video, empty = filmed(offsets)[0], torch.stack([WORLD[16 + dy : 80 + dy, 8 + dx : 88 + dx] for dx, dy in offsets])
    op, blurred = dtmp.FrameDCT((64, 80), 0.3), dtmp.psnr(empty.mean(0).expand_as(empty), empty)
    assert dtmp.psnr(dtmp.separate(op.A(video[:30]), op, METHODS[1]).background, empty[:30]) > blurred + 3
    streamed = stacked(stream_through(video, 16, 0.3, method=METHODS[1]), "background")
    assert dtmp.psnr(streamed[-10:], empty[-10:]) > blurred + 3
