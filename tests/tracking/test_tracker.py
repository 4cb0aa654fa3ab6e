import json

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

import dtmp_torch as dtmp
from dtmp_torch._support import archive
from dtmp_torch.background import objects
from dtmp_torch.tracking import blobs, places
from dtmp_torch.tracking.events import Moment
from dtmp_torch.tracking.kalman import Span
from dtmp_torch.tracking.timeline import Timeline
from tests.helpers import STORED, rand, run_apart

measure = pytest.importorskip("skimage.measure")
Polygon = pytest.importorskip("matplotlib.path").Path

H, W = 90, 160


def boxes(frames, *paths, size=(20, 12)):
    """Masks of boxes whose top left corners are `path(t)`, or which are not there where that is None."""
    masks = torch.zeros(frames, H, W, dtype=torch.bool)
    for t in range(frames):
        for x, y in filter(None, (path(t) for path in paths)):
            masks[t, max(round(y), 0) : max(round(y) + size[0], 0), max(round(x), 0) : max(round(x) + size[1], 0)] = (
                True
            )
    return masks


def ids(tracks):
    return {track.id for frame in tracks for track in frame}


def deeds(tracker):
    return [(event.kind, event.name, event.direction) for event in tracker.events]


def test_a_track_has_the_box_the_velocity_and_the_age_of_its_object():
    tracks = dtmp.Tracker().update(boxes(30, lambda t: (10 + 3 * t, 50 - t)))
    assert [len(frame) for frame in tracks] == [0] * 3 + [1] * 27
    assert tracks[-1] == [(1, (97, 21, 109, 41), pytest.approx((3, -1), abs=0.01), 29, False)]


@pytest.mark.parametrize(("gap", "wanted"), [(10, {1}), (11, {1, 2})])
def test_an_identity_survives_a_gap_as_long_as_the_patience(gap, wanted):
    masks = boxes(50, lambda t: None if 20 <= t < 20 + gap else (5 + 2.5 * t, 30))
    tracks = dtmp.Tracker(patience=10).update(masks)
    assert (ids(tracks), tracks[25]) == (wanted, [])


def test_an_identity_survives_a_split_mask():
    masks = boxes(50, lambda t: (5 + 2 * t, 20), size=(40, 16))
    masks[20:30, 38:42] = False
    tracks = dtmp.Tracker().update(masks)
    assert ids(tracks) == {1}
    assert tracks[25][0].box == (55, 20, 71, 60)


@pytest.mark.parametrize("lower", [0, 8])
def test_two_objects_that_cross_keep_their_identities(lower):
    tracks = dtmp.Tracker().update(boxes(60, lambda t: (10 + 2 * t, 30), lambda t: (130 - 1.5 * t, 30 + lower)))
    assert ids(tracks) == {1, 2}
    assert [round(track.velocity[0]) > 0 for track in tracks[-1]] == [True, False]
    assert all(len(frame) == 2 for frame in tracks[3:])


def test_an_object_keeps_its_box_behind_a_pillar():
    masks = boxes(60, lambda t: (10 + 2 * t, 30), size=(20, 24))
    masks[..., 70:82] = False
    tracks = dtmp.Tracker().update(masks)
    assert ids(tracks) == {1}
    assert tracks[24][0].box == pytest.approx((58, 30, 82, 50), abs=2)


def test_two_objects_that_came_together_part():
    masks = boxes(60, lambda t: (10 + t, 30 - max(t - 20, 0) * 0.6), lambda t: (10 + t, 48 + max(t - 20, 0) * 0.5))
    assert sorted(track.box[1] for track in dtmp.Tracker().update(masks)[-1]) == pytest.approx([7, 68], abs=2)


def test_specks_never_become_tracks():
    masks = rand(80, H, W) < 0.01
    masks[:, 5:8, 5:8] = True  # it lasts, but is small
    masks[::2, 40:60, 40:60] = True  # it is large, but flickers
    assert not ids(dtmp.Tracker(min_area=30).update(masks))


