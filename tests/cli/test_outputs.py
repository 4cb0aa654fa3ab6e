"""No run destroys what cannot be made again, and no picture costs the masks."""

import contextlib
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch._support import files
from dtmp_torch.cli import main, outputs, panels
from dtmp_torch.cli.report import Report
from tests.helpers import STORED

av = pytest.importorskip("av")

LIVE, STREAM = "run - --online --warm-up 2 --stop 5", "run clip.avi --online --warm-up 2 --stop 4 -o out"


def contents(folder="."):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def figures(folder):
    return json.loads(Path(folder, "figures.json").read_text("utf-8"))


@pytest.fixture
def piped(dtmp_command, monkeypatch):
    """Runs `dtmp` with the clip on its standard input."""

    def run(line):
        with open("clip.avi", "rb") as file:
            monkeypatch.setattr("sys.stdin", file)
            return dtmp_command(line)

    return run


@pytest.mark.parametrize("mistake", ["--roi 0,0,640,480", "--rank 9", "--warm-up -1", "--graph --method best"])
def test_a_live_run_that_fails_keeps_the_last_results(piped, mistake):
    assert piped(STREAM)[0] == 0
    before = contents()
    assert piped(f"{LIVE} -o out {mistake}")[0] == 1
    assert contents() == before


@pytest.mark.parametrize("first", [LIVE, "run - --stop 5"], ids=["online", "offline"])
def test_what_came_from_a_pipe_is_only_replaced_on_request(piped, first):
    assert piped(f"{first} -o out")[0] == 0
    before = contents()
    for line in (f"{LIVE} -o out", STREAM, "run clip.avi -o out"):
        assert "add --overwrite" in piped(line)[1]
    assert piped(f"{LIVE} -o out --overwrite --roi 0,0,640,480")[0] == 1
    assert contents() == before
    assert piped(f"{STREAM} --overwrite")[0] == piped(STREAM)[0] == 0
    assert len(list(Path("out/masks").iterdir())) == 4


@pytest.mark.parametrize("stated", [{"input": "-"}, {"input": "/dev/fd/63"}, {"unfinished": True}])
def test_figures_without_a_list_still_tell_a_live_run(dtmp_command, stated):
    Path("out").mkdir()
    Path("out/figures.json").write_text(json.dumps({"dtmp_torch": "0.1.0", "counts": None} | stated), "utf-8")
    assert "results of a live run" in dtmp_command(STREAM)[1]


def test_a_pipes_outputs_are_named_after_the_time(piped):
    began = time.strftime("%Y%m%d-%H%M%S")
    assert piped(LIVE)[0] == piped("measure - --stop 3")[0] == 0
    names = sorted(path.name for path in Path().glob("stdin*"))
    assert len(names) == 2
    assert all(began <= re.match(r"stdin_(\d{8}-\d{6})", name)[1] <= time.strftime("%Y%m%d-%H%M%S") for name in names)


def test_a_recording_of_measurements_survives_ctrl_c_and_the_next_one(piped, monkeypatch):
    measure = dtmp.FrameDCT.A

    def interrupted(self, x, start):
        return measure(self, x, start) if start < 3 else (_ for _ in ()).throw(KeyboardInterrupt)

    monkeypatch.setattr(dtmp.FrameDCT, "A", interrupted)
    assert piped("measure - -o y.npz") == (130, "dtmp measure: interrupted; the 3 frames so far are in y.npz\n")
    assert "add --overwrite" in piped("measure - -o y.npz --stop 1")[1]
    assert len(dtmp.load_measurements("y.npz").y) == 3


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (f"{LIVE} -o out", f"{STREAM} --overwrite"),
        (STREAM, f"{STREAM} --resume"),
        ("run clip.avi --stop 4 -o out", STREAM),
    ],
)
def test_a_folder_has_one_writer(piped, monkeypatch, capsys, first, second):
    add, said = Report.add, []

    def disturbed(self, shot, result):
        add(self, shot, result)
        if shot.number == 3:
            said.append((main(second.replace("-o out", "-o ./here/../out").split()), capsys.readouterr().err))

    Path("here").mkdir()
    monkeypatch.setattr(Report, "add", disturbed)
    assert piped(first)[0] == 0
    assert said == [(1, f"dtmp run: error: another run is writing {Path('out').resolve()}; choose another --output\n")]
    assert len(dtmp.read_video("out/masks")) == len(dtmp.read_video("out/separated.mp4")) == figures("out")["frames"]
    assert not list(Path().rglob(".*"))


