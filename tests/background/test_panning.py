"""The mask, the background and the prediction under a camera that pans."""

import warnings

import pytest
import torch
import torch.nn.functional as F

import dtmp_torch as dtmp
from dtmp_torch.camera import poses, registration
from dtmp_torch.training.videos import GeneratedVideo
from tests.background.helpers import CLOTH, ROOM, WARM_UP, H, W, filmed, score, walker
from tests.helpers import rand, randn, stacked, stream_through

FOCAL, WIDE = 140, 640  # in pixels: a lens of 38 degrees, in a panorama of 262
WORLD = torch.cat([GeneratedVideo((2 * H, WIDE // 4), seed).background for seed in range(4)], 1)
WORLD = WORLD + 0.1 * F.avg_pool2d(randn(1, 2 * H, WIDE), 3, 1, 1)[0]
DOWN, ACROSS = torch.meshgrid(torch.arange(H) - (H - 1) / 2, torch.arange(W) - (W - 1) / 2, indexing="ij")


def places(pan, tilt=0.0):
    """Where the pixels of a camera lie on the panorama's cylinder, in pixels from its centre."""
    return FOCAL * (ACROSS / FOCAL).atan() + pan - 250, DOWN * (1 + (ACROSS / FOCAL) ** 2).rsqrt() + tilt


def views(pans, tilts=None):
    pairs = zip(pans, 0 * pans if tilts is None else tilts, strict=True)
    grid = torch.stack([torch.stack(places(*pair), -1) for pair in pairs]) / torch.tensor([WIDE / 2, H])
    return F.grid_sample(WORLD.expand(len(grid), 1, -1, -1), grid, "bicubic", "border", False)[:, 0]


TIME = torch.arange(110.0)
TRUTH = walker(len(TIME), speed=0.55)  # it keeps off the edge at which the scene comes into view
LIGHT = (1 + 0.2 * (TIME / 20).sin())[:, None, None]
EMPTY = views(2.3 * TIME, 10 * (TIME / 30).sin())
VIDEO = filmed(TRUTH, EMPTY) * LIGHT


@pytest.mark.parametrize("jump", [0.7, 9, -36])
def test_the_flow_of_a_jump_is_found_with_its_perspective(jump):
    before, after = views(torch.tensor([100, 100 + jump]))[:, None, None]
    found = registration.register(lambda _: after + 0.004 * randn(H, W), before)
    across = FOCAL * ((ACROSS / FOCAL).atan() + jump / FOCAL).tan()
    inside = across.abs() < W / 2 - 4
    assert (found.fits & found.is_rigid).item()
    assert (found.flow(after.shape)[0, 0] - (across - ACROSS))[inside].abs().mean() < 0.15
    if abs(jump) > 5:
        assert (poses.flow_of(found.pose, after.shape)[0, 0] - (across - ACROSS))[inside].abs().mean() > 0.15


def test_a_shift_is_found_in_noise_of_twice_the_contrast():
    noisy = WORLD[10 : 10 + H, 30 : 30 + W] + 2 * WORLD.std() * randn(H, W)
    pose = registration.register(lambda _: noisy[None, None], WORLD[None, None, :H, :W]).pose
    torch.testing.assert_close(
        poses.flow_of(pose, noisy.shape).mean((0, 2, 3)), torch.tensor([30.0, 10.0]), atol=0.5, rtol=0
    )


@pytest.mark.parametrize("method", ["fast", "best"])
@pytest.mark.slow
def test_a_steady_pan_with_perspective_and_a_change_of_exposure(method):
    results = stream_through(VIDEO, WARM_UP, method=method)[-60:]
    assert score(stacked(results, "mask"), TRUTH[-60:]) > 0.8
    assert dtmp.psnr(stacked(results, "background"), (EMPTY * LIGHT)[-60:]) > 25


def test_the_motion_predicts_the_frame():
    followed, fixed = (stacked(stream_through(VIDEO[:50], WARM_UP, fixed_camera=x), "frames") for x in (False, True))
    assert dtmp.psnr(followed, VIDEO[WARM_UP:50]) > dtmp.psnr(fixed, VIDEO[WARM_UP:50]) + 1.5


def test_a_pan_offline():
    op = dtmp.FrameDCT((H, W), 0.3)
    result = dtmp.separate(op.A(VIDEO[:40]), op)
    assert score(result.mask, TRUTH[:40]) > 0.7
    assert dtmp.psnr(result.background, (EMPTY * LIGHT)[:40]) > 22


@pytest.mark.parametrize("rate", [0.15, 0.2])
@pytest.mark.slow
def test_bursts_from_rest_leave_no_wide_mask(rate):
    """The lower the rate, the more of the old view stays in a frame that is solved as if the camera were still."""
    steps = torch.zeros(70)
    steps[30:33] = steps[48:51] = torch.tensor([20.0, 30, 7])
    masks = stacked(stream_through(filmed(TRUTH[:70], views(steps.cumsum(0))), WARM_UP, rate), "mask")
    assert masks.float().mean((1, 2)).max() < 0.08
    assert score(masks[-10:], TRUTH[60:70]) > 0.85


@pytest.mark.parametrize("method", ["fast", "best"])
@pytest.mark.slow
def test_a_lost_camera_is_warned_of_once_and_found_when_it_rests(method):
    pans = torch.cat([torch.zeros(25), (131 * torch.arange(1.0, 15)) % 480, torch.full((30,), 300)])
    with pytest.warns(UserWarning, match="the camera is lost.*try a slower pan") as caught:
        masks = stacked(stream_through(filmed(TRUTH[:69], views(pans)), WARM_UP, method=method), "mask")
    assert len(caught) == 1
    assert masks[10:19].float().mean() < 0.05
    assert score(masks[-10:], TRUTH[59:69]) > 0.85


@pytest.mark.parametrize("rest", [30, 100, 250, 350])
def test_a_lost_camera_that_rests_keeps_no_view_from_along_its_way(rest):
    pans = torch.cat([torch.zeros(50), (131 * torch.arange(1.0, 8)) % 480, torch.full((4,), rest)])
    subtractor = dtmp.Subtractor()
    with pytest.warns(UserWarning, match="the camera is lost"):
        last = [subtractor.apply(frame) for frame in views(pans)][-1]
    torch.testing.assert_close(subtractor.background(), views(pans[-1:])[0], rtol=0, atol=0.02)
    assert subtractor.status <= dtmp.Status.MOVING
    assert not last.any()


def test_a_large_object_that_crosses_is_not_a_pan():
    video, truth = ROOM.repeat(60, 1, 1), torch.zeros(60, H, W, dtype=torch.bool)
    for t in range(24, 60):
        right = 4 * (t - 23)
        truth[t, :, max(right - 48, 0) : right] = True
        video[t] = (0.6 * CLOTH - 0.1).roll(right, 1).where(truth[t], ROOM)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = stream_through(video + 0.004 * randn(*video.shape), WARM_UP)
    assert score(stacked(results, "mask"), truth[WARM_UP:]) > 0.9
    assert (results[-1].background - ROOM).abs().mean() < 0.015


def test_in_a_batch_a_still_camera_is_left_alone_by_one_that_pans():
    tint = 0.8 + 0.4 * rand(3, 1, 1)
    videos = torch.stack([VIDEO[:16], filmed(TRUTH[:16])])[:, :, None] * tint
    op, method = dtmp.FrameDCT((3, H, W), 0.2), dtmp.methods.Fast(tolerance=0, frame_tolerance=0, iterations=6)

    def last(y):
        stream = dtmp.OnlineSeparator(op, method)
        stream.warm_up(y[..., :4, :, :])
        return [stream.step(row) for row in y[..., 4:, :, :].unbind(-3)][-1]

    both = last(op.A(videos))
    for k, video in enumerate(videos):
        assert (both.probability[k] - last(op.A(video)).probability).abs().mean() < 1e-4


def test_a_stream_that_is_saved_in_a_pan_goes_on_the_same(tmp_path):
    op = dtmp.FrameDCT((H, W), 0.2)
    y, first, second = op.A(VIDEO[:30]), dtmp.OnlineSeparator(op), dtmp.OnlineSeparator(op)
    first.warm_up(y[:16])
    for row in y[16:26]:
        first.step(row)
    first.save(tmp_path / "state.npz")
    second.load(tmp_path / "state.npz")
    for row in y[26:]:
        torch.testing.assert_close(second.step(row).probability, first.step(row).probability, atol=1e-4, rtol=0)


def test_a_still_scene_without_detail_is_never_lost():
    """The objects are bright: a flat, dark one beside a walker is as likely to be a shadow."""
    truth = TRUTH[:50] | (walker(1, 30, 30, top=2) & (TIME[:50, None, None] > 25))
    results = stream_through(torch.where(truth, 0.9, 0.5) + 0.02 * randn(*truth.shape), WARM_UP, 0.5)
    assert score(stacked(results[-15:], "mask"), truth[-15:]) > 0.85


def test_shakes_to_one_side_do_not_add_up_to_a_pan():
    subtractor, ground = dtmp.Subtractor(), WORLD[:H, : W + 2]
    for t in range(100):
        subtractor.apply(ground[:, 2 * (t % 2) :][:, :W])
        assert subtractor.status == dtmp.Status.STILL


@pytest.mark.slow
def test_a_pan_that_turns_back_and_passes_its_start_is_followed_throughout():
    steps = torch.zeros(70)
    steps[26:34], steps[34:50], steps[50:] = 2.0, -2.0, 2.0
    status = stacked(stream_through(views(40 + steps.cumsum(0)), WARM_UP), "status")
    assert (status[32 - WARM_UP :] == dtmp.Status.MOVING).all()


@pytest.mark.slow
def test_a_slow_zoom_out_leaves_no_streaks_at_the_edge():
    zooms = 0.5 * 1.004 ** (torch.arange(130) - 20).clamp(0, 80)
    grid = F.affine_grid(torch.eye(2, 3) * zooms[:, None, None], (130, 1, 2 * H, 2 * W), align_corners=False)
    video = F.grid_sample(WORLD[:H, :W].expand(130, 1, -1, -1), grid, "bicubic", align_corners=False)[:, 0]
    video[:, 0] = 0  # as many cameras have
    subtractor = dtmp.Subtractor()
    assert not torch.stack([subtractor.apply(frame) for frame in video])[-20:].any()


@pytest.mark.slow
def test_a_blurred_frame_of_a_real_pan_leaves_no_lasting_mask(data):
    subtractor, video = dtmp.Subtractor(), dtmp.read_video(data("intermittentPan"), start=310, stop=480)
    masks = torch.stack([subtractor.apply((255 * frame).round().byte()) > 0 for frame in video])
    assert masks[40:].float().mean((1, 2)).median() < 0.0005  # few of these frames show a car
