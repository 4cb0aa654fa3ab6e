"""Whatever happens to the light or the feed, the mask finds the object again, and the background heals."""

import functools
import math
import warnings

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo
from tests.background.helpers import CLOTH, OTHER, ROOM, WARM_UP, H, W, filmed, score, walker
from tests.helpers import rand, randn, stacked, stream_through

UPSET = 30
DOWN, ACROSS = torch.meshgrid(torch.linspace(-1, 1, H), torch.linspace(-1, 1, W), indexing="ij")


def offline(video, rate=0.2):
    op = dtmp.FrameDCT(video.shape[-2:], rate)
    return dtmp.separate(op.A(video), op)


TIME = torch.arange(UPSET + 70)[:, None, None] - UPSET
TRUTH = walker(len(TIME))
VIDEO = filmed(TRUTH)
LAMP = 1 + 0.8 * (-((ACROSS + 0.6) ** 2 + DOWN**2) / 0.3).exp()
UPSETS = {
    "black frame": VIDEO * (TIME != 0),
    "white frame": VIDEO.where(TIME != 0, 1),
    "corrupt frames": VIDEO.where((TIME < 0) | (TIME > 2), rand(*VIDEO.shape)),
    "blackout": VIDEO * ((TIME < -8) | (TIME > 10)),
    "frozen feed": VIDEO.where((TIME < -8) | (TIME > 10), VIDEO[UPSET - 8]),
    "fade": VIDEO * (TIME.abs() / 9).clamp_max(1),
    "lamp": (VIDEO * LAMP).clamp_max(1).where(TIME >= 0, VIDEO),
    "cloud": VIDEO * (1 - 0.45 * (4 * (TIME / 25 - 1 - ACROSS)).sigmoid()),
    "exposure step that clips": (1.9 * VIDEO).clamp_max(1).where(TIME >= 0, VIDEO),
    "exposure step that uncovers highlights": (1.9 * VIDEO).clamp_max(1).where(TIME < 0, VIDEO),
    "cut": filmed(TRUTH, OTHER).where(TIME >= 0, VIDEO),
}


@functools.cache
def undisturbed(method):
    return stream_through(VIDEO, WARM_UP, method=method)


@pytest.mark.parametrize(
    ("upset", "method"), [*((upset, "fast") for upset in UPSETS), ("black frame", "best"), ("cut", "best")]
)
@pytest.mark.slow
def test_within_40_frames_of_an_upset_all_is_as_good_as_without_it(upset, method):
    found, clean = stream_through(UPSETS[upset], WARM_UP, method=method)[-30:], undisturbed(method)[-30:]
    assert score(stacked(clean, "mask"), TRUTH[-30:]) > 0.9
    assert score(stacked(found, "mask"), TRUTH[-30:]) > score(stacked(clean, "mask"), TRUTH[-30:]) - 0.05
    assert (found[-1].background - UPSETS[upset][-1])[~TRUTH[-1]].abs().mean() < (0.05 if upset == "cloud" else 0.02)


@pytest.mark.parametrize("upset", ["black frame", "white frame", "corrupt frames"])
def test_a_glitch_leaves_no_trace(upset):
    after = UPSET + 8
    found, clean = stream_through(UPSETS[upset][:after], WARM_UP)[-1], undisturbed("fast")[after - WARM_UP - 1]
    assert (found.background - clean.background).abs().mean() < 0.006
    assert score(found.mask, TRUTH[after - 1]) > 0.85


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_blank_first_frame(level):
    results = stream_through(VIDEO[:60].where(TIME[:60] != -UPSET, level), 0)
    assert score(stacked(results[40:], "mask"), TRUTH[40:60]) > 0.85
    assert (results[-1].background - ROOM).abs().mean() < 0.02
    assert min(map(dtmp.psnr, stacked(results[1:]), VIDEO[1:60])) > 20


