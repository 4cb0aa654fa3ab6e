"""A result says whether it can be trusted."""

import pytest
import torch

import dtmp_torch as dtmp
from tests.helpers import rand

OP = dtmp.FrameDCT((64, 80), 0.2, seed=3)


def decibels(y, error):
    return 10 * (y.square().mean(-1) / error.square().mean(-1)).log10()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["fast", "best"])
def test_the_fit_is_that_of_readings_that_were_never_seen(scene, method):
    video, other = scene[0][:14], dtmp.FrameDCT((64, 80), 0.2, seed=9)
    y, stream = OP.A(video), dtmp.OnlineSeparator(OP, method)
    results = [stream.warm_up(y[:12]), stream.step(y[12]), stream.step(y[13])]
    frames, fit = (
        torch.cat([getattr(results[0], name), *(getattr(r, name)[None] for r in results[1:])])
        for name in ("frames", "fit")
    )
    torch.testing.assert_close(fit, decibels(other.A(video), other.A(video - frames)), atol=3, rtol=0)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda video: dtmp.FrameDCT((64, 80), 0.2, seed=7).A(video), "fit seed 7, and not 3"),
        (lambda video: dtmp.FrameDCT((64, 80), 0.2, seed=12345).A(video), "the seed or the patterns are wrong"),
        (lambda video: OP.A(video).roll(1, -1), "shifted against the patterns: they come 1 late"),
        (lambda video: OP.A(video, start=1), "frame 0 was measured as frame 1"),
    ],
)
def test_readings_that_do_not_fit_are_warned_of_with_their_cause(scene, spoil, cause):
    with pytest.warns(dtmp.FitWarning, match=f"frames 0-11 do not fit .*{cause}"):
        assert dtmp.separate(spoil(scene[0][:12]), OP).fit.abs().max() < 1.5


@pytest.mark.parametrize("settings", [{"rate": 1.0}, {"rate": 0.8}, {"rate": 0.3, "repeat": True}])
def test_a_wrong_seed_cannot_pass_at_a_high_rate_or_under_one_pattern(scene, settings):
    right, wrong = (dtmp.FrameHadamard((64, 80), seed=seed, **settings) for seed in (0, 1))
    with pytest.warns(dtmp.FitWarning, match="fit seed 0"):
        dtmp.separate(right.A(scene[0][:6]), wrong)


def test_an_inverted_detector(scene):
    with pytest.warns(dtmp.FitWarning, match="the detector is inverted"):
        dtmp.separate(-OP.A(scene[0][:6]), OP)


def test_the_frame_that_failed_is_named_once(scene):
    y = OP.A(scene[0][:16], start=100)
    y[[5, 12, 13]] = y[[5, 12, 13]].flip(-1)
    stream = dtmp.OnlineSeparator(OP, start=100)
    with pytest.warns(dtmp.FitWarning) as told:
        fits = [*stream.warm_up(y[:10]).fit, *(stream.step(row).fit for row in y[10:])]
    assert [warning.message.frames for warning in told] == [[105], [112]]
    assert [t for t, fit in enumerate(fits) if fit < 3] == [5, 12, 13]


def test_wrong_masks_of_a_coded_exposure(scene):
    right, wrong = (dtmp.CodedExposure(rand(8, 64, 80, seed=seed) > 0.5) for seed in (0, 1))
    with pytest.warns(dtmp.FitWarning, match="frames 0-7 do not fit"):
        dtmp.separate(right.A(scene[0][:8]), wrong, iterations=4)


@pytest.mark.parametrize("colour", [False, True])
def test_a_dropped_frame_offline_is_filled_in_and_named(scene, colour):
    video = scene[0][:10, None].expand(-1, 3, -1, -1) if colour else scene[0][:10]
    y = OP.A(video)
    y[[0, 4]] = torch.nan
    with pytest.warns(dtmp.FitWarning, match="frames 0, 4: hardly any readings"):
        result = dtmp.separate(y, OP, lost=y.isnan())
    assert (result.fit == 0).nonzero().flatten().tolist() == [0, 4]
    torch.testing.assert_close(result.frames[4], (result.frames[3] + result.frames[5]) / 2)
    assert dtmp.psnr(result.frames[5:], video[5:]) > 30


def test_the_fit_goes_on_rising_toward_rate_1(scene):
    ops = (dtmp.FrameDCT((64, 80), rate) for rate in (0.85, 0.95, 1))
    low, high, whole = (float(dtmp.separate(op.A(scene[0][:6]), op).fit.mean()) for op in ops)
    assert low - 1 < high < whole