def test_a_stop_is_told_once_and_ends():
    masks = boxes(110, lambda t: (10 + 2 * min(t, 20) + 2 * max(t - 80, 0) + t % 2, 30))
    tracker = dtmp.Tracker(fps=10, start=100)
    stopped = [frame[0].stopped for frame in tracker.update(masks)[3:]]
    (event,) = (event for event in tracker.events if event.kind == "stopped")
    assert 142 <= event.frame <= 150
    assert event.time == event.frame / 10
    assert (stopped[35], stopped[70], stopped[-1]) == (False, True, False)


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize(
    ("path", "line", "direction"),
    [
        (lambda t: (20 + 3 * t, 30), (80, 0, 80, 90), "right"),
        (lambda t: (130 - 3 * t, 30), (70, 0, 90, 90), "left"),
        (lambda t: (50, 2 + 2 * t), (0, 45, 160, 45), "down"),
        (lambda t: (50, 65 - 2 * t), (0, 45, 160, 40), "up"),
        (lambda t: (20 + 3 * t, 30), (80, 60, 80, 90), None),  # past its end
        (lambda t: (74 + t % 2 * 2 - 1, 30), (80, 0, 80, 90), None),  # trembling on it
    ],
)
def test_a_crossing_has_its_direction_whichever_end_comes_first(path, line, direction, flipped):
    tracker = dtmp.Tracker(lines={"gate": line[2:] + line[:2] if flipped else line})
    tracker.update(boxes(32, path))
    assert [event.direction for event in tracker.events if event.kind == "crossed"] == [direction] * bool(direction)
    assert {way for way, count in tracker.counts["lines"]["gate"].items() if count} == {direction} - {None}


def test_a_way_through_two_zones_and_out_of_the_picture():
    tracker = dtmp.Tracker(zones={"box": (40, 0, 70, 90), "wedge": [(100, 0), (160, 0), (160, 90), (120, 90)]})
    tracker.update(boxes(60, lambda t: (5 + 3 * t, 30)))
    names = [("appeared", None), ("entered", "box"), ("left", "box"), ("entered", "wedge"), ("left", "wedge")]
    assert [deed[:2] for deed in deeds(tracker)] == [*names, ("left", None)]
    assert tracker.events[1].frame == 10  # the centre, 11 + 3 t, passes 40
    assert tracker.counts["zones"] == {name: {"entered": 1, "left": 1} for name in ("box", "wedge")}


def test_skipped_frames_carry_the_tracks_on():
    masks, tracker = boxes(40, lambda t: (5 + 3.5 * t, 30)), dtmp.Tracker(lines={"gate": (80, 0, 80, 90)})
    tracker.update(masks[:12])
    tracker.skip(20)
    assert ids([tracker.update(masks[32], time=7.5)]) == {1}
    assert [event[:6] for event in tracker.events] == [("crossed", 32, 7.5, 1, "gate", "right")]
    tracker.skip(10**9)
    tracker.update(masks[32])
    assert deeds(tracker) == [("left", None, None)]


@given(st.integers(0, 1000), st.integers(1, 39))
def test_any_masks_give_sound_tracks_whole_or_saved_halfway(tmp_path, seed, cut):
    masks = torch.nn.functional.interpolate(rand(1, 1, 6, 5, 7, seed=seed), (40, 30, 40), mode="trilinear")[0, 0] > 0.62
    settings = {"lines": {"a": (0, 0, 40, 30)}, "zones": {"b": (5, 5, 25, 25)}, "patience": 3, "stop_frames": 4}
    whole, first, second = (dtmp.Tracker(**settings) for _ in range(3))
    tracks, head = whole.update(masks), first.update(masks[:cut])
    first.save(tmp_path / "tracker.npz")
    second.load(tmp_path / "tracker.npz")
    assert head + [second.update(255 * mask.byte().numpy()) for mask in masks[cut:]] == tracks
    assert second.counts == whole.counts
    assert sorted(ids(tracks)) == [event.track for event in whole.events if event.kind == "appeared"]
    for frame, found in enumerate(tracks):
        assert all(0 <= x < u <= 40 and 0 <= y < v <= 30 for x, y, u, v in (track.box for track in found))
        assert not ids([found]) & {
            e.track for e in whole.events if e.frame < frame and (e.kind, e.name) == ("left", None)
        }


