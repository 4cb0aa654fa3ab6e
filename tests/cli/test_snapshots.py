"""Snapshot files as labs keep them."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch.io.readings.snapshots import Layout, read_snapshots
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand

VIDEO, MASKS = GeneratedVideo((32, 40)).clip(8)[0], (rand(4, 32, 40) > 0.5).float()
ROLLING = ((torch.arange(32)[:, None] - torch.arange(4)[:, None, None]) % 4 < 2).float().expand(4, 32, 40)
Y = dtmp.CodedExposure(MASKS).A(VIDEO)


def last(x):
    return np.moveaxis(x.numpy(), 0, -1)


@pytest.mark.parametrize("form", ["other names", "named", "own file", "pictures", "time last", "more masks"])
def test_each_form_gives_the_same_snapshots_and_masks(tmp_path, form):
    path, layout = tmp_path / "shots.mat", Layout()
    if form == "other names":
        scipy.io.savemat(path, {"Y": last(Y), "Phi": last(MASKS), "note": [[1]]})
    elif form == "named":
        scipy.io.savemat(path, {"a": last(Y), "b": last(MASKS)})
        with pytest.raises(ValueError, match="name the snapshots with --variable"):
            read_snapshots(path, None)
        layout = Layout("a", None, "b")
    elif form == "own file":
        np.save(path := tmp_path / "shots.npy", Y)
        scipy.io.savemat(tmp_path / "calibration.mat", {"anything": last(MASKS), "exposure": [[3]]})
        layout = Layout(mask=tmp_path / "calibration.mat")
    elif form == "pictures":
        scipy.io.savemat(path, {"raw": last(Y)})
        for t, mask in enumerate(MASKS):
            Image.fromarray((255 * mask).byte().numpy()).save(tmp_path / f"mask{t}.png")
        layout = Layout(mask=tmp_path)
    elif form == "time last":
        np.savez(path := tmp_path / "shots.npz", meas=last(Y), mask=last(MASKS))
    else:
        scipy.io.savemat(path, {"meas": last(Y), "mask": last(torch.cat([MASKS, MASKS]))})
        layout = Layout(frames=4)
    y, op, truth = read_snapshots(path, None, layout)
    torch.testing.assert_close([y, op.masks], [Y, MASKS])
    assert truth is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("axes", [(32, 4), (32, 1, 4), (32, 40, 4)])
def test_a_rolling_shutters_masks(tmp_path, axes):
    stored = last(ROLLING) if axes[1:] == (40, 4) else last(ROLLING)[:, 0].reshape(axes)
    scipy.io.savemat(tmp_path / "a.mat", {"meas": (ROLLING * VIDEO[:4]).sum(0).numpy(), "mask": stored})
    y, op, _ = read_snapshots(tmp_path / "a.mat", None)
    assert torch.equal(op.masks, ROLLING)
    torch.testing.assert_close(y, op.A(VIDEO[:4]))


@pytest.mark.filterwarnings("error")
def test_a_rolling_shutter_gives_more_than_the_best_still_picture():
    op, video = dtmp.CodedExposure(ROLLING), GeneratedVideo((32, 40)).clip(16)[0][::4]
    still = video.mean(0).expand_as(video)
    assert dtmp.psnr(dtmp.separate(op.A(video), op).frames, video) > dtmp.psnr(still, video) + 1


@pytest.mark.xfail(strict=True, reason="29.1 dB: objects of high contrast flicker, which these masks cannot see")
def test_a_rolling_shutter_is_solved_to_30_db():
    op = dtmp.CodedExposure(ROLLING)
    assert dtmp.psnr(dtmp.separate(op.A(VIDEO[:4]), op).frames, VIDEO[:4]) > 30


def test_true_frames_that_end_early_score_as_far_as_they_go(dtmp_command):
    scipy.io.savemat("a.mat", {"meas": 255 * last(Y), "mask": last(MASKS), "orig": 255 * last(VIDEO[:5])})
    assert dtmp_command("separate a.mat --save frames")[0] == 0
    wanted = dtmp.psnr(np.load("a_dtmp/frames.npy")[:5], VIDEO[:5])
    assert json.loads(Path("a_dtmp/figures.json").read_text("utf-8"))["psnr"] == pytest.approx(wanted, abs=0.01)
    assert "multiples of that" in dtmp_command("separate a.mat --start 3")[1]


def test_the_cameras_flags_are_in_the_files_units(dtmp_command):
    video = VIDEO[:4, None] * torch.tensor([1, 0.7, 0.4])[:, None, None]
    op = dtmp.CodedExposure(MASKS, bayer="GRBG", gains=(1.5, 1, 1, 0.5), shift=(1, 0), photons=5100, saturation=2)
    y = op.A(video).clamp_max(2)
    scipy.io.savemat("a.mat", {"meas_bayer": 255 * last(y), "mask_bayer": last(MASKS)})
    line = "separate a.mat --bayer GRBG --gains 1.5,1,1,0.5 --shift 1,0 --photons 20 --saturation 510 --iterations 3"
    assert dtmp_command(f"{line} --save frames")[0] == 0
    assert dtmp.psnr(np.load("a_dtmp/frames.npy"), dtmp.separate(255 * y / 255, op, iterations=3).frames) > 60
