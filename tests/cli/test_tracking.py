"""What a run says of its objects, and of itself."""

import csv
import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch._support import archive
from dtmp_torch.cli import main, streaming
from dtmp_torch.cli.report import Report
from dtmp_torch.tracking import overlay
from tests.background.helpers import filmed, walker

av = pytest.importorskip("av")

VIDEO = (255 * filmed(walker(40, speed=2)).clamp(0, 1)).byte()  # the centre is at (5 + 2 t, 45)


def figures(folder):
    return json.loads(Path(folder, "figures.json").read_text("utf-8"))


def events(folder):
    return [json.loads(line) for line in Path(folder, "events.jsonl").read_text("utf-8").splitlines()]


@pytest.fixture
def walk(dtmp_command):
    np.save("walk.npy", VIDEO)
    return dtmp_command


def test_the_files_hold_what_the_tracker_gives(walk):
    status, printed = walk("run walk.npy --rate 0.3 --fps 20 --line gate=50,0,50,72 --save masks,overlay --device cpu")
    tracker = dtmp.Tracker(lines={"gate": (50, 0, 50, 72)}, fps=20)
    tracks = tracker.update(np.load("walk_dtmp/mask.npy"))
    assert status == 0
    assert events("walk_dtmp") == json.loads(json.dumps([event._asdict() for event in tracker.events]))
    assert tracker.events[-1][:3] == ("crossed", 24, 1.2)
    assert "line 'gate': 0 moving left, 1 moving right" in printed
    assert figures("walk_dtmp")["counts"] == tracker.counts
    rows = [
        [t + 1, k, x + 1, y + 1, u - x, v - y, 1, -1, -1, -1] for t, f in enumerate(tracks) for k, (x, y, u, v), *_ in f
    ]
    assert np.loadtxt("walk_dtmp/tracks.txt", delimiter=",").tolist() == rows
    last = max(
        csv.DictReader(Path("walk_dtmp/objects.csv").read_text("utf-8").splitlines()), key=lambda r: int(r["frame"])
    )
    assert (last["track"], last["time"]) == ("1", "1.95")
    red, green, blue = dtmp.read_video("walk_dtmp/overlay.mp4", color=True)[5, :, 20:70, 50].mean(1)
    assert min(red, green) > blue + 0.2  # the line is yellow
    with Image.open("walk_dtmp/timeline.png") as timeline:
        assert (46, 139, 87) in [colour for _, colour in timeline.getcolors(2**16)]  # there are tracks


