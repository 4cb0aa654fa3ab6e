"""A program from each release runs as it did, on the files which that release wrote and on new ones."""

import pytest
import torch

import dtmp_torch as dtmp
from tests import release_program as program
from tests.helpers import ROOT

each_release = pytest.mark.parametrize("folder", ["79e5695", "1cc5fe1", "c2c0781"])
GATE = {"gate": (13, 0, 13, 16)}
RELEASES = ROOT / "tests/data/releases"


def reached(folder):
    return dict(zip(program.METHODS, map(float, (RELEASES / folder / "psnr.txt").read_text().split()), strict=True))


@each_release
def test_its_seed_still_gives_its_measurements(folder):
    y, op, start, fps = dtmp.load_measurements(RELEASES / folder / "measurements.npz")
    assert (start, fps) == (3, 25)
    torch.testing.assert_close(op.A(program.video(), start=start), y, atol=1e-5, rtol=0)


@each_release
@pytest.mark.parametrize("method", program.METHODS)
def test_its_streams_go_on_as_sharply_as_they_did(folder, method):
    assert program.go_on(RELEASES / folder, method) > reached(folder)[method] - 0.5


def test_the_whole_program_runs(tmp_path):
    program.write(tmp_path)
    for method, then in reached("1cc5fe1").items():
        rounding = 1.5 if method == "paper" else 0.5  # a change of y by 1e-7 moves it between 60.2 and 61.3 dB
        assert program.go_on(tmp_path, method) > then - rounding


def test_its_tracker_goes_on_counting():
    stream, tracker = dtmp.OnlineSeparator(dtmp.FrameDCT((16, 24), 0.4, 7), rank=1), dtmp.Tracker(lines=GATE)
    alone, masks = dtmp.Tracker(lines=GATE), program.video() > 0.8
    stream.load(RELEASES / "c2c0781/tracked.npz", tracker=tracker)
    alone.load(RELEASES / "c2c0781/tracker.npz")
    for each in (tracker, alone):
        assert [track.id for track in each.update(masks[8:])[-1]] == [1]
        assert each.counts["lines"] == {"gate": {"left": 0, "right": 1}}
