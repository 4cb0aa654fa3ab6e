"""A mask that teaches itself, with a teacher that needs no download."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, strategies as st

import dtmp_torch as dtmp
from dtmp_torch._support import libraries
from dtmp_torch.background import mask_net
from dtmp_torch.cli import main, streaming
from dtmp_torch.cli.report import Report
from dtmp_torch.training import corrections, extractors, lessons, tuning
from dtmp_torch.training.pupil import Pupil
from dtmp_torch.training.samples import Sample
from tests.background.helpers import ROOM, WARM_UP, H, W, filmed, score, walker
from tests.background.test_panning import TRUTH as PANNED, VIDEO as PAN
from tests.helpers import stacked, stream_through
from tests.training.test_teaching import write

TEACHER = "--teacher", f"{__name__}:histograms"
TIME, ROWS, COLUMNS = torch.arange(200)[:, None, None], torch.arange(H)[:, None], torch.arange(W)
TRUTH = walker(200, top=40)
# A row of bright leaves. Now and then one of them is blown aside.
BLOWN = (TIME > WARM_UP) & (TIME // 5 % 6 == COLUMNS // 16)
LEAVES = (((ROWS - 9 - 11 * BLOWN) / 6) ** 2 + ((COLUMNS % 16 - 8) / 6) ** 2) < 1
VIDEO = filmed(TRUTH, ROOM.where(~LEAVES, 0.95))


def histograms(pictures):
    """Each patch's histogram of brightness."""
    bins = torch.linspace(0, 1, 12, device=pictures.device)[:, None, None]
    return F.avg_pool2d((-((pictures.mean(1, keepdim=True) - bins) / 0.1).square()).exp(), 4)


def taught(video, path, teacher=histograms, steps=150):
    return dtmp.teach_mask(video, None, path, rate=0.2, warm_up=WARM_UP, steps=steps, teacher=teacher)


def scores(video, truth, path, last=60):
    masks = (stacked(stream_through(video, WARM_UP, mask_weights=x)[-last:], "mask") for x in (None, path))
    return [score(mask, truth[-last:]) for mask in masks]


@pytest.fixture(scope="module")
def leaves(tmp_path_factory):
    path = tmp_path_factory.mktemp("leaves") / "mine.npz"
    return path, taught(VIDEO[:110], path)


@pytest.fixture
def brief(tmp_path, monkeypatch):
    """A folder with a short clip, in which teaching takes a few steps."""
    monkeypatch.chdir(tmp_path)
    np.save("clip.npy", VIDEO[10:40].clamp(0, 1))
    train = tuning.train
    monkeypatch.setattr(tuning, "train", lambda net, frames, course, _: train(net, frames, course, 3))
    monkeypatch.setattr(lessons, "_MOVES", 1)


def test_leaves_leave_the_mask_and_the_report_says_so(leaves):
    path, report = leaves
    was, now = scores(VIDEO, TRUTH, path)
    assert now > 0.9 > 0.85 > was
    assert 5 * report.changes.added < report.changes.removed < report.changes.masked
    assert (report.before, report.trained, len(report.changes.frames)) == (None, [], 24)
    assert "model-labelled" in str(report)
    assert dtmp.read_video(report.changes.picture, True).shape[1] == 3