def test_its_state_resumes_with_the_stream(measured, tmp_path):
    _, op, y = measured
    stream, tracker = dtmp.OnlineSeparator(op), dtmp.Tracker()
    tracker.update(stream.warm_up(y[:12]))
    stream.save(tmp_path / "both.npz", tracker=tracker)
    stream.save(tmp_path / "alone.npz")
    again, follower = dtmp.OnlineSeparator(op), dtmp.Tracker()
    with pytest.raises(ValueError, match="lacks 'tracker'"):
        again.load(tmp_path / "alone.npz", tracker=follower)
    with pytest.raises(ValueError, match="written with patience = 30, not 5"):
        again.load(tmp_path / "both.npz", tracker=dtmp.Tracker(patience=5))
    assert again.next_frame == 0
    again.load(tmp_path / "both.npz", tracker=follower)
    found, wanted = ([b.update(a.step(row)) for row in y[12:]] for a, b in ((again, follower), (stream, tracker)))
    assert found == wanted
    assert ids(found)


def test_a_stored_state_of_version_1_goes_on():
    tracker = dtmp.Tracker(lines={"gate": (80, 0, 80, 90)}, zones={"yard": (0, 0, 60, 90)})
    tracker.load(STORED / "tracker_v1.npz")  # of the first 12 frames
    assert tracker.update(boxes(30, lambda t: (10 + 3 * t, 30))[12:])[-1][0][::3] == (1, 29)
    assert deeds(tracker) == [("left", "yard", None), ("crossed", "gate", "right")]


