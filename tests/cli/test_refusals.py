"""Past a limit, and with a flag that would be ignored, a command says so at once."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import dtmp_torch as dtmp
from dtmp_torch._support import memory
from dtmp_torch.io.footage.video import Footage

PREDICT = "--resume", "--roi 0,0,9,9", "--min-area 3", "--save frames", "--frozen", "--compile", "--graph"
OFFLINE = "--warm-up 5", "--frozen", "--compile", "--graph", "--frame-iterations 2", "--absorb-frames 9"


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        *(("predict clip.avi --online", flag) for flag in PREDICT),
        *(("run clip.avi", flag) for flag in OFFLINE),
        ("bench --generated", "--teacher mine"),
        ("demo", "--denoiser-sigma 0.1"),
        ("run clip.avi", "--label-ignore 255"),
        *(("separate y.npz", flag) for flag in ("--lag 0", "--no-calibrate", "--frames 2", "--peak 255", "--even")),
        ("separate s.mat", "--gain 2"),
        ("separate r.csv --patterns p", "--black 3"),
        ("label y.npz", "--color"),
        ("label clip.avi", "--column 1"),
        ("train --steps 1", "--stop 4"),
        ("train clip.avi --steps 1", "--trust-labels"),
    ],
)
def test_a_flag_that_would_be_ignored(dtmp_command, line, flag):
    op = dtmp.FrameDCT((8, 8))
    dtmp.save_measurements("y.npz", op.A(np.ones((2, 8, 8))), op)
    scipy.io.savemat("s.mat", {"meas": np.ones((8, 8)), "mask": np.ones((8, 8, 2))})
    assert f"error: {flag.split()[0]} has no effect" in dtmp_command(f"{line} {flag}")[1]


def test_one_config_serves_every_command(dtmp_command):
    Path("my.toml").write_text("warm_up = 2\nfrozen = true\nstop = 3\nmin_area = 2\nlabel_ignore = [1, 2, 3]", "utf-8")
    for line in ("run clip.avi --no-compile", "predict clip.avi --rate 0.3"):
        assert dtmp_command(f"{line} --config my.toml")[0] == 0


@pytest.mark.parametrize(
    "text",
    ["roi = " + "[" * 3000 + "]" * 3000, "a = " + "{a = " * 3000, "zones" + ".a" * 30_000 + " = 1", "#" * 2**21],
    ids=["lists", "tables", "keys", "size"],
)
def test_a_config_that_is_too_deep_or_too_large(dtmp_command, text):
    Path("my.toml").write_text(text, "utf-8")
    status, printed = dtmp_command("demo --config my.toml")
    assert (status, printed.count("\n"), printed.split()[3]) == (1, 1, "my.toml")


def test_other_files_that_are_too_deep(dtmp_command):
    Path("out").mkdir()
    for name in ("patterns.json", "out/figures.json"):
        Path(name).write_text("[" * 100_000, "utf-8")
    assert "cannot read patterns.json as patterns" in dtmp_command("separate r.csv --patterns patterns.json")[1]
    assert "is not from an earlier run" in dtmp_command("run clip.avi -o out")[1]


def test_a_warm_up_that_is_too_large_is_refused_after_one_frame(dtmp_command, monkeypatch):
    read, frames = [], Footage.__iter__
    monkeypatch.setattr(memory, "available", lambda _: 2**27)
    monkeypatch.setattr(Footage, "__iter__", lambda self: (read.append(x[0]) or x for x in frames(self)))
    assert "warm up on fewer frames" in dtmp_command("run clip.avi --size 512x512 --online")[1]
    assert read == [0]
    assert "warm up on fewer frames" in dtmp_command("label clip.avi --size 512x512")[1]
    assert max(read) < 12
