"""Results without loss, snapshots, and inputs that come through a pipe."""

import io
import json
import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import dtmp_torch as dtmp
from dtmp_torch._support import files
from dtmp_torch.cli import main, streaming
from dtmp_torch.cli.report import Report
from tests.cli.test_camera import film
from tests.helpers import rand

av = pytest.importorskip("av")

FIELDS = ("frames", "background", "foreground", "probability")


def figures(folder):
    return json.loads(Path(folder, "figures.json").read_text("utf-8"))


def test_saved_arrays_are_those_of_the_api(dtmp_command):
    assert dtmp_command(f"run clip.avi --stop 8 --save {','.join(FIELDS)}")[0] == 0
    video = dtmp.read_video("clip.avi", stop=8)
    op = dtmp.FrameDCT(video.shape[1:])
    result = dtmp.separate(op.A(video), op)
    for name in FIELDS:
        torch.testing.assert_close(
            torch.from_numpy(np.load(f"clip_dtmp/{name}.npy")), getattr(result, name), atol=0, rtol=0
        )
    assert figures("clip_dtmp")["fit"] == pytest.approx(float(result.fit.mean()))
    assert dtmp_command("run clip.avi --stop 2 --save frames")[0] == 0
    assert [path.name for path in Path("clip_dtmp").glob("*.npy")] == ["frames.npy"]
    np.save("clip_dtmp/background.npy", [1])
    assert "not from an earlier run" in dtmp_command("run clip.avi --save background")[1]
    assert "would overwrite the input" in dtmp_command("run clip_dtmp/frames.npy --axes THW -o clip_dtmp")[1]
    assert "got 'boxes'" in dtmp_command("run clip.avi --save boxes")[1]


def test_saved_arrays_resume(dtmp_command, monkeypatch):
    monkeypatch.setattr(streaming, "_CHECKPOINT_FRAMES", 4)
    line, add = "run clip.avi --stop 14 --online --warm-up 3 --save frames,probability", Report.add

    def failing(self, shot, result):
        add(self, shot, result)
        if shot.number == 9:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Report, "add", failing)
        assert dtmp_command(f"{line} -o cut")[0] == 130
    assert (dtmp_command(f"{line} -o cut --resume")[0], dtmp_command(f"{line} -o whole")[0]) == (0, 0)
    for name in ("frames", "probability"):
        assert Path(f"cut/{name}.npy").read_bytes() == Path(f"whole/{name}.npy").read_bytes()
    assert np.load("cut/frames.npy").shape == (14, 64, 80)


@pytest.mark.parametrize("mode", ["", "--online --warm-up 4"])
def test_a_mat_of_snapshots(dtmp_command, scene, mode):
    orig, mask = 255 * scene[0][:12].permute(1, 2, 0).double().numpy(), (rand(64, 80, 4) > 0.5).numpy()
    scipy.io.savemat(
        "s.mat", {"orig": orig, "mask": mask, "meas": (orig.reshape(64, 80, 3, 4) * mask[:, :, None]).sum(3)}
    )
    assert dtmp_command(f"separate s.mat --save frames {mode}")[0] == 0
    psnr = dtmp.psnr(torch.from_numpy(np.load("s_dtmp/frames.npy")), scene[0][:12])
    assert figures("s_dtmp")["psnr"] == pytest.approx(psnr, abs=0.01)
    assert psnr > 31


def test_a_wrong_seed_is_in_the_figures(dtmp_command, scene):
    dtmp.save_measurements("y.npz", dtmp.FrameDCT((64, 80), seed=2).A(scene[0][:3]), dtmp.FrameDCT((64, 80)))
    assert dtmp_command("separate y.npz")[0] == 0
    assert figures("y_dtmp")["failed_frames"] == [0, 1, 2]
    assert "fit seed 2" in figures("y_dtmp")["warnings"][0]


