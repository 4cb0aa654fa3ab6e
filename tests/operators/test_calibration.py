"""Snapshot cameras whose masks and readings are not quite as stated."""

import functools
import warnings

import pytest
import torch
from hypothesis import given, settings, strategies as st

import dtmp_torch as dtmp
from dtmp_torch.io.readings.snapshots import read_snapshots
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, randn

SIDE = 80
VIDEO, MASKS = GeneratedVideo((SIDE, SIDE)).clip(6, start=30)[0], (rand(6, SIDE, SIDE) > 0.5).float()
OP, GAINS = dtmp.CodedExposure(MASKS), torch.tensor([1.7, 1.0, 0.7, 0.7, 0.8, 1.1])
Y = OP.A(VIDEO)
LIT = VIDEO * GAINS[:, None, None]
SPOILT = {
    r"black level is 1[67]\.\d% of the mean reading": Y + 0.2 * Y.mean(),
    "moved by 1 pixels to the right and -2 down": (VIDEO * MASKS.roll((-2, 1), (1, 2))).sum(0),
    "10.0% of the readings are clipped": Y.clamp_max(Y.quantile(0.9)),
}


def psnr(y, op=OP, **more):
    return dtmp.psnr(dtmp.separate(y, op, **more).frames[:, 3:-3, 3:-3], VIDEO[:, 3:-3, 3:-3])


def findings(y, op=OP):
    return dict(op.bind(y, 0)[1].findings)


clean = functools.cache(lambda: psnr(Y))


@pytest.mark.parametrize("finding", SPOILT, ids=["black", "slip", "clipping"])
def test_a_fault_is_found_named_and_mended(finding):
    with pytest.warns(dtmp.FitWarning, match=finding) as caught:
        assert psnr(SPOILT[finding]) > clean() - 1.5
    assert len(caught) == 1


def test_uneven_frames_stay_so_unless_the_user_evens_them():
    with pytest.warns(dtmp.FitWarning, match="not equally bright.*--even"):
        frames = dtmp.separate(OP.A(LIT), OP).frames
    assert dtmp.psnr(frames[:, 3:-3, 3:-3], LIT[:, 3:-3, 3:-3]) > clean() - 1.5
    assert dtmp.psnr(OP.A(frames), OP.A(LIT)) > 50
    with pytest.warns(dtmp.FitWarning, match="not shown for equal times, and got the gains 1.(69|70), 1.00, 0.70"):
        assert psnr(OP.A(LIT), dtmp.CodedExposure(MASKS, even=True)) > clean() - 1.5


LONG = GeneratedVideo((SIDE, SIDE)).clip(24, start=30)[0]
TIME = torch.arange(24.0)


@pytest.mark.filterwarnings("ignore::dtmp_torch.FitWarning")
@pytest.mark.parametrize(
    ("light", "gains"),
    [(1 + 0.6 * (TIME == 9), 1), (0.93**TIME, 1), (1 + 0 * TIME, GAINS), (1 + 0.6 * (TIME == 9), GAINS)],
    ids=["flash", "fade", "masks", "both"],
)
def test_only_gains_that_recur_in_steady_light_are_divided_out(light, gains):
    video = LONG * light[:, None, None]
    y = dtmp.CodedExposure(MASKS, gains=torch.ones(6) * gains).A(video)
    frames = dtmp.separate(y, OP, iterations=6).frames
    torch.testing.assert_close(frames.mean((1, 2)), video.mean((1, 2)), rtol=0.1, atol=0)


@pytest.mark.filterwarnings("ignore::dtmp_torch.FitWarning")
def test_a_stream_learns_the_gains_and_stores_them(tmp_path):
    y, first = dtmp.CodedExposure(MASKS, gains=GAINS).A(LONG), dtmp.OnlineSeparator(OP, dtmp.methods.Fast(iterations=4))
    torch.testing.assert_close(first.step(y[0]).frames.mean((1, 2)), GAINS * LONG[:6].mean(), rtol=0.1, atol=0)
    first.save(tmp_path / "state.npz")
    (second := dtmp.OnlineSeparator(OP)).load(tmp_path / "state.npz")
    torch.testing.assert_close(second.step(y[1]).frames.mean((1, 2)), LONG[6:12].mean((1, 2)), rtol=0.1, atol=0)
    assert OP.evidence == ()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lost", [None, rand(1, SIDE, SIDE) < 0.01])
def test_a_given_black_level_is_taken_out(lost):
    black = dtmp.CodedExposure(MASKS, black=0.25)
    found, wanted = (dtmp.separate(y, op, lost=lost, iterations=2).frames for y, op in ((Y + 0.25, black), (Y, OP)))
    assert dtmp.psnr(found, wanted) > 50