@pytest.mark.parametrize("paint", [0.02, 0.7 + 0.2 * (COLUMNS // 3 % 2)], ids=["black", "as bright as the leaves"])
def test_a_new_kind_of_object_is_found_and_ghosts_and_lamps_heal(leaves, paint):
    parked, truth = walker(1, 12, 24, top=58)[0].roll(30, 1) & (TIME < 30), walker(200, 12, 26, 1, top=38)
    video = filmed(truth, ROOM.where(~parked, 0.1)).where(~truth, paint)
    video = (video * (1 + 0.5 * torch.linspace(0, 1, W) ** 2).where(TIME > 60, 1))[:130]
    results = stream_through(video, WARM_UP, mask_weights=leaves[0])
    assert score(stacked(results[-25:], "mask"), truth[105:130]) > 0.85
    assert (results[-1].background - video[-1])[parked[0]].abs().mean() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("teacher", [histograms, extractors.DEFAULT])
@pytest.mark.parametrize("kind", ["no object", "one object", "pan"])
def test_it_does_no_harm(kind, teacher, tmp_path):
    video, truth = (PAN, PANNED) if kind == "pan" else (filmed(TRUTH[:150]), TRUTH[:150])
    taught(
        filmed(TRUTH[:90] & False) if kind == "no object" else video[: len(video) // 2],
        tmp_path / "w.npz",
        teacher,
        500,
    )
    was, now = scores(video, truth, tmp_path / "w.npz", 40)
    assert now > was - 0.01


@pytest.mark.slow
def test_the_real_teacher_takes_shadows_off_a_real_road(data, tmp_path):
    from benchmarks import common, taught as benchmark

    was, now, _ = benchmark.self_taught(common.load_clip(data("HighwayI"), None), tmp_path)
    assert now > 0.94 > 0.9 > was


def test_what_is_seldom_masked_is_removed_and_a_hole_is_filled():
    kinds = torch.zeros(10, 8, 8, dtype=torch.int64)
    kinds[:, :2], kinds[:, 4:, 2:6] = 1, 2
    logits = torch.where(kinds == 2, 5.0, -5)
    logits[3, :2, :3], logits[4, 5, 3] = 4, -1
    found = corrections.corrected(F.one_hot(kinds).float(), list(logits))
    assert torch.stack(found).equal(kinds == 2)


@given(st.lists(st.integers(1, 200), min_size=2, max_size=6))
def test_a_sample_is_spread_over_the_frames_that_show_something(runs):
    busy, sample = [k % 2 == 0 for k, run in enumerate(runs) for _ in range(run)], Sample(10)
    for number, shows in enumerate(busy):
        sample.add(number, dtmp.Result(*[torch.tensor([shows])] * 4, [], torch.zeros(1)))
    places = np.cumsum(busy)[[example.number for example in sample.examples]]
    assert len(places) == min(10, len(busy))
    assert np.diff(places).max() <= 1 + 2.5 * (sum(busy) + len(busy) / 50) / 9


def test_colour_measurements_on_a_device_with_labels_and_a_teacher(brief, device):
    op = dtmp.FrameDCT((3, H, W), 0.2)
    y = op.A(VIDEO[:24, None].expand(-1, 3, -1, -1).to(device))
    report = dtmp.teach_mask(
        (y, op), write(Path("l"), TRUTH[[12, 15]], [12, 15]), "w.npz", warm_up=10, teacher=histograms
    )
    assert (report.trained, report.held_out) == ([12], [15])
    assert report.changes.frames == [10, 11, 13, 14, *range(16, 24)]


def test_a_large_frame_leaves_only_windows_of_itself():
    stream = dtmp.OnlineSeparator(op := dtmp.FrameDCT((480, 640)))
    result = stream.step(op.A(F.interpolate(VIDEO[None, :1], op.shape)[0, 0]))
    shown = tuning.masks.shown(dtmp.online.model_of(stream), result.frames)
    found = lessons.lessons_of(mask_net.network_of(None), *shown, 255 * result.mask.byte(), 0)
    assert {lesson.planes.shape[1:] for kind in found for lesson in kind} == {(96, 96)}


def test_what_is_wrong_with_a_teacher_is_said(tmp_path, monkeypatch):
    for teacher, message in (
        (lambda x: x[0], r"it gave \(3, 72, 96\)"),
        (lambda x: x / 0, "infinite"),
        (3, "teacher must"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            taught(VIDEO[:4], tmp_path / "w.npz", teacher)
    monkeypatch.setitem(sys.modules, "transformers", None)
    monkeypatch.setattr(libraries, "need", __import__)
    with pytest.raises(ImportError, match=r"pip install 'dtmp_torch\[teach\]'"):
        taught(VIDEO[:4], tmp_path / "w.npz", None)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_teacher_from_a_folder(tmp_path):
    transformers = pytest.importorskip("transformers")
    with pytest.raises(OSError, match="--teacher FOLDER"):
        extractors.extractor_of(tmp_path)
    config = transformers.Dinov2Config(hidden_size=8, num_hidden_layers=1, num_attention_heads=1, image_size=28)
    transformers.Dinov2Model(config).save_pretrained(tmp_path)
    state = torch.get_rng_state()
    assert extractors.patches_of(extractors.extractor_of(tmp_path), torch.zeros(1080, 1920)).shape == (21, 38, 8)
    assert torch.get_rng_state().equal(state)


def test_train_and_label_on_the_command_line(brief, capsys):
    flags = "clip.npy", "--rate", "0.2", "--warm-up", "10", *TEACHER
    assert main(["train", *flags, "--network", "mask", "-o", "mine.npz"]) == 0
    assert "see mine.changes.png" in capsys.readouterr().out
    assert main(["label", *flags, "--count", "3"]) == 0
    numbers = [10 + int(path.stem[5:]) for path in sorted(Path("clip_labels/labels").iterdir())]
    assert min(numbers) > WARM_UP  # only then are there leaves to disagree on
    assert score(dtmp.read_video("clip_labels/labels") > 0.5, TRUTH[numbers]) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("cut", [12, 25])
def test_a_run_goes_on_with_its_weights_even_when_resumed(brief, monkeypatch, cut):
    monkeypatch.setattr(streaming, "_CHECKPOINT_FRAMES", 4)
    line, add = ["run", "clip.npy", "--online", "--save", "probability"], Report.add
    assert main([*line, "-o", "plain", "--warm-up", "7"]) == 0
    line += ["--self-teach", *TEACHER]
    assert main([*line, "-o", "whole"]) == 0
    with monkeypatch.context() as patch:
        patch.setattr(
            Report, "add", lambda self, shot, result: sys.exit() if shot.number == cut else add(self, shot, result)
        )
        with pytest.raises(SystemExit):
            main([*line, "-o", "cut"])
    assert main([*line, "-o", "cut", "--resume"]) == 0
    plain, whole, resumed = (np.load(f"{name}/probability.npy") for name in ("plain", "whole", "cut"))
    assert (plain == whole).all((1, 2)).tolist() == [True] * 15 + [False] * 15
    assert (whole == resumed).all()
    assert {"mask_weights.npz", "mask_weights.changes.png"} < {
        *json.loads(Path("cut/figures.json").read_text())["files"]
    }


def test_an_offline_run_solves_all_with_its_weights(brief):
    assert main(["run", "clip.npy", "--self-teach", *TEACHER, "--save", "mask", "--device", "cpu"]) == 0
    op = dtmp.FrameDCT((H, W))
    result = dtmp.separate(op.A(dtmp.read_video("clip.npy")), op, mask_weights="clip_dtmp/mask_weights.npz")
    assert (np.load("clip_dtmp/mask.npy") == result.mask.numpy()).all()


def test_a_live_stream_does_not_wait_for_its_teacher(brief):
    stream, held = dtmp.OnlineSeparator(op := dtmp.FrameDCT((H, W))), [True]

    def slow(pictures):
        while held:
            time.sleep(0.01)
        return histograms(pictures)

    pupil = Pupil(stream, slow, 4, Path("w.npz"), tuning.Course(dtmp.methods.Fast()), True)
    for t, y in enumerate(op.A(VIDEO[:12])):
        pupil.watch(t, stream.step(y))
    assert not pupil.done
    held.clear()
    pupil.finish()
    assert pupil.taught.changes.frames == [1, 2, 3, 4]
    stream.save("state.npz")
    dtmp.OnlineSeparator(op, mask_weights="w.npz").load("state.npz")


def test_the_benchmark_has_a_row_for_it(brief):
    write(Path("set/video/input"), VIDEO[10:40], range(30), "in")
    write(Path("set/video/groundtruth"), TRUTH[10:40], range(30))
    plain, own = dtmp.benchmark("set", ["fast"], warm_up=8, self_teach=True, teacher=histograms, quiet=True).rows
    assert (plain["method"], own["method"], own["frames"], own["error"]) == ("fast", "fast self-taught", 30, None)
    assert own["fp"] != plain["fp"]