def fed(dtmp_command, line, pieces):
    """Run a command on a pipe, which gets each piece only once the last has its mask. Gives the pieces that had."""
    if not hasattr(os, "mkfifo"):
        pytest.skip("this system has no FIFOs")
    os.mkfifo("pipe")
    answered, ended = [], threading.Event()

    def feed():
        with open("pipe", "wb", buffering=0) as pipe:
            for t, piece in enumerate(pieces):
                pipe.write(piece)
                patience = time.monotonic() + 30
                while not (there := Path(f"out/masks/bin{t:06d}.png").exists()) and time.monotonic() < patience:
                    if ended.wait(0.005):
                        return
                if not there:
                    return
                answered.append(Path("out/objects.csv").read_text("utf-8"))

    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    status, printed = dtmp_command(f"{line} --online --warm-up 0 --save frames -o out --reconnect 0")
    ended.set()
    feeder.join()
    assert status == 0, printed
    assert sorted(path.name for path in Path("out").iterdir()) == [
        *("contact_sheet.png", "events.jsonl", "figures.json", "frames.npy", "masks", "objects.csv", "progress.json"),
        *("separated.mp4", "state.npz", "timeline.png", "tracks.txt"),
    ]
    return answered


@pytest.mark.parametrize("between", [",", "\n"], ids=["rows", "column"])
def test_live_readings_are_answered_frame_by_frame(dtmp_command, scene, between):
    assert dtmp_command("patterns --size 40x32 --frames 6 --rate 0.3")[0] == 0
    rows = film(torch.nn.functional.avg_pool2d(scene[0][:6], 2), "patterns")
    pieces = [(between.join(map(str, row)) + "\n").encode() for row in rows]
    assert (
        len(fed(dtmp_command, "separate pipe --patterns patterns --gain 5", [b"Volts\n" + pieces[0], *pieces[1:]])) == 6
    )
    Path("r.csv").write_bytes(b"".join(pieces))
    assert dtmp_command("separate r.csv --patterns patterns --gain 5 --online --warm-up 0 --save frames")[0] == 0
    np.testing.assert_array_equal(np.load("out/frames.npy"), np.load("r_dtmp/frames.npy"))


def test_live_footage_is_answered_frame_by_frame(dtmp_command, scene):
    frames = [b"FRAME\n" + frame.numpy().tobytes() for frame in (scene[0][:6] * 255).round().byte()]
    pieces = [b"YUV4MPEG2 W80 H64 F25:1 Ip A1:1 Cmono XCOLORRANGE=FULL\n" + frames[0], *frames[1:]]
    assert len(fed(dtmp_command, "run pipe", pieces)) == 6
    assert dtmp_command("run clip.avi --stop 6 --online --warm-up 0")[0] == 0
    assert figures("out")["psnr"] == figures("clip_dtmp")["psnr"]


def test_a_live_transport_stream_is_answered_two_frames_late(dtmp_command, scene):
    """There a frame only ends where the next begins, both in the container and in the codec."""
    pieces, sent = [], io.BytesIO()
    with av.open(sent, "w", format="mpegts", options={"flush_packets": "1"}) as container:
        stream = container.add_stream("libx264", rate=25, options={"tune": "zerolatency", "qp": "0"})
        stream.height, stream.width = 64, 80
        for frame in (scene[0][:8] * 200 + 50 * rand(8, 64, 80)).byte().numpy():
            before = sent.tell()
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
            pieces.append(sent.getvalue()[before:])
    assert len(fed(dtmp_command, "run pipe", [b"".join(pieces[:3]), *pieces[3:]])) == 6
    assert figures("out")["frames"] == 8


def test_standard_input(dtmp_command, monkeypatch):
    with open("clip.avi", "rb") as file:
        monkeypatch.setattr("sys.stdin", file)
        assert dtmp_command("run - --online --stop 5")[0] == 0
    assert figures(*Path().glob("stdin_*_dtmp"))["frames"] == 5


def test_ctrl_c_while_a_pipe_is_silent_finishes_what_was_solved(dtmp_command, monkeypatch, scene, capsys):
    frames = b"".join(b"FRAME\n" + frame.numpy().tobytes() for frame in (scene[0][:3] * 255).byte())

    class Silent(io.BytesIO):
        def seekable(self):
            return False

        def read(self, size):
            if data := super().read(size):
                return data
            raise KeyboardInterrupt

    monkeypatch.setattr(files, "opened", lambda _: Silent(b"YUV4MPEG2 W80 H64 F25:1 Ip A1:1 Cmono\n" + frames))
    status, printed = main(["run", "-", "--online", "--warm-up", "0", "-o", "out"]), capsys.readouterr()
    assert (status, printed.err) == (130, "dtmp run: interrupted; what is done is in out\n")
    assert printed.out.startswith("3 frames of 80x64")
    assert "objects: 0 appeared" in printed.out
    assert figures("out")["frames"] == len(dtmp.read_video("out/separated.mp4")) == 3
