"""Live runs whose source drops, and which are stopped and go on. The servers are the tests' own, on loopback."""

import contextlib
import functools
import http.server
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import scipy

import dtmp_torch as dtmp
from dtmp_torch.cli import journal, logs
from tests.background.helpers import H, W, filmed, walker
from tests.cli.test_tracking import events, figures
from tests.helpers import STORED

pytest.importorskip("av")

VIDEO = (255 * filmed(walker(300, speed=3)).clamp(0, 1)).byte().numpy()
GATE = "--line gate=48,0,48,72"


def y4m(frames):
    head = f"YUV4MPEG2 W{W} H{H} F25:1 Ip A1:1 Cmono XCOLORRANGE=FULL\n".encode()
    return head + b"".join(b"FRAME\n" + frame.tobytes() for frame in frames)


@contextlib.contextmanager
def serving(*answers):
    """A server that answers one connection after another, with bytes or by a function, and then is gone."""
    server = socket.create_server(("127.0.0.1", 0))
    server.settimeout(60)

    def serve():
        with server, contextlib.suppress(TimeoutError):
            for answer in answers:
                with server.accept()[0] as client, contextlib.suppress(ConnectionError):
                    answer(client) if callable(answer) else client.sendall(answer)

    threading.Thread(target=serve, daemon=True).start()
    yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


def deeds(folder):
    keys = "kind", "frame", "track", "name", "direction"
    return [[event[key] for key in keys] for event in events(folder) if event["kind"] != "gap"]


def gaps(folder):
    return [event["frame"] for event in events(folder) if event["kind"] == "gap"]


@pytest.fixture
def whole(dtmp_command):
    def run(command, count):
        np.save("all.npy", VIDEO[:count])
        assert dtmp_command(f"{command} all.npy {GATE} --only events -o whole")[0] == 0
        return deeds("whole")

    return run


def test_an_address_is_opened_again_when_it_drops_or_falls_silent(dtmp_command, whole):
    def stalls(client):
        client.sendall(y4m(VIDEO[20:40]))
        client.recv(1)

    with serving(y4m(VIDEO[:20]), b"", b"nonsense" * 999, stalls, y4m(VIDEO[40:70])) as address:
        secret = address.replace("//", "//me:secret@") + "?tcp_nodelay=1&key=secret"
        status, printed = dtmp_command(f"subtract {secret} {GATE} --only events --timeout 0.3 --stop 70 -o out")
    assert status == 0, printed
    assert (deeds("out"), gaps("out")) == (whole("subtract", 70), [20, 40])
    assert sorted(os.listdir("out")) == ["events.jsonl", "figures.json", "progress.json", "state.npz"]
    assert figures("out")["input"] == address
    assert not any(b"secret" in path.read_bytes() for path in Path("out").iterdir())
    *_, gap, last = (event for event in events("out") if event["kind"] in ("gap", "crossed"))
    assert last["clock"] >= gap["clock"] > "2020"
    assert last["time"] > gap["time"] > 1.5 + gap["seconds"] > 1.8


def test_an_address_that_is_gone_is_named_without_its_password(dtmp_command):
    with serving(y4m(VIDEO[:5])) as address:
        line = f"run {address.replace('//', '//me:secret@')} --online --warm-up 0 --reconnect 0.2"
        assert dtmp_command(f"{line} -o out")[1].endswith(
            f"cannot read {address}: Connection refused; what is done is in out\n"
        )
    assert figures("out")["frames"] == 5
    assert dtmp_command(f"{line} --reconnect inf") == (
        1,
        f"dtmp run: error: cannot read {address}: Connection refused\n",
    )


def test_a_file_on_a_server_is_read_once(dtmp_command):
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler) as server:
        threading.Thread(target=functools.partial(server.serve_forever, 0.01), daemon=True).start()
        status, printed = dtmp_command(f"subtract http://127.0.0.1:{server.server_port}/clip.avi --only events -o out")
        server.shutdown()
    assert (status, figures("out")["frames"]) == (0, 24), printed


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no FIFOs")
def test_a_fifo_waits_for_its_next_writer(dtmp_command):
    os.mkfifo("pipe")

    def write():
        for first in (0, 4):
            Path("pipe").write_bytes(y4m(VIDEO[first : first + 4]))
            while not Path(f"out/masks/bin{first + 3:06d}.png").exists():
                time.sleep(0.01)
            time.sleep(0.2)

    threading.Thread(target=write, daemon=True).start()
    assert dtmp_command("run pipe --online --warm-up 0 --reconnect 1 -o out")[0] == 0
    assert (figures("out")["frames"], gaps("out")) == (8, [4])


