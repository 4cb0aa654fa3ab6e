import pytest

import dtmp_torch as dtmp
from dtmp_torch.operators import dct
from tests.helpers import randn, stacked, stream_through

PAPER = dtmp.methods.Paper(image_denoiser=dtmp.denoisers.SlidingDCT(3.2, 4), warm_up_method=dtmp.methods.Fast())


@pytest.mark.parametrize("method", ["fast", "tmp", PAPER], ids=["fast", "tmp", "paper"])
@pytest.mark.parametrize("noise_std", [0.0, 0.03])
def test_offline_prediction_is_within_a_decibel(measured, method, noise_std):
    video, op, y = measured
    result = dtmp.separate(y + noise_std * randn(*y.shape), op, method, noise_std=noise_std)
    expected = dtmp.psnr(result.frames, video)
    assert dtmp.predict(video, 0.2, method, noise_std=noise_std).psnr == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("method", ["fast", PAPER], ids=["fast", "paper"])
def test_online_prediction_is_within_a_decibel(scene, method):
    expected = dtmp.psnr(stacked(stream_through(scene[0], 16, method=method)), scene[0][16:])
    assert dtmp.predict(scene[0], 0.2, method, warm_up=16).psnr == pytest.approx(expected, abs=1)


def test_the_rate_for_a_psnr_gives_it_and_nothing_is_measured(scene, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(dct, "sample")
        patch.delattr(dct, "spread")
        rate = dtmp.rate_for(scene[0], 35)
    op = dtmp.FrameDCT((64, 80), rate)
    assert dtmp.psnr(dtmp.separate(op.A(scene[0]), op).frames, scene[0]) == pytest.approx(35, abs=1.2)


def test_what_cannot_be_predicted_is_named(scene):
    with pytest.raises(ValueError, match="'sparcs' passes no messages"):
        dtmp.predict(scene[0], 0.1, "sparcs")
    with pytest.raises(ValueError, match="no rate reaches 80 dB"):
        dtmp.rate_for(scene[0][:2], 80, noise_std=0.1)
