import csv
import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import dtmp_torch as dtmp
from tests.helpers import ROOT

av = pytest.importorskip("av")
measure = pytest.importorskip("skimage.measure")


def figures(folder):
    return json.loads(Path(folder, "figures.json").read_text("utf-8"))


@pytest.mark.slow
def test_the_demo_runs_as_a_module(tmp_path):
    done = subprocess.run([sys.executable, "-m", "dtmp_torch", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert figures(tmp_path / "demo_dtmp")["psnr"] > 38
    assert figures(tmp_path / "demo_dtmp")["f_measure"] > 0.9


def test_run_writes_what_the_api_gives(dtmp_command):
    status, printed = dtmp_command("run clip.avi --rate 0.2 --device cpu")
    video = dtmp.read_video("clip.avi")
    op = dtmp.FrameDCT((64, 80), 0.2)
    result = dtmp.separate(op.A(video), op)
    assert status == 0
    assert figures("clip_dtmp")["psnr"] == pytest.approx(dtmp.psnr(result.frames, video), abs=0.01)
    assert figures("clip_dtmp")["worst_frame_psnr"] == pytest.approx(
        min(map(dtmp.psnr, result.frames, video)), abs=0.01
    )
    assert f"PSNR {figures('clip_dtmp')['psnr']:.2f} dB" in printed
    assert (dtmp.read_video("clip_dtmp/masks") != result.mask).float().mean() < 1e-4
    assert dtmp.psnr(dtmp.read_video("clip_dtmp/separated.mp4")[:, 16:, 80:160], video) > 32
    with av.open("clip_dtmp/separated.mp4") as file, Image.open("clip_dtmp/contact_sheet.png") as sheet:
        assert (file.streams.video[0].codec_context.name, file.streams.video[0].format.name) == ("h264", "yuv420p")
        assert sheet.size == (5 * 80, 16 + 4 * 64)
        titles = np.array(sheet.convert("L"))[:16].reshape(16, 5, 80).max(0) > 100
        assert set(titles.argmax(1)) <= {4, 5}  # each starts just inside its column


@pytest.mark.parametrize("mode", ["", "--online --warm-up 10", "--online --warm-up 0", "--online"])
def test_measure_then_separate_is_run(dtmp_command, mode):
    for line in (
        "measure clip.avi --snr 40",
        f"separate clip.npz -o two {mode}",
        f"run clip.avi --snr 40 -o one {mode}",
    ):
        assert dtmp_command(line)[0] == 0
    assert torch.equal(dtmp.read_video("one/masks"), dtmp.read_video("two/masks"))
    assert figures("two")["frames"] == 24


def test_measured_noise_has_the_stated_ratio(dtmp_command):
    assert dtmp_command("measure clip.avi --snr 20")[0] == 0
    y, op, *_ = dtmp.load_measurements("clip.npz")
    clean = op.A(dtmp.read_video("clip.avi"))
    assert ((y - clean).norm() / clean.norm()).item() == pytest.approx(0.1, rel=0.03)


def test_a_whole_clip_file_is_separated(dtmp_command, scene):
    op = dtmp.VideoDCT(scene[0].shape, 0.2)
    dtmp.save_measurements("whole.npz", op.A(scene[0]), op)
    assert dtmp_command("separate whole.npz")[0] == 0
    assert (dtmp.read_video("whole_dtmp/masks") != scene[1]).float().mean() < 0.03


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_flag_wins_over_the_config(dtmp_command, encoding):
    text = (
        (ROOT / "configs/example.toml")
        .read_text("utf-8")
        .replace("seed = 0", "seed = 5")
        .replace("# stop = 300", "stop = 3")
    )
    Path("my.toml").write_text(text, encoding, newline="\r\n")
    assert dtmp_command("run clip.avi --config my.toml --rate 0.3")[0] == 0
    assert [figures("clip_dtmp")[key] for key in ("seed", "frames", "rate")] == [5, 3, 0.3]


def test_a_second_run_replaces_the_first_and_nothing_else(dtmp_command):
    assert dtmp_command("run clip.avi --stop 4")[0] == 0
    Path("clip_dtmp/notes.txt").write_text("mine", "utf-8")
    assert dtmp_command("run clip.avi --stop 2")[0] == 0
    assert len(list(Path("clip_dtmp/masks").iterdir())) == 2
    assert Path("clip_dtmp/notes.txt").read_text("utf-8") == "mine"
    assert "would overwrite the input" in dtmp_command("run clip_dtmp/separated.mp4 -o clip_dtmp")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run clip.avi --rate 2", "rate must be in (0, 1], got 2"),
        ("run clip.avi --method quick", "unknown method 'quick'"),
        ("run clip.avi --rank 99", "rank 99 is above the frame count, 24"),
        ("run clip.avi --device tpu", "unknown device 'tpu'"),
        ("run clip.avi --device cuda:99", "'cuda:99' is not there"),
        ("run clip.avi --config key.toml", "unknown key 'rte'"),
        ("run clip.avi --config type.toml", "online in type.toml must be of type bool, got 'no'"),
        ("run clip.avi --config clip.avi", "clip.avi"),
        ("run clip.avi -o mine", "not from an earlier run"),
        ("run none.avi", "none.avi does not exist"),
        ("run cut.avi --online --warm-up 2", "cut.avi is truncated"),
        ("measure cut.avi", "cut.avi is truncated"),
        ("measure clip.avi -o clip.avi", "would overwrite the input"),
        ("separate clip.avi", "cannot read clip.avi as measurements"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(dtmp_command, line, message):
    Path("key.toml").write_text("rte = 0.1", "utf-8")
    Path("type.toml").write_text("online = 'no'", "utf-8")
    Path("cut.avi").write_bytes(Path("clip.avi").read_bytes()[:30000])
    Path("mine/masks").mkdir(parents=True)
    before = sorted(Path().rglob("*"))
    status, printed = dtmp_command(line)
    assert (status, printed.count("\n")) == (1, 1)
    assert message in printed
    assert sorted(Path().rglob("*")) == before


def test_predict_prints_what_the_api_gives(dtmp_command):
    video = dtmp.read_video("clip.avi", stop=8)
    expected = f"rate 0.3: {dtmp.predict(video, 0.3).psnr:.1f} dB\n30 dB needs rate {dtmp.rate_for(video, 30):.3f}\n"
    assert dtmp_command("predict clip.avi --stop 8 --rates 0.3 --psnr 30 --device cpu") == (0, expected)


@pytest.mark.parametrize("white", [255, 1])
def test_a_labelled_clip_gets_cdnets_metrics(dtmp_command, scene, white):
    for folder, pictures in (("input", scene[0]), ("groundtruth", scene[1] * white / 255)):
        Path("cd", folder).mkdir(parents=True)
        for t, picture in enumerate((pictures * 255).round().byte().numpy()):
            Image.fromarray(picture).save(f"cd/{folder}/x{100 + t:06d}.png")
    Path("cd/temporalROI.txt").write_text("110 200", "utf-8")
    assert dtmp_command("run cd --rate 0.2")[0] == 0
    found, truth = dtmp.read_video("cd_dtmp/masks")[10:] > 0, scene[1][10:]
    assert figures("cd_dtmp")["recall"] == pytest.approx(found[truth].float().mean().item())
    assert figures("cd_dtmp")["pwc"] == pytest.approx(100 * (found != truth).float().mean().item())


@pytest.mark.parametrize("mode", ["", "--online --warm-up 8"])
def test_the_objects_are_those_of_the_masks_within_the_region(dtmp_command, mode):
    assert dtmp_command(f"run clip.avi --rate 0.3 --roi 4,0,30,24 --min-area 5 {mode}")[0] == 0
    wanted = []
    for path in sorted(Path("clip_dtmp/masks").iterdir()):
        mask = np.array(Image.open(path)) > 0
        assert mask.sum() == mask[:24, 4:30].sum()
        regions = [r for r in measure.regionprops(measure.label(mask)) if r.area >= 5]
        wanted += [[int(path.stem[3:]), r.bbox[1], r.bbox[0], r.bbox[3], r.bbox[2], r.area] for r in regions]
    header, *rows = csv.reader(Path("clip_dtmp/objects.csv").read_text("utf-8").splitlines())
    assert header == ["frame", "left", "top", "right", "bottom", "area", "score", "track", "time"]
    assert [list(map(int, row[:6])) for row in rows] == wanted != []
    assert all(0.5 <= float(row[6]) <= 1 for row in rows)


def test_help_needs_no_torch_and_names_every_method():
    program = (
        "import sys; sys.modules.update(torch=None, numpy=None); from dtmp_torch.cli import main; main(sys.argv[1:])"
    )
    done = subprocess.run([sys.executable, "-c", program, "run", "--help"], capture_output=True, text=True, check=True)
    assert ",".join(dtmp.methods.BY_NAME) in "".join(done.stdout.split())


@pytest.mark.parametrize(
    ("line", "held"),
    [
        ("measure data.npy", "something else"),
        ("measure data.npy -o prior.npz", "weights BandNet"),
        ("train --steps 1 -o y.npz", "measurements"),
        ("train --steps 1 -o prior.npz", "weights BandNet"),
    ],
)
def test_a_file_of_another_kind_is_never_replaced(dtmp_command, scene, line, held):
    np.save("data.npy", scene[0][:3])
    np.savez("data.npz", mine=[1])
    dtmp.priors.BandNet().save("prior.npz")
    assert [dtmp_command("measure data.npy --axes THW -o y.npz")[0] for _ in range(2)] == [0, 0]
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert f"{held}, which is not replaced" in dtmp_command(f"{line} --axes THW")[1]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def interrupt(number):
    os.kill(os.getpid(), number)
    time.sleep(5)


def refuse(path, pixels):
    raise OSError(errno.EACCES, "Permission denied", str(path))


@pytest.mark.parametrize(
    ("trouble", "status", "message"),
    [
        (lambda *_: interrupt(signal.SIGTERM), 143, "interrupted"),
        (lambda *_: torch.empty(2**50), 1, "error: out of memory; try --online, fewer frames or smaller ones"),
        (lambda *_: bytearray(2**50), 1, "error: out of memory; try --online, fewer frames or smaller ones"),
        (refuse, 1, "error: [Errno 13] Permission denied: 'clip_dtmp'"),
    ],
    ids=["sigterm", "torch", "python", "scratch"],
)
def test_a_run_that_is_ended_says_one_line_and_leaves_nothing(dtmp_command, monkeypatch, trouble, status, message):
    monkeypatch.setattr("dtmp_torch.io.footage.images.write_image", trouble)
    assert dtmp_command("run clip.avi --stop 2") == (status, f"dtmp run: {message}\n")
    assert os.listdir() == ["clip.avi"]


def test_ctrl_c_at_start_up_is_one_line(tmp_path):
    (tmp_path / "torch.py").write_text("import signal; signal.raise_signal(signal.SIGINT)", "utf-8")
    program = (
        "import signal, dtmp_torch.cli; signal.signal(2, signal.default_int_handler); dtmp_torch.cli.main(['demo'])"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "dtmp demo: interrupted\n")