def test_after_many_cuts_in_a_row_the_scene_is_not_new_for_ever():
    rooms = torch.stack([(OTHER, CLOTH, ROOM)[t % 3].roll((17 * t, 41 * t), (0, 1)) for t in range(16)])
    rooms = torch.cat([ROOM.expand(24, H, W), rooms, OTHER.expand(30, H, W)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the camera is lost")
        results = stream_through(filmed(TRUTH[:70], rooms), WARM_UP)
    assert score(stacked(results[-10:], "mask"), TRUTH[60:70]) > 0.85


def test_a_crowded_warm_up():
    crowd = (walker(len(TIME), 40, 56, 2, 25) & (TIME < WARM_UP - UPSET)) | TRUTH
    results = stream_through(filmed(crowd), WARM_UP)
    assert score(stacked(results[40:], "mask"), TRUTH[WARM_UP + 40 :]) > 0.88
    assert (results[-1].background - ROOM).abs().mean() < 0.02


def test_a_large_object_is_not_a_new_scene():
    video, truth = ROOM.repeat(62, 1, 1), torch.zeros(62, H, W, dtype=torch.bool)
    for t in range(30, 60):
        edge = min(int(0.6 * W), (t - 29) * 8) + int(3 * math.sin(t))
        truth[t, :, :edge], video[t, :, :edge] = True, (0.5 * CLOTH - 0.05).roll(edge, 1)[:, :edge]
    masks = stacked(stream_through(video + 0.004 * randn(*video.shape), WARM_UP), "mask")
    assert score(masks[10:40], truth[30:60]) > 0.9
    assert masks[-1].float().mean() < 0.02


def test_someone_large_before_a_plain_wall_is_not_a_new_scene():
    """They hide its bright middle, so the frame is more like the wall's opposite than like the wall."""
    wall, time = 0.6 - 0.05 * ACROSS**2 + 0.003 * randn(H, W), torch.arange(70)[:, None, None]
    truth = (ACROSS - ((40 - time) / 12).clamp_min(0)).abs() < 0.5
    results = stream_through(wall.where(~truth, 0.1) + 0.002 * randn(*truth.shape), WARM_UP)
    assert score(results[-1].mask, truth[-1]) > 0.9
    assert (results[-1].background - wall).abs().mean() < 0.02


@pytest.mark.parametrize("rate", [0.1, 0.03])
@pytest.mark.parametrize("clips", [("highway", "canoe"), ("HighwayI", "canoe"), ("HighwayI", "HallAndMonitor")])
def test_a_cut_between_real_scenes_that_are_alike_heals(data, clips, rate):
    """In the 40 frames after each cut, under a twentieth of the picture is an object."""
    first, second = (dtmp.read_video(data(name), stop=55, size=(120, 160)) for name in clips)
    masks = stacked(stream_through(torch.cat([first, second[:40]]), 55, rate), "mask")
    assert masks[10:].float().mean() < 0.08


def test_someone_large_while_the_exposure_rises_is_no_cut(data):
    """Much of the background seems wrong, and he leads the search for the camera astray."""
    video = dtmp.read_video(data("Board"), stop=76)
    op = dtmp.FrameDCT(video.shape[1:], 0.1, seed=2)
    y, stream = op.A(video), dtmp.OnlineSeparator(op, method="best")
    stream.warm_up(y[:60])
    results = [stream.step(row) for row in y[60:]]
    assert stacked(results, "mask").float().mean((1, 2)).min() > 0.15
    assert (results[-1].background - video.quantile(0.9, 0)).abs().mean() < 0.06  # he is darker


def test_a_cut_that_is_masked_whole_heals():
    first, second = (0.5 + 0.3 * DOWN + 0.06 * randn(H, W, seed=seed) for seed in (1, 2))
    masks = stacked(stream_through(filmed(TRUTH[:60], first.where(TIME[:60] < 0, second)), WARM_UP, 0.5), "mask")
    assert score(masks[-10:], TRUTH[50:60]) > 0.85


def test_an_exposure_step_that_clips_offline():
    assert score(offline(UPSETS["exposure step that clips"][:70]).mask, TRUTH[:70]) > 0.85


def test_no_gain_or_offset_matters():
    heat = ROOM.where(~TRUTH[:50], 1.3) + 0.01 * randn(50, H, W)
    assert score(offline((29500 + 800 * heat) / 65535).mask, TRUTH[:50]) > 0.85


def test_an_object_of_three_pixels_a_side():
    truth = walker(50, 3, 3, 1, 21)
    mask = offline(ROOM * ~truth + 0.004 * randn(*truth.shape), rate=1).mask
    assert (mask & truth).flatten(1).any(1).float().mean() > 0.8


@pytest.mark.xfail(strict=True, reason="the shipped weights mask most of this hard shadow")
def test_the_shadow_is_out_and_the_object_in():
    shadow = walker(50, 8, 10, top=55)
    mask = offline(VIDEO[:50] * (1 - 0.4 * shadow)).mask
    assert mask[shadow].float().mean() < 0.2
    assert mask[TRUTH[:50]].float().mean() > 0.9


def test_an_object_in_the_shaded_half():
    video = filmed(TRUTH[:64]) * torch.where(ACROSS > 0, 0.2, 1)
    masks, shaded = stacked(stream_through(video, WARM_UP), "mask"), (..., slice(W // 2, None))
    assert score(masks[shaded], TRUTH[WARM_UP:64][shaded]) > 0.8


def test_colour_shows_what_grey_hides():
    tint = torch.tensor([0.15, 0, -0.15])[:, None, None]
    video = ROOM + TRUTH[:45, None] * tint + 0.004 * randn(45, 3, H, W)
    assert score(stacked(stream_through(video, WARM_UP), "mask"), TRUTH[WARM_UP:45]) > 0.8


def test_a_shaking_camera():
    world, shifts = GeneratedVideo((H + 12, W + 12), 1).background, (rand(60, 2) * 12).long().tolist()
    video = filmed(TRUTH[:60], torch.stack([world[y : y + H, x : x + W] for x, y in shifts]))
    assert score(stacked(stream_through(video, WARM_UP, 0.4), "mask"), TRUTH[WARM_UP:60]) > 0.8