@pytest.mark.parametrize(("field", "value"), [("length", -1.0), ("centre", float("nan")), ("speed", "fast")])
def test_a_damaged_state_is_refused(tmp_path, field, value):
    header = json.loads(str(np.load(STORED / "tracker_v1.npz")["header"]))
    header["tracker"]["targets"][0]["across"][field] = value
    archive.write(tmp_path / "bad.npz", "tracker state", 1, header, {})
    with pytest.raises(ValueError, match=field):
        dtmp.Tracker(lines={"gate": (80, 0, 80, 90)}, zones={"yard": (0, 0, 60, 90)}).load(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"lines": {"a": (0, 0, 200, 10)}},
            r"line 'a' has the point \(200, 10\), which is outside the frame of 160x90",
        ),
        ({"zones": {"b": (-1, 0, 20, 10)}}, "zone 'b' has the point"),
        ({"lines": {"a": (5, 5, 5, 5)}}, "two different ends"),
        ({"lines": {"a": (1, 2, 3)}}, "must be points"),
        ({"lines": {"a": (0, 0, float("nan"), 1)}}, "each number of the line 'a'"),
        ({"zones": {"b": (0, 0, 0, 10)}}, "with an area"),
        ({"lines": [(0, 0, 5, 5)]}, "must map names"),
        ({"fps": 0}, "fps must be in"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dtmp.Tracker(**settings).update(torch.zeros(H, W))


def test_a_step_of_several_cameras_is_not_taken_for_a_clip(measured):
    _, op, y = measured
    with pytest.raises(ValueError, match=r"result.mask\[camera\]"):
        dtmp.Tracker().update(dtmp.OnlineSeparator(op).step(y[:3]))


@given(st.integers(0, 1000), st.sampled_from([(20, 31), (1, 9), (120, 131)]))
def test_blobs_are_the_connected_parts(seed, shape):
    mask = (rand(*shape, seed=seed) < 0.15).numpy()
    wanted = [(r.bbox[1], r.bbox[0], r.bbox[3], r.bbox[2]) for r in measure.regionprops(measure.label(mask))]
    assert [found.box for found in objects.in_frame(mask)] == wanted


@given(st.lists(st.integers(0, 20), min_size=8, max_size=8))
def test_overlap_is_torchvisions(numbers):
    box_iou = pytest.importorskip("torchvision.ops").box_iou

    a, b = ((x, y, x + w + 1, y + h + 1) for x, y, w, h in (numbers[:4], numbers[4:]))
    assert blobs.iou(a, b) == pytest.approx(box_iou(torch.tensor([a]), torch.tensor([b])).item())


@given(st.integers(0, 1000), st.integers(3, 7))
def test_a_zone_holds_what_matplotlib_says(seed, corners):
    points = rand(corners + 20, 2, seed=seed).double()
    zone = places.zone("any", points[:corners])
    inside = [zone.holds(point) for point in points[corners:].tolist()]
    assert inside == Polygon(points[:corners]).contains_points(points[corners:]).tolist()


def test_the_filter_is_kalmans():
    span, state, covariance = Span(3.0, 10.0), np.array([3.0, 0]), np.diag([1.0, 10])
    step, push = np.array([[1.0, 1], [0, 1]]), np.array([[0.5], [1]])
    for seen in (4.0, 6, 7, 9.5, 10):
        span.predict()
        span.correct(seen - span.centre, False)
        state, covariance = step @ state, step @ covariance @ step.T + 0.015 * push @ push.T
        gain = covariance[:, 0] / (covariance[0, 0] + 1)
        state, covariance = state + gain * (seen - state[0]), covariance - np.outer(gain, covariance[0])
    assert [span.centre, span.speed] == pytest.approx(state)


def test_a_timeline_keeps_its_peaks_and_sums_in_constant_memory():
    timeline = Timeline()
    for t in range(5001):
        timeline.add(Moment(10 + t, None, None), 0.5 * (t == 3210), t % 3, [dtmp.Event("gap", t, None, None)] * (t % 2))
    assert len(timeline.bins) == 626
    assert [each[0] for each in timeline.bins if each[1] == 50] == [10 + 3208]
    assert sum(each[3] for each in timeline.bins) == 2500


def test_the_scores_of_a_clip_with_one_switch():
    from benchmarks.tracks import counted

    truth = [{7: (0, 0, 10, 10)}] * 10
    tracks = [[dtmp.Track(1 + (t > 5), (0, 0, 10, 9), (0, 0), t, False)] * (t > 0) for t in range(10)]
    counts = counted(truth, tracks)
    assert (counts.idf1(), counts.mota()) == pytest.approx((10 / 19, 0.8))


@pytest.mark.slow
@pytest.mark.parametrize(
    "count", [5, pytest.param(8, marks=pytest.mark.xfail(reason="a mask cannot tell a crowd apart", strict=True))]
)
def test_generated_crowds_from_a_tenth_of_the_measurements(count):
    from benchmarks.tracks import generated

    assert generated(range(100, 106), count).idf1() > 0.85


@pytest.mark.slow
def test_the_man_in_the_office_keeps_one_identity_and_stops(data):
    from benchmarks.tracks import masks_of

    tracker = dtmp.Tracker(start=500)
    tracks = tracker.update(masks_of(dtmp.read_video(data("office"), start=500, stop=1200), 50))
    (man,) = {max(frame, key=lambda track: blobs.area_of(track.box)).id for frame in tracks[100:]}
    assert man in [event.track for event in tracker.events if event.kind == "stopped"]


@pytest.mark.slow
def test_tracking_imports_neither_torchvision_nor_kornia():
    program = "import sys, torch, dtmp_torch as d; d.OnlineSeparator, d.Tracker().update(torch.ones(9, 20, 20))\n"
    assert run_apart(program + "print({'kornia', 'torchvision'} & set(sys.modules))").strip() == "set()"