@pytest.mark.slow
def test_the_lock_dies_with_its_process(dtmp_command):
    line = [sys.executable, "-m", "dtmp_torch", "run", "-", "--online", "--warm-up", "0", "-o", "out"]
    with subprocess.Popen(line, stdin=subprocess.PIPE) as process:
        process.stdin.write(b"YUV4MPEG2 W80 H64 F25:1 Ip A1:1 Cmono\n" + 3 * (b"FRAME\n" + bytes(range(80)) * 64))
        process.stdin.flush()
        while process.poll() is None and not Path("out/masks/bin000001.png").exists():
            time.sleep(0.01)
        assert "another run is writing" in dtmp_command(f"{STREAM} --overwrite")[1]
        process.kill()
    assert "results of a live run" in dtmp_command(STREAM)[1]
    assert dtmp_command(f"{STREAM} --overwrite")[0] == 0
    assert sorted(os.listdir("out")) == sorted(["figures.json", "masks", *figures("out")["files"]])


@pytest.mark.parametrize("line", [f"{LIVE} -o out --overwrite", STREAM, "run clip.avi --stop 2 -o out"])
def test_only_what_is_on_the_list_is_deleted(piped, line):
    assert piped(STREAM)[0] == 0
    mine = [Path("out", name) for name in ("video000000.mp4", ".video", ".mask", "frames.npy", "masks/.mine")]
    for path in mine:
        path.write_text("mine", "utf-8")
    listed = figures("out")
    Path("out/figures.json").write_text(json.dumps(listed | {"files": [*listed["files"], "../clip.avi"]}), "utf-8")
    assert piped(line)[0] == 0
    assert [path.read_text("utf-8") for path in mine] == ["mine"] * len(mine)
    Path("out/masks/bin000900.png").write_text("mine", "utf-8")
    assert "bin000900.png exists and is not from an earlier run" in piped(line)[1]


class Killed(BaseException):
    pass


