"""A simulated single-pixel camera that knows nothing but the exported masks."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.io.readings import detector, displays
from tests.helpers import STORED


def film(video, folder):
    """12-bit readings with shot noise, an unknown gain and an offset."""
    rng, files = np.random.default_rng(0), sorted(Path(folder).glob("frame*.npy"))
    light = np.stack([np.tensordot(np.load(files[t % len(files)]), frame) for t, frame in enumerate(video.numpy())])
    return np.round(rng.poisson(light * 1e5) / (1e5 * light.max()) * 3900 + 120)


@pytest.fixture
def video(scene):
    return torch.nn.functional.avg_pool2d(scene[0], 2)


@pytest.mark.parametrize(
    ("options", "first", "least"),
    [("", 0, 33), ("--scheme single", 0, 30), ("--scheme single", 1, 28), ("--repeat", 0, 24)],
    ids=["pairs", "single", "no dark reading", "one pattern"],
)
def test_readings_become_the_scene(dtmp_command, video, options, first, least):
    assert dtmp_command(f"patterns --size 40x32 --frames 24 --rate 0.3 {options}")[0] == 0
    np.savetxt("r.csv", film(video, "patterns")[:, first:], "%d", ";", header="Readings")
    display = displays.read_manifest(Path("patterns"))
    frames = dtmp.separate(detector.read_measurements(Path("r.csv"), display, detector.Choices()), display.op).frames
    assert dtmp.psnr(frames * video.mean() / frames.mean(), video) > least


def test_lost_readings_and_dropped_frames_on_the_command_line(dtmp_command, video, scene):
    assert dtmp_command("patterns --size 40x32 --frames 24 --rate 0.3")[0] == 0
    readings = film(video, "patterns")
    readings[::2, 5:40], readings[18] = np.nan, np.nan
    np.save("r.npy", readings)
    assert dtmp_command("separate r.npy --patterns patterns")[0] == 0
    figures = json.loads(Path("r_dtmp/figures.json").read_text("utf-8"))
    assert (figures["frames"], figures["failed_frames"]) == (24, [18])
    assert dtmp_command("separate r.npy --patterns patterns --online")[0] == 0
    figures = json.loads(Path("r_dtmp/figures.json").read_text("utf-8"))
    assert (figures["frames"], figures["dropped_frames"]) == (23, 1)
    assert (dtmp.read_video("r_dtmp/masks")[-1] != scene[1][-1, ::2, ::2]).float().mean() < 0.08


def test_pictures_hold_the_masks_and_the_stored_manifest_opens(dtmp_command):
    assert dtmp_command("patterns --size 5x4 --frames 2 --rate 0.5 --seed 3 --format png")[0] == 0
    display = displays.read_manifest(STORED / "patterns_v1.json")
    masks = dtmp.read_video("patterns/frame000001")
    assert torch.equal(masks[::2] - masks[1::2], display.op.patterns(1).float())
