"""What stands or creeps stays in the mask and out of the background, for as long as the settings say."""

import math

import pytest
import torch
import torch.nn.functional as F

import dtmp_torch as dtmp
from dtmp_torch.background import background_model
from dtmp_torch.io.footage import cdnet
from tests.background.helpers import CLOTH, ROOM, WARM_UP, H, W, filmed, score, walker
from tests.helpers import randn, stacked, stream_through


def visitor(frames, leaves=None):
    """Someone who walks in after the warm-up, stands from 20 frames later, and walks out the same way."""
    time, truth = torch.arange(frames) - WARM_UP, torch.zeros(frames, H, W, dtype=torch.bool)
    rights = 3 * time.minimum((leaves or frames) - WARM_UP + 20 - time).clamp(0, 20)
    for mask, right in zip(truth, rights.tolist(), strict=True):
        mask[22:66, max(right - 20, 0) : right] = mask[10:22, max(right - 15, 0) : max(right - 5, 0)] = True
    return truth


STANDS = WARM_UP + 20


def test_someone_stands_for_1500_frames_while_the_light_drifts_and_leaves_no_trace():
    truth = visitor(STANDS + 1530, leaves=STANDS + 1500)
    light = torch.linspace(1, 0.8, len(truth))[:, None, None]
    results = stream_through(filmed(truth) * light, WARM_UP)
    last = STANDS + 1499
    assert score(results[last - WARM_UP].mask, truth[last]) > 0.93
    assert (results[last - WARM_UP].background - light[last] * ROOM)[truth[last]].abs().mean() < 5 / 255
    assert not results[-1].mask.any()
    assert (results[-1].background - light[-1] * ROOM).abs().mean() < 2 / 255


@pytest.mark.parametrize("frames", [40, 120])
def test_an_object_is_absorbed_when_it_has_stood_for_absorb_frames(frames):
    truth = visitor(STANDS + frames + 12)
    video = filmed(truth)
    results = stream_through(video, WARM_UP, method=dtmp.methods.Fast(absorb_frames=frames))
    assert score(results[STANDS - WARM_UP + frames - 10].mask, truth[-1]) > 0.93
    assert results[-1].mask.float().mean() < 0.002
    assert (results[-1].background - video[-1])[truth[-1]].abs().mean() < 0.02


def test_a_background_that_is_frozen_on_an_empty_room_stays_so_while_the_exposure_drifts():
    truth = visitor(400)
    light = torch.linspace(0.8, 1, len(truth))[:, None, None]
    results = stream_through(filmed(truth) * light, WARM_UP, method=dtmp.methods.Fast(absorb_frames=50), frozen=True)
    assert score(stacked(results, "mask"), truth[WARM_UP:]) > 0.93
    first, last = (result.background / result.background.mean() for result in (results[0], results[-1]))
    torch.testing.assert_close(last, first)
    assert (results[-1].background - ROOM).abs().mean() < 3 / 255


@pytest.mark.parametrize("speed", [0.05, 1])
def test_a_creeping_animal(speed):
    truth = torch.cat([torch.zeros(WARM_UP, H, W, dtype=torch.bool), walker(int(160 + 32 / speed), 10, 16, speed, 45)])
    results = stream_through(torch.where(truth, 0.08, ROOM) + 0.004 * randn(*truth.shape), WARM_UP)
    assert score(stacked(results[10:], "mask"), truth[WARM_UP + 10 :]) > 0.85


def test_the_place_of_a_parked_thing_heals_when_it_leaves():
    truth = visitor(200, leaves=100)
    truth[:STANDS] = truth[STANDS]
    results = stream_through(filmed(truth), WARM_UP)
    assert not stacked(results[-40:], "mask").any()
    assert (results[-1].background - ROOM)[truth[0]].abs().mean() < 0.02


def test_a_camera_that_begins_to_sway_by_less_than_a_pixel():
    truth, time = walker(300), torch.arange(300.0)
    video = filmed(truth)
    shift = torch.stack([(0.9 * time).sin() * 2 / W, (0.6 * time).sin() * 2 / H], 1) * (time > 100)[:, None]
    grid = F.affine_grid(torch.cat([torch.eye(2).expand(300, 2, 2), shift[..., None]], 2), (300, 2, H, W), False)
    swaying, moved = F.grid_sample(torch.stack([video, truth], 1), grid, "bicubic", "border", False).unbind(1)
    calm, windy = (stacked(stream_through(x, WARM_UP)[-100:], "mask") for x in (video, swaying))
    assert score(windy, moved[-100:] > 0.5) > score(calm, truth[-100:]) - 0.05 > 0.85


def test_the_first_background_is_what_recurs_though_it_shows_in_a_third_of_the_frames():
    frames = ROOM.repeat(18, 1, 1)
    for t in range(12):
        frames[t, 16:56, 24:64] = (0.4 * CLOTH).roll((5 * t, 7 * t), (0, 1))[16:56, 24:64]
    model = background_model.initialise((frames + 0.002 * randn(*frames.shape))[None, :, None])
    assert ((model.pictures[:, 0] - model.offset) / model.scale - ROOM)[..., 16:56, 24:64].abs().mean() < 0.01


@pytest.mark.parametrize("method", ["fast", "best"])
def test_the_first_step_does_not_fit_the_light_to_someone_who_stood_through_most_of_the_warm_up(method):
    truth = torch.zeros(41, H, W, dtype=torch.bool)
    for t in range(8, 41):
        left = 28 + int(2 * math.sin(0.4 * t))
        truth[t, 8:, left : left + 36] = True
    (result,) = stream_through(filmed(truth), 40, 0.1, method=method)
    assert (result.background - ROOM)[~truth.any(0)].abs().mean() < 0.01


@pytest.mark.slow
def test_the_office_is_empty_behind_the_man_at_frame_1500(data):
    """With him in it the camera's exposure is an eighth higher, so the empty room is brought to that exposure."""
    video = dtmp.read_video(data("office"), start=450, stop=1500)
    op = dtmp.FrameDCT(video.shape[-2:], 0.1)
    y, stream = op.A(video), dtmp.OnlineSeparator(op)
    stream.warm_up(y[:50])
    for row in y[50:]:
        background = stream.step(row).background
    empty, label = video[:50].mean(0), cdnet.labels_of(data("office")).get(1500)
    gain = (video[-1] / empty)[label == 0].median()
    assert (background - (gain * empty).clamp_max(1))[label == 255].abs().mean() < 10 / 255
