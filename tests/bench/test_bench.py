"""The benchmark, on a small data set in CDnet's layout."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch.bench import cells, videos
from dtmp_torch.cli import main
from dtmp_torch.training.videos import GeneratedVideo
from tests.test_distributed import LOOPBACK

pytestmark = pytest.mark.filterwarnings("ignore:there are no plots")
VIDEOS = {"baseline/highway": 16, "baseline/office": 20, "shadow/cubicle": 14}
TIMES = "fps", "p99_ms", "peak_mb"
PLAIN = {"warm_up": 8, "rates": [0.3], "quiet": True}


def write_video(folder, count, seed=0):
    """With every kind of label, a region and a span."""
    frames, masks = (x[::3].numpy() for x in GeneratedVideo((32, 48), seed).clip(3 * count))
    for name in ("input", "groundtruth"):
        (folder / name).mkdir(parents=True)
    for number, (frame, mask) in enumerate(zip(frames, masks, strict=True), 1):
        label = (255 * mask).astype("uint8")
        label[4:8], label[12:16, :20], label[28:] = 50, 170, 85
        Image.fromarray((255 * frame).round().astype("uint8")).save(folder / f"input/in{number:06d}.png")
        Image.fromarray(label).save(folder / f"groundtruth/gt{number:06d}.png")
    Image.fromarray(np.tile(np.arange(48) > 5, (32, 1))).save(folder / "ROI.bmp")
    (folder / "temporalROI.txt").write_text(f"5 {count - 2}")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("cdnet")
    for seed, (name, count) in enumerate(VIDEOS.items()):
        write_video(root / "dataset" / name, count, seed)
    return root


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def untimed(rows):
    return [{name: value for name, value in row.items() if name not in TIMES} for row in rows]


def by_cdnets_rules(video, results):
    first, last = map(int, (video / "temporalROI.txt").read_text().split())
    inside, tp, fp, fn, tn = np.array(Image.open(video / "ROI.bmp")) > 0, 0, 0, 0, 0
    for number in range(first, last + 1):
        truth = np.array(Image.open(video / f"groundtruth/gt{number:06d}.png"))
        found = np.array(Image.open(results / f"bin{number:06d}.png")) == 255
        moving, still = inside & (truth == 255), inside & (truth <= 50)
        tp, fp = tp + (moving & found).sum(), fp + (still & found).sum()
        fn, tn = fn + (moving & ~found).sum(), tn + (still & ~found).sum()
    recall, precision, wrong = tp / (tp + fn), tp / (tp + fp), 100 * (fn + fp) / (tp + fp + fn + tn)
    f_measure = 2 * recall * precision / (recall + precision)
    return np.array([recall, tn / (tn + fp), fp / (fp + tn), fn / (tp + fn), wrong, precision, f_measure])


def test_the_scores_are_those_of_cdnets_rules_on_the_written_masks(root, tmp_path):
    report = dtmp.benchmark(root, ["fast"], output=tmp_path, masks=True, **PLAIN)
    results = tmp_path / "masks/fast_0.3/results"
    first, second, third = (by_cdnets_rules(root / "dataset" / name, results / name) for name in VIDEOS)
    expected = [first, second, third, (first + second) / 2, third, (first + second) / 4 + third / 2]
    found = [
        [float(row[x]) for x in cells.SCORES]
        for name in ("bench", "categories")
        for row in read(tmp_path / f"{name}.csv")
    ]
    np.testing.assert_allclose(found, expected)
    assert [(row["frames"], row["whole"]) for row in report.rows] == [(count, True) for count in VIDEOS.values()]
    assert len(list((results / "baseline/office").iterdir())) == 20
    assert f"| Overall | {expected[-1][-1]:.3f} |" in (tmp_path / "bench.md").read_text("utf-8")
    assert f"Overall & {expected[-1][-1]:.3f} &" in (tmp_path / "bench.tex").read_text("utf-8")

    video = dtmp.read_video(root / "dataset/shadow/cubicle")
    stream = dtmp.OnlineSeparator(op := dtmp.FrameDCT((32, 48), 0.3))
    stream.warm_up((y := op.A(video))[:7])
    frames = torch.stack([stream.step(row).frames for row in y[7:]])
    assert report.rows[2]["psnr"] == pytest.approx(dtmp.psnr(frames, video[7:]), abs=0.01)


def test_a_method_and_a_denoiser_of_ones_own_are_in_the_tables(root, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_lab.py").write_text(
        "import dtmp_torch as dtmp\nseen = []\n"
        "def prior(noisy, context): return dtmp.turbo.extrinsic(dtmp.denoisers.SlidingDCT(), noisy)\n"
        "def net(x, sigma): return seen.append(1) or x\n"
    )
    flags = (
        "--methods fast my_lab:prior tmp subtractor --image-denoiser none my_lab:net --categories shadow --rates 0.3"
    )
    assert main(["bench", str(root), *flags.split()]) == 0
    rows = {row["method"]: row for row in read(tmp_path / "bench_dtmp/bench.csv")}
    assert list(rows) == ["fast", "fast+my_lab:net", "my_lab:prior", "tmp", "subtractor"]
    assert sys.modules["my_lab"].seen
    assert float(rows["fast"]["psnr"]) > float(rows["my_lab:prior"]["psnr"]) > 20
    assert (rows["subtractor"]["psnr"], rows["subtractor"]["rate"]) == ("", "1.0")
    assert r"my\_lab:prior" in (tmp_path / "bench_dtmp/bench.tex").read_text("utf-8")
    assert (tmp_path / "bench_dtmp/f_measure_0.3.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "bench_dtmp/bench.png").exists()


def test_a_failure_ends_one_cell_and_only_what_is_missing_or_changed_runs_again(root, tmp_path, monkeypatch):
    ran, measure, broken = [], cells.measure, ["office"]

    def noted(cell, *rest):
        ran.append(cell.video.name)
        if cell.video.name in broken:
            raise RuntimeError("no luck")
        return measure(cell, *rest)

    def run(net=None, **given):
        ran.clear()
        return dtmp.benchmark(root, {"=a|b": dtmp.methods.Fast(image_denoiser=net)}, output=tmp_path, **PLAIN, **given)

    monkeypatch.setattr(cells, "measure", noted)
    monkeypatch.setattr("dtmp_torch.bench.plots.figures", lambda rows: ())
    with pytest.warns(UserWarning, match="office.*no luck"):
        first = run()
    assert [bool(row["error"]) for row in first.rows] == [False, True, False]
    assert [row["f_measure"] is None for row in first.categories] == [True, False, True]
    assert r"| =a\|b |" in str(first)
    assert read(tmp_path / "bench.csv")[0]["method"] == "'=a|b"
    broken.clear()
    assert (run().rows[::2], ran) == (first.rows[::2], ["office"])
    net = dtmp.denoisers.SmallNet()
    for expected, change in ((["cubicle"], 1), ([], 1), (["cubicle"], 0.9)):
        net.body.tail.weight.mul_(change)
        run(net, categories=["shadow"])
        assert ran == expected


def test_a_budget_leaves_a_marked_part(root):
    report = dtmp.benchmark(
        root, {"cut": "fast", "whole": "fast"}, budget={"cut": 1e-9}, categories="baseline", **PLAIN
    )
    assert [(row["frames"], row["whole"]) for row in report.rows] == [(9, False), (16, True), (9, False), (20, True)]
    tables = {part.partition("\n")[0]: part.splitlines()[2:] for part in str(report).split("## ")}
    assert tables["PSNR (dB) at rate 0.3"][0] == "| Category | whole |"
    assert [cell.endswith("†") for cell in tables["FPS at rate 0.3"][2].split(" | ")[1:3]] == [True, False]
    assert tables["Every video"][2].startswith("| baseline | highway | cut | 0.3 | 9 | 16 |")


def test_a_quick_run_starts_where_an_object_is_labelled(tmp_path):
    write_video(folder := tmp_path / "mine/yard", 90)
    (folder / "temporalROI.txt").write_text("70 90")
    (row,) = dtmp.benchmark(tmp_path, ["subtractor"], quick=True, warm_up=8, quiet=True).rows
    assert (row["category"], row["frames"], row["whole"]) == ("mine", 48, False)
    assert row["f_measure"] > 0.3


@pytest.mark.parametrize("peer", ["mog2", "knn"])
def test_opencv_runs_in_colour_and_repeats(root, peer):
    pytest.importorskip("cv2")
    first, second = (dtmp.benchmark(root, [peer], color=True, **PLAIN).rows for _ in range(2))
    assert untimed(first) == untimed(second)
    assert all(row["tp"] > 0 for row in first)


def test_videos_are_filed_by_their_folder_their_name_or_a_config(tmp_path):
    lengths = {"a/highway": 3, "baseline/highway": 2, "x/rain": 2, "x/HighwayI": 2, "shadow/cubicle": 2, "x/yard": 2}
    for name, count in lengths.items():
        write_video(tmp_path / name, count)
    (tmp_path / "x/loop").symlink_to(tmp_path)
    found = [(v.category, v.name, v.length, v.stands_in) for v in videos.find(tmp_path, {"yard": "PTZ"}, False)]
    assert found == [
        ("baseline", "highway", 3, False),
        ("shadow", "cubicle", 2, False),
        ("badWeather", "rain", 2, True),
        ("PTZ", "yard", 2, True),
        ("x", "HighwayI", 2, False),
    ]
    assert [v.category for v in videos.find(tmp_path / "x/yard", {}, False)] == ["x"]
    shutil.copytree(tmp_path / "x/yard", tmp_path / "z/PTZ/rain")  # the user's folder wins over a stand-in's place
    assert [v.category for v in videos.find(tmp_path / "z", {}, False)] == ["PTZ"]
    shutil.copytree(tmp_path / "x/yard", tmp_path / "y/x/yard")
    with pytest.raises(ValueError, match="both x/yard"):
        videos.find(tmp_path, {}, False)


def test_a_generated_scene_is_only_timed():
    (row,) = dtmp.benchmark(
        None, ["fast"], generated=True, categories=["thermal"], budget=1e-9, warm_up=2, quiet=True
    ).rows
    assert (row["generated"], row["psnr"], row["f_measure"], row["width"]) == (True, None, None, 320)
    assert row["fps"] > 0


@pytest.mark.parametrize(
    ("flags", "config", "message"),
    [
        ("--methods quick", "", "unknown method 'quick'"),
        ("--rates 2", "", "rate"),
        ("--categories snow", "", "no video of the category 'snow'"),
        ("--methods corpca --image-denoiser bm3d", "", "none of these methods"),
        ("", "rate = 0.1", "unknown key 'rate'"),
        ("", "methods = 'fast'", "must be a list"),
        ("", "videos_in = { lobby = 'shadow' }", "no video named 'lobby'"),
    ],
)
def test_a_wrong_plan_is_refused_before_anything_runs(root, tmp_path, capsys, flags, config, message):
    (tmp_path / "plan.toml").write_text(f"{config}\n")
    line = ["bench", str(root), "-o", str(tmp_path / "out"), "--config", str(tmp_path / "plan.toml"), *flags.split()]
    assert main(line) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_two_processes_give_the_rows_that_one_gives(root, tmp_path):
    flags = ["bench", root, "--methods", "fast", "best", "subtractor", "--warm-up", "8", "-o"]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    run = subprocess.run(
        [*launcher, "-m", "dtmp_torch", *flags, tmp_path / "two"], env=LOOPBACK, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("frames at") == 9
    assert main(list(map(str, [*flags, tmp_path / "one"]))) == 0
    one, two = (json.loads((tmp_path / name / "bench.json").read_text("utf-8"))["cells"] for name in ("one", "two"))
    assert untimed(one) == untimed(two)