@pytest.mark.parametrize("name", ['=HYPERLINK("a","b")', "a,b\n'c'=", "Tür 门 $x$"])
@pytest.mark.slow
def test_a_name_stays_text(walk, name):
    Path("my.toml").write_text(f"[zones]\n{json.dumps(name)} = [[40, 0], [96, 0], [96, 72], [40, 72]]", "utf-8")
    for more in (["--zone", f"{name}=40,0,96,72"], ["--config", "my.toml"]):
        assert main(["run", "walk.npy", "--rate", "0.3", "--save", "overlay", *more]) == 0
        assert [(event["name"], event["time"]) for event in events("walk_dtmp") if event["name"]] == [(name, None)]
        assert figures("walk_dtmp")["counts"]["zones"] == {name: {"entered": 1, "left": 0}}
        assert name[:3] not in Path("walk_dtmp/objects.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--line a=0,0,500,10", "the line 'a' has the point (500, 10), which is outside the frame of 96x72"),
        ("--line a=0,0,5,x", "the line 'a' must be numbers"),
        ("--zone a=0,0,9,9 --zone a=1,1,5,5", "two of --zone have the name 'a'"),
        ("--fps 0", "fps must be in"),
        ("--track-area 0", "track_area must be at least 1"),
        ("--save tracks", "--save takes some of"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(walk, more, message):
    assert message in walk(f"run walk.npy --online {more}")[1]
    assert not list(Path().glob("walk_dtmp*"))


def test_events_have_the_videos_own_times(walk):
    with av.open("uneven.mkv", "w") as file:
        stream = file.add_stream("ffv1", 25, width=96, height=72, pix_fmt="gray")
        for t, pixels in enumerate(VIDEO):
            frame = av.VideoFrame.from_ndarray(pixels.numpy(), "gray")
            frame.pts, frame.time_base = 100 + t + 50 * (t > 10), Fraction(1, 25)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    for more, time in (("", (24 + 50) / 25), ("--fps 10", 2.4)):
        assert walk(f"run uneven.mkv --rate 0.3 --start 2 --line 50,0,50,72 {more}")[0] == 0
        assert [events("uneven_dtmp")[-1][key] for key in ("frame", "time", "name")] == [24, time, "line 1"]


def test_the_figures_name_the_input_the_version_and_every_setting(walk):
    assert walk("run walk.npy --stop 6 --rate 1 --mask-threshold 0.6")[1].count("fit") == 0
    found = figures("walk_dtmp")
    assert (found["input"], found["dtmp_torch"], found["fit"]) == ("walk.npy", dtmp.__version__, None)
    wanted = vars(dtmp.methods.Fast(mask_threshold=0.6)) | {"stop": 6, "warm_up": 70, "patience": 30, "snr": None}
    assert {key: found["settings"][key] for key in wanted} == wanted
    assert found["ssim"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("mode", ["", "--online --warm-up 8"])
def test_separate_takes_an_excerpt(walk, mode):
    Path("my.toml").write_text("start = 4", "utf-8")  # of the footage, which `separate` must not apply again
    assert walk("measure walk.npy --rate 0.3 --config my.toml")[0] == 0
    assert walk(f"separate walk.npz --start 10 --stop 22 --save frames --config my.toml {mode}")[0] == 0
    assert sorted(int(path.stem[3:]) for path in Path("walk_dtmp/masks").iterdir()) == list(range(10, 22))
    assert dtmp.psnr(np.load("walk_dtmp/frames.npy"), VIDEO[14:26]) > 35
    assert "start must be between 0 and 35" in walk("separate walk.npz --start 36")[1]


def test_a_users_file_beside_an_earlier_releases_output_is_kept(walk):
    Path("walk_dtmp").mkdir()
    Path("walk_dtmp/figures.json").write_text('{"dtmp_torch": "0.1.0"}', "utf-8")
    Path("walk_dtmp/tracks.txt").write_text("mine", "utf-8")
    assert "tracks.txt exists and is not from an earlier run" in walk("run walk.npy --stop 3")[1]


def test_a_run_that_an_earlier_release_began_gets_all_the_columns(walk, monkeypatch):
    monkeypatch.setattr(streaming, "_CHECKPOINT_FRAMES", 5)
    add, line = Report.add, "run walk.npy --rate 0.3 --online --warm-up 10"

    def failing(self, shot, result):
        add(self, shot, result) if shot.number < 15 else (_ for _ in ()).throw(KeyboardInterrupt)

    with monkeypatch.context() as patch:
        patch.setattr(Report, "add", failing)
        walk(line)
    table, state = Path("walk_dtmp.partial/objects.csv"), Path("walk_dtmp.partial/state.npz")
    table.write_bytes(b"".join(b",".join(row.split(b",")[:7]) + b"\n" for row in table.read_bytes().splitlines()))
    arrays = dict(np.load(state))
    header = json.loads(str(arrays.pop("header")))
    del header["report"]["logs"]
    header["report"]["tally"]["object_bytes"] = table.stat().st_size
    archive.write(state, "stream state", header["version"], header, arrays)
    assert walk(f"{line} --resume")[0] == 0
    rows = list(csv.reader(Path("walk_dtmp/objects.csv").read_text("utf-8").splitlines()))
    assert ({len(row) for row in rows}, rows[-1][0]) == ({9}, "39")
    assert events("walk_dtmp")[0]["frame"] == 18


@pytest.mark.parametrize("zoom", [1, 9])
def test_the_overlay_has_the_mask_the_box_its_label_and_its_trail(zoom):
    frame, drawing, colour = (
        torch.zeros(120 * zoom, 120 * zoom),
        overlay.Overlay(dtmp.Tracker()),
        list(overlay.colour_of(3)),
    )
    mask = frame > 0
    mask[70 * zoom : 80 * zoom, 80 * zoom : 90 * zoom] = True
    for left in (10, 60):
        box = tuple(zoom * edge for edge in (left, 30, left + 40, 90))
        picture = drawing.add(frame, mask, [dtmp.Track(3, box, (0, 0), 9, False)])()
    box, trail, label, empty, masked = (
        picture[:, y * zoom, x * zoom].tolist() for y, x in ((80, 60), (60, 45), (29, 60), (20, 20), (75, 85))
    )
    assert box == trail == label == colour
    assert masked[0] > masked[2] > max(empty)