@pytest.mark.filterwarnings("error")
def test_what_is_given_is_used_and_not_looked_for():
    op = dtmp.CodedExposure(MASKS, gains=GAINS, shift=(1, -2), saturation=2.5)
    wanted = (VIDEO * MASKS.roll((-2, 1), (1, 2)) * GAINS[:, None, None]).sum(0)
    torch.testing.assert_close(op.A(VIDEO)[0, :-2, 1:], wanted[:-2, 1:])
    assert psnr(wanted.clamp_max(2.5), op) > clean() - 1.5
    assert not findings(wanted, dtmp.CodedExposure(MASKS, calibrate=False))


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        (MASKS.mT, "would if they were transposed"),
        (MASKS.flip(1), "would if they were upside down"),
        (MASKS.roll(-9, 2), "would if they were moved by 9 pixels to the right and 0 down"),
        (torch.cat([MASKS, MASKS[:2].mT]), r"too many masks: .* \[6, 7\]"),
    ],
)
def test_a_wrong_calibration_is_named(stated, cause):
    with pytest.warns(dtmp.FitWarning, match=cause):
        dtmp.separate(Y, dtmp.CodedExposure(stated), iterations=1)


@settings(max_examples=20)
@given(st.integers(0, 99), st.integers(2, 10), st.sampled_from(["random", "grey", "plate", "rolling"]), st.booleans())
def test_a_true_calibration_draws_no_finding(seed, count, kind, noisy):
    video, noise = GeneratedVideo((48, 64), seed).clip(count, start=seed)[0], rand(count, 48, 64, seed=seed)
    rows = (torch.arange(48)[:, None] - torch.arange(count)[:, None, None]) % count < (count + 1) // 2
    plate = torch.stack([noise[0].roll(t, 0) > 0.5 for t in range(count)])
    op = dtmp.CodedExposure(
        {"random": noise > 0.5, "grey": noise, "plate": plate, "rolling": rows.expand_as(noise)}[kind]
    )
    y = op.A(video) + 0.05 * noisy * randn(48, 64)
    assert findings(y, op) == findings((255 * y).round(), op) == {}


def test_a_white_scene_is_not_clipped():
    assert not findings(dtmp.CodedExposure(MASKS[:3]).A(torch.ones(3, SIDE, SIDE)), dtmp.CodedExposure(MASKS[:3]))


def test_a_stream_warns_once():
    stream, y = dtmp.OnlineSeparator(OP, dtmp.methods.Fast(iterations=2)), OP.A(LIT)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stream.step(y), stream.step(1.3 * y)
    assert len(caught) == 1


def test_the_photon_model_beats_the_gaussian_one_at_100_photons():
    video = VIDEO * torch.linspace(0.05, 1, SIDE) ** 2
    photons = 100 / float(OP.A(video).mean())
    y = torch.poisson(photons * OP.A(video), torch.Generator().manual_seed(0)) / photons
    told = {"noise_std": float((y - OP.A(video)).std())}
    counted, *gaussian = (
        dtmp.psnr(dtmp.separate(y, op, **more).frames, video)
        for op, more in ((dtmp.CodedExposure(MASKS, photons=photons), {}), (OP, {}), (OP, told))
    )
    assert counted > max(gaussian)


@pytest.mark.parametrize("bayer", ["RGGB", "grbg", "GBRG", "BGGR"])
def test_a_mosaic_passes_one_colour_at_each_site_and_has_its_transpose(bayer):
    masks, x, y = rand(2, 5, 7).double(), randn(4, 3, 5, 7, dtype=torch.float64), randn(2, 5, 7, seed=1).double()
    op, wanted = dtmp.CodedExposure(masks, bayer=bayer), torch.zeros_like(y)
    for k, letter in enumerate(bayer.upper()):
        site = ..., slice(k // 2, None, 2), slice(k % 2, None, 2)
        wanted[site] = (x[:, "RGB".index(letter)].view(2, 2, 5, 7) * masks).sum(1)[site]
    torch.testing.assert_close(op.A(x), wanted)
    torch.testing.assert_close((op.A_adjoint(y) * x).sum(), (wanted * y).sum())


@pytest.mark.filterwarnings("error")
def test_colour_behind_a_mosaic_offline_and_as_a_saved_stream(tmp_path):
    video = VIDEO[:, None, :48, :48] ** torch.tensor([0.6, 1, 1.8])[:, None, None]
    op = dtmp.CodedExposure(MASKS[:3, :48, :48], bayer="GRBG")
    y, stream, resumed = op.A(video), dtmp.OnlineSeparator(op), dtmp.OnlineSeparator(op)
    assert dtmp.psnr(stream.warm_up(y[:1]).frames, video[:3]) > 28
    stream.save(tmp_path / "state.npz")
    resumed.load(tmp_path / "state.npz")
    result = resumed.step(y[1])
    assert dtmp.psnr(result.frames, video[3:]) > 28
    assert result.mask.shape == (3, 48, 48)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"bayer": "RGB"}, "bayer must be one of"),
        ({"gains": (1, 2)}, "gains must be 6 numbers"),
        ({"gains": [0] * 6}, "each of gains"),
        ({"shift": (0.5, 0)}, "each of shift must be an integer"),
        ({"photons": -1}, "photons must be in"),
    ],
)
def test_bad_settings_are_named(more, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dtmp.CodedExposure(MASKS, **more)


def test_the_real_fan_has_slipped_and_the_benchmarks_are_clean(data):
    y, op, _ = read_snapshots(data("4fan14_cacti.mat"), None)
    assert "0 pixels to the right and 1 down" in findings(y, op)["shift"]
    assert set(findings(y, op)) == {"shift", "brightness"}
    for name in ("traffic48", "runner40", "4park8"):
        assert not findings(*read_snapshots(data(f"{name}_cacti.mat"), None)[:2])
