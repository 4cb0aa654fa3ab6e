"""A still camera is not taken to move, one that moves is followed, and `status` says which it is."""

import functools
import warnings

import pytest
import torch
import torch.nn.functional as F

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch import Status
from dtmp_torch._support.pictures import texture
from dtmp_torch.kernels import filters
from dtmp_torch.metrics import Confusion
from tests.background.helpers import CLOTH, OTHER, ROOM, WARM_UP, H, W, filmed, score, walker
from tests.background.test_panning import WORLD, views
from tests.helpers import rand, randn, stacked, stream_through

TRUTH = walker(60)
CALM, ONSET = filmed(TRUTH), 40
WHIP = views((131 * torch.arange(1.0, 21)) % 480)
TROUBLES = {
    "none": (CALM[ONSET:], Status.STILL),
    "off": (0 * CALM[ONSET:], Status.BLANK),
    "covered": (0.3 + 0.004 * randn(20, H, W), Status.BLANK),
    "out of focus": (filters.blur(filters.blur(CALM[ONSET:], 4), 4), Status.BLURRED),
    "whipped": (WHIP, Status.LOST),
}


def offline(video, rate=0.2, **settings):
    op = dtmp.FrameDCT(video.shape[-2:], rate)
    return dtmp.separate(op.A(video), op, **settings)


def subtracted(video, **settings):
    """The masks and the status of each frame."""
    subtractor = dtmp.Subtractor(**settings)
    return map(torch.stack, zip(*((subtractor.apply(frame) > 0, subtractor.status) for frame in video), strict=True))


@pytest.mark.filterwarnings("ignore:the camera is lost")
@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.slow
def test_each_trouble_has_its_status_in_a_stream_a_clip_and_whole_frames(trouble):
    frames, wanted = TROUBLES[trouble]
    video = torch.cat([CALM[:ONSET], frames[:15]])
    results, clip = stream_through(video, WARM_UP), offline(video)
    for status in stacked(results, "status"), clip.status[WARM_UP:], [*subtracted(video)][1][WARM_UP:]:
        assert status.dtype == torch.int64
        assert (status[: ONSET - WARM_UP] == Status.STILL).all()
        assert (status[-5:] == wanted).all()
    if wanted is Status.BLANK:
        assert (results[-1].fit, clip.fit[-1], results[-1].mask.any()) == (0, 0, False)


def test_each_camera_of_a_batch_in_colour_has_its_own_status():
    videos = torch.stack([CALM[:30], CALM[:30] * (torch.arange(30) < 26)[:, None, None]])[:, :, None].repeat(
        1, 1, 3, 1, 1
    )
    op = dtmp.FrameDCT((3, H, W), 0.2)
    y, stream = op.A(videos), dtmp.OnlineSeparator(op)
    assert stream.warm_up(y[:, :20]).status.shape == (2, 20)
    assert [stream.step(row) for row in y[:, 20:].unbind(1)][-1].status.tolist() == [Status.STILL, Status.BLANK]


def test_a_background_is_kept_through_a_cut_and_taken_back():
    """Someone stands there by then, and would be in a background that started again."""
    truth = torch.cat([walker(60), walker(1, top=5).roll(40, -1).expand(12, H, W)])
    rooms = torch.cat([ROOM.expand(30, H, W), OTHER.expand(30, H, W), ROOM.expand(12, H, W)])
    results = stream_through(filmed(truth, rooms), WARM_UP)
    assert Status.CUT in stacked(results[10:13], "status")
    assert score(results[-1].mask, truth[-1]) > 0.85


def test_each_loss_warns_and_the_mask_comes_back_each_time():
    rests = views(torch.tensor([0.0, 300]))
    rooms = torch.cat(
        [rests[:1].expand(25, H, W), WHIP[:10], rests[1:].expand(30, H, W), WHIP, WHIP[-1:].expand(40, H, W)]
    )
    truth = walker(len(rooms))
    with pytest.warns(UserWarning, match="the camera is lost") as caught:
        masks = stacked(stream_through(filmed(truth, rooms), WARM_UP), "mask")
    assert len(caught) == 2
    assert score(masks[-15:], truth[-15:]) > 0.75


def test_an_autofocus_that_hunts_starts_no_track():
    sharp = WORLD[:H, :W]
    soft = filters.blur(filters.blur(sharp, 3), 3)
    video = sharp.lerp(
        soft, torch.cat([torch.zeros(50), torch.linspace(0, torch.pi, 24).sin(), torch.zeros(12)])[:, None, None]
    )
    video = video + 0.004 * randn(*video.shape)
    for masks in stacked(stream_through(video, WARM_UP), "mask"), next(subtracted(video))[WARM_UP:]:
        tracker = dtmp.Tracker()
        tracker.update(masks)
        assert tracker.counts["appeared"] == 0