@pytest.mark.parametrize("dies", [None, (journal, "write"), (logs.Logs, "flush")])
def test_a_live_folder_goes_on(dtmp_command, whole, monkeypatch, dies):
    wanted = whole("subtract", 64)
    crossing = [frame for kind, frame, *_ in wanted if kind == "crossed"][-1]
    line, got = f"{GATE} --save frames -o out --resume", crossing + (dies != (journal, "write"))
    with serving(y4m(VIDEO[: crossing + 1]), y4m(VIDEO[got:64])) as address:
        with monkeypatch.context() as patch:
            if dies:
                real, calls = getattr(*dies), []
                patch.setattr(
                    *dies, lambda *given: sys.exit() if calls.append(1) or len(calls) > crossing else real(*given)
                )
            with contextlib.suppress(SystemExit):
                dtmp_command(f"subtract {address} {line} --stop {crossing + 1}")
        assert dtmp_command(f"subtract {address} {line} --stop {64 - got}")[0] == 0
    assert [deed[::2] for deed in deeds("out")] == [deed[::2] for deed in wanted]
    assert (gaps("out"), figures("out")["counts"]) == ([got], figures("whole")["counts"])
    assert len(np.load("out/frames.npy")) == len(os.listdir("out/masks")) == figures("out")["frames"] == 64
    assert dies or len(dtmp.read_video("out/separated.mp4")) == 64


@pytest.mark.slow
def test_five_drops_and_two_kills_lose_and_repeat_no_event(dtmp_command, whole):
    ends, running = [35, 70, 100, 130, 165, 200, 250, 300], []

    def piece(first, end):
        def send(client):
            client.sendall(y4m(VIDEO[first:end]))
            if end in (100, 200):
                while json.loads(Path("out/progress.json").read_bytes())["last"][0] < end - 1:
                    time.sleep(0.02)
                running[-1].kill()
                running[-1].wait()

        return send

    with serving(*map(piece, [0, *ends], ends)) as address:
        for _ in range(3):
            line = f"run {address} --online --warm-up 20 {GATE} --only events --resume -o out"
            line += " --stop 100" * (len(running) == 2)
            running.append(subprocess.Popen([sys.executable, "-m", "dtmp_torch", *line.split()]))
            running[-1].wait(120)
    assert (running[-1].returncode, gaps("out")) == (0, ends[:-1])
    assert [deed[::2] for deed in deeds("out")] == [deed[::2] for deed in whole("run --online --warm-up 20", 300)]


def test_clips_show_the_events_and_parts_are_found_once(dtmp_command, monkeypatch):
    np.save("walk.npy", VIDEO[:60])
    label, calls = scipy.ndimage.label, []
    monkeypatch.setattr(scipy.ndimage, "label", lambda *given: calls.append(1) or label(*given))
    for _ in range(2):  # the second replaces the first
        assert dtmp_command(f"subtract walk.npy {GATE} --fps 2 --only clips,events,objects")[0] == 0
    assert len(calls) <= 120
    crossings = [event["frame"] for event in events("walk_dtmp") if event["kind"] == "crossed"]
    assert sorted(os.listdir("walk_dtmp/clips")) == [f"clip{frame - 4:06d}.mp4" for frame in crossings] != []
    assert {len(dtmp.read_video(path)) for path in Path("walk_dtmp/clips").iterdir()} == {9}
    assert sorted(os.listdir("walk_dtmp")) == ["clips", "events.jsonl", "figures.json", "objects.csv"]


def test_subtract_gives_the_subtractors_masks(dtmp_command):
    assert dtmp_command("subtract clip.avi --color --roi 0,0,40,64 --save background --device cpu")[0] == 0
    subtractor = dtmp.Subtractor()
    masks = np.stack([subtractor.apply(frame.permute(1, 2, 0)) for frame in dtmp.read_video("clip.avi", True)])
    assert (255 * dtmp.read_video("clip_dtmp/masks").numpy() == masks * (np.arange(80) < 40)).all()
    assert (np.load("clip_dtmp/background.npy")[-1] == subtractor.background().permute(2, 0, 1).numpy()).all()


def test_a_stored_progress_of_version_1_goes_on(dtmp_command):
    shutil.copytree(STORED / "live_v1", "out")  # of the first 11 frames, with no background
    with serving(y4m(VIDEO[11:14])) as address:
        assert dtmp_command(f"subtract {address} {GATE} --only events --stop 3 -o out --resume")[0] == 0
    assert [event["kind"] for event in events("out")] == ["appeared", "gap"]
    assert (gaps("out"), figures("out")["frames"], figures("out")["counts"]["appeared"]) == ([11], 14, 1)
