"""Counts that are right, on true masks."""

import datetime

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from scipy.optimize import linear_sum_assignment

import dtmp_torch as dtmp
from dtmp_torch.tracking import blobs, pairing
from tests.helpers import STORED, rand
from tests.tracking.test_tracker import H, W, boxes, ids


def tracked(masks, **settings):
    tracker = dtmp.Tracker(**settings)
    tracker.update(masks)
    return tracker


@given(st.integers(0, 36), st.integers(0, 35), st.booleans())
def test_a_lone_object_crosses_once_at_up_to_three_lengths_a_frame(speed, phase, backward):
    masks = boxes(200 // (speed or 3) + 6, lambda t: ((speed or 3) * t - 12 - phase, 40), size=(8, 12))
    counts = tracked(masks.flip(2) if backward else masks, lines={"gate": (80, 0, 80, H)}).counts
    assert (counts["appeared"], counts["lines"]["gate"]) == (1, {"left": backward, "right": not backward})


def test_a_leap_is_not_guessed_where_either_of_two_could_be_it():
    masks = boxes(
        6,
        lambda t: (20 + 24 * t, 40) if t % 2 == 0 else None,
        *[lambda t, y=y: (20 + 24 * t, y) if t % 2 else None for y in (25, 55)],
        size=(8, 8),
    )
    assert not ids(dtmp.Tracker().update(masks))


@pytest.mark.parametrize("speed", [1.5, 4, 7])
def test_an_object_that_turns_back_keeps_its_identity(speed):
    masks = boxes(200, lambda t: (125 - abs(speed * t % 200 - 100), 50), size=(20, 10))
    assert ids(dtmp.Tracker().update(masks)) == {1}


def test_a_line_at_the_edge_counts_what_leaves_over_it():
    assert (
        tracked(boxes(20, lambda t: (5 + 13 * t, 30)), lines={"door": (158, 0, 158, H)}).counts["lines"]["door"][
            "right"
        ]
        == 1
    )


@given(st.integers(0, 11))
def test_a_thin_zone_sees_the_path_between_two_frames(phase):
    tracker = tracked(boxes(20, lambda t: (12 * t - phase, 50), size=(14, 24)), zones={"band": (77, 0, 79, H)})
    assert [event.kind for event in tracker.events if event.name] == ["entered", "left"]


@pytest.mark.parametrize(("centre", "bay"), [(78, "a"), (80, "b"), (81, "b"), (85, "b"), (110, "b")])
def test_an_object_is_in_one_of_two_adjoining_zones(centre, bay):
    masks = boxes(160, lambda t: (centre - 18 - 110 * max(1 - t / 80, 0) ** 2, 50), size=(20, 36))
    inside = set()
    for event in tracked(masks, zones={"a": (20, 20, 79.5, 85), "b": (79.5, 20, 140, 85)}).events:
        inside ^= {event.name} - {None}
        assert len(inside) < 2
    assert inside == {bay}


def test_a_stay_ends_when_the_object_was_last_seen():
    tracker, clock = dtmp.Tracker(zones={"porch": (60, 20, 130, 85)}, fps=5), datetime.datetime(2030, 1, 1, 12)
    tracker.update(boxes(100, lambda t: (2 * t, 50) if t < 48 else None, size=(24, 10)), clock=clock)
    *_, entered, left, ended = tracker.events
    assert (entered.frame, entered.box) == (28, (56, 50, 66, 74))
    assert left == ("left", 47, 9.4, 1, "porch", None, (94, 50, 104, 74), "2030-01-01T12:00:09.400", 19, 3.8)
    assert (ended.name, ended.frame, ended.frames) == (None, 47, 47)


def test_a_change_of_status_is_an_event():
    status, masks = torch.tensor([0, 0, dtmp.Status.BLANK, dtmp.Status.BLANK, 0]), torch.zeros(5, H, W)
    tracker = tracked(dtmp.Result(masks, masks, masks, masks > 0, [], masks, status=status))
    assert [event[:5] for event in tracker.events] == [
        ("status", 2, None, None, "blank"),
        ("status", 4, None, None, "still"),
    ]


def test_the_boxes_that_are_compared_grow_with_the_objects(monkeypatch):
    shared, calls = blobs.shared, []
    monkeypatch.setattr(blobs, "shared", lambda *given: calls.append(side) or shared(*given))
    for side in (10, 32):
        cell = np.arange(12 * side) % 12 < 6
        assert len(dtmp.Tracker(min_area=9).update(np.stack([cell[:, None] & cell] * 5))[-1]) == side**2
    assert calls.count(32) < 12 * calls.count(10)


@given(st.integers(0, 1000))
def test_the_grid_misses_no_box(seed):
    found = [(x, y, x + w * w / 90, y + h / 9) for x, y, w, h in (1 + 100 * rand(40, 4, seed=seed)).tolist()]
    near = blobs.Grid(found).near(found[0], 3)
    assert {k for k, box in enumerate(found) if blobs.shared(found[0], box, 1.5)} <= set(near)


@given(st.integers(0, 1000))
def test_the_pairs_are_the_hungarian_methods(seed):
    table = (rand(5, 6, seed=seed).double() - 0.6).relu().numpy()
    pairs = pairing.best_pairs({(i, j): x for (i, j), x in np.ndenumerate(table) if x})
    assert sum(table[pair] for pair in pairs.items()) == pytest.approx(table[linear_sum_assignment(table, True)].sum())


def test_a_stored_state_of_version_2_knows_when_a_stay_began():
    tracker = dtmp.Tracker(zones={"yard": (0, 0, 60, 90)}, fps=10)
    tracker.load(STORED / "tracker_v2.npz")  # of the first 12 frames
    tracker.update(boxes(30, lambda t: (10 + 3 * t, 30))[12:])
    assert [(event.kind, event.frames, event.seconds) for event in tracker.events] == [("left", 14, 1.4)]


@pytest.mark.slow
def test_every_fifth_frame_of_a_real_road(data):
    from benchmarks.tracks import masks_of

    video = dtmp.read_video(data("whole") / "highway")[::5]
    lines = {str(row): (0, row, 320, row) for row in (100, 144, 190, 230)}
    counts = tracked(masks_of(video, 50)[94:], lines=lines).counts["lines"]  # its labels begin at frame 470
    assert all(19 <= each["down"] <= 21 for each in counts.values()), counts