@pytest.mark.slow
def test_a_kill_at_any_step_of_the_move_is_survived(dtmp_command, monkeypatch):
    """From the kill on, no change to a file goes through, so nothing can tidy up."""
    assert dtmp_command("run clip.avi --start 2 --stop 6 --save frames -o out")[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "_publish", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert dtmp_command(STREAM)[0] == 130
    for name in ("out", "out.partial"):
        shutil.copytree(name, f"kept/{name}")
    assert dtmp_command(f"{STREAM} --resume")[0] == 0
    wanted = {name: x for name, x in contents("out").items() if name.suffix != ".json"}
    for fatal in itertools.count():
        for name in ("out", "out.partial"):
            shutil.rmtree(name, ignore_errors=True)
            shutil.copytree(f"kept/{name}", name)
        steps = itertools.count()

        def mortal(change, fatal=fatal, steps=steps):
            return lambda *given, **k: change(*given, **k) if next(steps) < fatal else (_ for _ in ()).throw(Killed)

        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            for owner, name in ((Path, "replace"), (Path, "unlink"), (Path, "rmdir"), (shutil, "move")):
                patch.setattr(owner, name, mortal(getattr(owner, name)))
            if dtmp_command(f"{STREAM} --resume")[0] == 0:
                break
        assert dtmp_command(f"{STREAM} --resume")[0] == 0
        assert {name: x for name, x in contents("out").items() if name.suffix != ".json"} == wanted, fatal
        assert figures("out")["frames"] == 4
        assert not Path("out.partial").exists()
    assert fatal > 20


def test_a_run_that_the_release_began_is_finished(dtmp_command):
    stored = STORED / "releases/c2c0781"
    shutil.copytree(stored / "out.partial", "out.partial")
    shutil.copy(stored / "clip.npy", "clip.npy")
    line = "run clip.npy --axes THW --rate 0.4 --online --warm-up 6"
    assert dtmp_command(f"{line} -o out --resume")[0] == dtmp_command(f"{line} -o whole")[0] == 0
    assert figures("out")["psnr"] == pytest.approx(figures("whole")["psnr"], abs=0.5)
    assert dtmp.psnr(*(dtmp.read_video(f"{folder}/separated.mp4")[:, 16:] for folder in ("out", "whole"))) > 30


def test_frames_as_wide_as_4k(dtmp_command, scene):
    np.save("wide.npy", scene[0][:2, :16].repeat(1, 1, 48))
    assert dtmp_command("run wide.npy --axes THW --iterations 2")[0] == 0
    assert dtmp.read_video("wide_dtmp/masks").shape == (2, 16, 3840)
    assert dtmp.read_video("wide_dtmp/separated.mp4").shape == (2, 5 * (32 + 16), 3840)
    with Image.open("wide_dtmp/contact_sheet.png") as sheet:
        assert sheet.width == 1920


@given(st.sampled_from([(1, 1), (1, 8192), (8192, 1), (2160, 3840), (4000, 300), (241, 769)]), st.integers(4, 7))
def test_every_panel_is_shown_within_a_screen(size, count):
    shown = {str(i): torch.tensor(30 * i + 30, dtype=torch.uint8).expand(1, *size) for i in range(count)}
    titles, row = panels.sheet_row(shown, 0)
    picture, sheet = panels.grid(shown), panels.sheet(titles, [row] * 9)
    assert (np.array([picture.shape[1:], sheet.shape[1:]]) <= [[2160, 3840], [1080, 1920]]).all()
    counts = picture.flatten().bincount()[30::30][:count]
    assert counts.min() >= max(1, 0.9 * counts.max())


def test_the_video_states_its_colour_space_and_has_it(dtmp_command):
    colour = torch.tensor([0.1, 0.9, 0.2])
    np.save("green.npy", colour.expand(2, 32, 32, 3))
    assert dtmp_command("run green.npy --color --iterations 1")[0] == 0
    with av.open("green_dtmp/separated.mp4") as file:
        stream = file.streams.video[0]
        assert (stream.colorspace, stream.color_primaries, stream.color_trc, stream.color_range) == (1, 1, 1, 1)
        luma = next(file.decode(stream)).to_ndarray()[32, 16]
    assert luma == pytest.approx(16 + 219 * colour @ torch.tensor([0.2126, 0.7152, 0.0722]), abs=2)


@pytest.mark.parametrize("line", [f"{LIVE} -o out", "run clip.avi --stop 5 -o out"])
@pytest.mark.parametrize(
    ("part", "lost"),
    [
        ("reels.VideoWriter.write", {"separated.mp4", "overlay.mp4"}),
        ("reels.join", {"separated.mp4", "overlay.mp4"}),
        ("panels.sheet", {"contact_sheet.png"}),
        ("report.Overlay._draw", {"overlay.mp4"}),
        ("logs.Timeline.picture", {"timeline.png"}),
    ],
)
def test_a_picture_that_fails_costs_nothing_else(piped, monkeypatch, line, part, lost):
    monkeypatch.setattr(f"dtmp_torch.cli.{part}", lambda *_: 1 / 0)
    assert piped(f"{line} --save overlay")[0] == 0
    assert {"separated.mp4", "overlay.mp4", "contact_sheet.png", "timeline.png"} - set(os.listdir("out")) == lost
    assert {text.split()[0] for text in figures("out")["warnings"]} == lost
    assert len(dtmp.read_video("out/masks")) == 5
    if part == "reels.join" and files.is_live(Path(line.split()[1])):
        assert len(dtmp.read_video("out/video_pieces/video000000.mp4")) == 2
