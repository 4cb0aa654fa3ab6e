import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.cli import resuming, streaming
from dtmp_torch.cli.report import Report
from tests.helpers import encode

LINE = "run clip.avi --online --warm-up 6 --device cpu --line a=30,0,30,32 --zone 0,0,20,30 --save overlay"


def assert_same_run(first, second):
    a, b = (json.loads(Path(folder, "figures.json").read_text("utf-8")) for folder in (first, second))
    assert (a["frames"], a["psnr"]) == (b["frames"], b["psnr"])
    assert torch.equal(dtmp.read_video(f"{first}/masks"), dtmp.read_video(f"{second}/masks"))
    assert dtmp.psnr(*(dtmp.read_video(f"{folder}/separated.mp4") for folder in (first, second))) > 34
    for name in ("objects.csv", "tracks.txt", "events.jsonl", "timeline.png", "contact_sheet.png"):
        assert Path(first, name).read_bytes() == Path(second, name).read_bytes(), name
    assert a["counts"] == b["counts"]
    assert a["counts"]["appeared"] > 0
    assert len(dtmp.read_video(f"{second}/overlay.mp4")) == a["frames"]
    assert not Path(f"{second}.partial").exists()


@pytest.mark.parametrize(
    "trouble", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")], ids=["ctrl-c", "full"]
)
def test_a_broken_run_is_readable_and_resumes(dtmp_command, monkeypatch, trouble):
    monkeypatch.setattr(streaming, "_CHECKPOINT_FRAMES", 5)
    assert dtmp_command(f"{LINE} -o whole")[0] == 0
    add = Report.add

    def failing(self, shot, result):
        if shot.number == 14:
            raise trouble
        add(self, shot, result)

    with monkeypatch.context() as patch:
        patch.setattr(Report, "add", failing)
        assert "--resume goes on" in dtmp_command(f"{LINE} -o cut")[1]
    assert [len(dtmp.read_video(path)) for path in sorted(Path("cut.partial").glob("video*.mp4"))] == [6, 5]
    assert "add --resume" in dtmp_command(f"{LINE} -o cut")[1]
    assert "written with rate = 0.1, not 0.2" in dtmp_command(f"{LINE} -o cut --resume --rate 0.2")[1]
    Path("more.toml").write_text("adapt_frames = 10", "utf-8")
    encode("other.avi", (255 * dtmp.read_video("clip.avi").flip(0)).byte().numpy())
    for line, name in (
        (LINE.replace("clip", "other"), "the input"),
        (f"{LINE} --mask-threshold 0.7", "mask_threshold"),
        (f"{LINE} --noise-std 0.1", "noise_std"),
        (f"{LINE} --config more.toml", "adapt_frames"),
    ):
        assert f"written with {name} = " in dtmp_command(f"{line} -o cut --resume")[1]
    Path("clip.avi").rename("moved.avi")
    assert dtmp_command(f"{LINE.replace('clip', 'moved')} -o cut --resume --quiet")[0] == 0
    assert_same_run("whole", "cut")


@pytest.mark.slow
def test_a_killed_run_resumes(dtmp_command, scene):
    np.save("long.npy", scene[0][:, :32, :40].repeat(8, 1, 1))
    line = LINE.replace("clip.avi", "long.npy --axes THW")
    process = subprocess.Popen([sys.executable, "-m", "dtmp_torch", *line.split(), "-o", "cut"])
    while process.poll() is None and not Path("cut.partial/masks/bin000020.png").exists():
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert len(dtmp.read_video("cut.partial/masks")) > 20
    assert (dtmp_command(f"{line} -o cut --resume")[0], dtmp_command(f"{line} -o whole")[0]) == (0, 0)
    assert_same_run("whole", "cut")


@pytest.mark.parametrize("mode", ["", "--online --warm-up 0"])
def test_colour_through_the_command_line(dtmp_command, scene, mode):
    np.save("rgb.npy", scene[0][:10, ..., None] * torch.tensor([1, 0.6, 0.3]))
    assert dtmp_command("measure rgb.npy --color --operator hadamard --rate 0.3")[0] == 0
    assert dtmp_command(f"separate rgb.npz {mode}")[0] == 0
    recovered = dtmp.read_video("rgb_dtmp/separated.mp4", color=True)[-1, :, 16:, :80]
    assert dtmp.psnr(recovered, scene[0][9] * torch.tensor([1, 0.6, 0.3])[:, None, None]) > 28


@pytest.mark.parametrize("place", [0, 2**18 + 5, 3 * 2**18 - 1])
def test_the_checksum_sees_a_changed_byte_in_any_block_and_not_the_name(tmp_path, place):
    content = bytearray(3 * 2**18)
    for name in ("a", "b"):
        (tmp_path / name).write_bytes(content)
    content[place] = 1
    (tmp_path / "c").write_bytes(content)
    a, b, c = (resuming.checksum([tmp_path / name]) for name in "abc")
    assert a == b != c