@functools.cache
def traffic():
    """Three lanes at their own speeds, whose cars cover a third of a road that has next to no detail."""
    lanes, time = [], torch.arange(120)[:, None, None]
    for speed in (2, 3, 4):
        places = torch.arange(W) + speed * (120 - time)
        car, along = places // 52, places % 52 - (rand(20, seed=speed) * 16).long()[places // 52]
        there = ((along >= 0) & (along < 24) & ((torch.arange(24)[:, None] - 12).abs() < 8)).float()
        paint = (0.15 + 0.65 * (rand(20, seed=9 + speed) > 0.5))[car] + CLOTH[:24, along[:, 0] % W].movedim(0, 1) - 0.5
        lanes.append(torch.stack([paint, there]))
    paint, there = torch.cat(lanes, 2)
    return (0.45 + 0.15 * (ROOM - 0.5)).lerp(paint, there).clamp(0, 1), there > 0


@pytest.mark.slow
@pytest.mark.parametrize(("first", "warm_up"), [(0, 16), (0, 48), (0, 50), (5, 30)])
def test_cars_that_a_short_warm_up_left_in_the_background_prove_no_pan(first, warm_up):
    assert Status.MOVING not in stacked(stream_through(traffic()[0][first : first + 60], warm_up, 0.1), "status")


def test_traffic_before_a_still_camera():
    video, truth = traffic()
    results = stream_through(video, 70, 0.1)
    assert Status.MOVING not in stacked(results, "status")
    assert score(stacked(results, "mask"), truth[70:]) > 0.7
    assert score(offline(video[:70], 0.1).mask, truth[:70]) > 0.7
    assert score(next(subtracted(video))[70:], truth[70:]) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "warm_up"), [((slice(90, 210), slice(80, 240)), 70), ((slice(None, None, 2),) * 2, 0)]
)
def test_real_cars_on_a_bare_road_and_with_no_warm_up(data, part, warm_up):
    _, video, labels = common.load_clip(data("HighwayI"), 220)
    masks = stacked(stream_through(video[(..., *part)], warm_up, 0.1)[-150:], "mask")
    assert Confusion.of(masks, labels[(..., *part)][70:]).scores()["f_measure"] > 0.8


@pytest.mark.slow
def test_a_real_slow_pan_into_the_sun(data):
    _, video, labels = common.load_clip(data("continuousPan"), None)
    results = stream_through(video, 50, 0.1)
    masks = stacked(results, "mask")
    assert (stacked(results, "status") == Status.MOVING).float().mean() > 0.9
    assert ((masks & (labels[50:] == 0)).float().mean((1, 2)) > 0.05).sum() <= 10
    assert Confusion.of(masks, labels[50:]).scores()["f_measure"] > 0.4


def test_a_slow_zoom_is_followed_unless_the_camera_is_fixed():
    zooms = 0.995 ** (torch.arange(100.0) - 30).relu()
    grid = F.affine_grid(torch.eye(2, 3) * zooms[:, None, None], (100, 1, H, W), False)
    truth = walker(100)
    video = filmed(
        truth,
        F.grid_sample(
            (0.5 + 0.13 * texture((H, W), torch.Generator().manual_seed(0), 2)).expand(100, 1, H, W),
            grid,
            "bicubic",
            "border",
            False,
        )[:, 0],
    )
    followed, fixed = (stream_through(video, WARM_UP, 0.1, fixed_camera=x) for x in (False, True))
    assert score(stacked(followed, "mask"), truth[WARM_UP:]) > 0.8
    assert (Status.MOVING in stacked(followed, "status"), Status.MOVING in stacked(fixed, "status")) == (True, False)
    assert Status.MOVING not in [*subtracted(video, fixed_camera=True)][1]


@pytest.mark.parametrize(
    ("shade", "rows", "width"), [(0.95, slice(26, 46), 30), (0.1, slice(8, 64), 60), (None, slice(None), 78)]
)
def test_what_arrives_and_stops_stays_however_plain_or_large(shade, rows, width):
    truth, time = torch.zeros(300, H, W, dtype=torch.bool), torch.arange(300)[:, None, None]
    front = (2 * (time - 30)).clamp(0, max(width, 64))
    truth[:, rows] = (torch.arange(W) < front) & (torch.arange(W) >= front - width)
    paint = 0.6 * CLOTH - 0.1 if shade is None else torch.full((H, W), shade)
    paint = torch.stack([paint.roll(int(x), 1) for x in front])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = stream_through(paint.where(truth, WORLD[:H, :W]) + 0.004 * randn(*truth.shape), WARM_UP, 0.1)
    assert score(results[-1].mask, truth[-1]) > 0.85
