import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dtmp_torch as dtmp
from dtmp_torch.methods import CORPCA, CORPCAOF, SpaRCS
from dtmp_torch.motion import LucasKanade
from dtmp_torch.priors.baselines import corpca
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, randn, stacked, stream_through


def nmse(estimate, truth):
    return ((estimate - truth).square().sum() / truth.square().sum()).item()


@pytest.fixture(scope="module")
def demo():
    """The demo of TMP's authors: rank 2 and 2% spikes, each of unit power, in a 256×256 matrix at rate 0.15."""
    parts = randn(256, 2, seed=1) @ randn(2, 256, seed=2), randn(256, 256, seed=3) * (rand(256, 256, seed=4) < 0.02)
    low_rank, sparse = ((part / part.square().mean().sqrt()).view(256, 16, 16) for part in parts)
    op = dtmp.VideoDCT(low_rank.shape, 0.15)
    return low_rank, sparse, op, op.A(low_rank + sparse)


@pytest.mark.parametrize("noise_std", [1e-5**0.5, None])
def test_tmp_matches_its_authors_demo(demo, noise_std):
    low_rank, sparse, op, y = demo
    result = dtmp.separate(y + 1e-5**0.5 * randn(op.m, seed=5), op, "tmp", noise_std=noise_std, iterations=30)
    assert nmse(result.background, low_rank) < 4e-6
    assert nmse(result.foreground, sparse) < 1.2e-5
    assert result.history[-1].noise_std.item() == pytest.approx(1e-5**0.5, rel=0.2)


def test_tmp_on_a_real_clip(data):
    video = dtmp.read_video(data("HallAndMonitor"), stop=70)
    op = dtmp.FrameDCT(video.shape[1:])
    assert dtmp.psnr(dtmp.separate(op.A(video), op, "tmp").frames, video) > 24.7


def test_sparcs_recovers_its_own_model(demo):
    low_rank, sparse, op, y = demo
    method = SpaRCS(rank=2, sparsity=sparse.count_nonzero().item() / sparse.numel(), iterations=60)
    result = dtmp.separate(y, op, method)
    assert max(nmse(result.background, low_rank), nmse(result.foreground, sparse)) < 1e-4


@pytest.mark.parametrize(
    "method", [CORPCA(), CORPCAOF(), CORPCA(penalties=(1, 3), least_mu=1e-9)], ids=["one", "flow", "two"]
)
def test_corpca_recovers_its_own_model(method):
    video = GeneratedVideo((32, 40)).background * (1 + 0.1 * randn(36, 1, 1))
    spikes = (0.3 + 0.05 * randn(6, 32, 40)) * (rand(32, 40) < 0.02)
    video[30:] += spikes
    results = stream_through(video.double(), 30, rate=0.5, method=method)
    assert nmse(stacked(results), video[30:]) < 1e-4
    assert nmse(stacked(results, "background"), video[30:] - spikes) < 1e-4


@given(seed=st.integers(0, 1000))
def test_corpcas_prox_is_the_minimiser(seed):
    point, knots, weights = 2 * randn(1, 20, seed=seed), randn(4, 20, seed=seed + 1).sort(0).values, rand(4, 20) / 2
    grid = torch.linspace(-10, 10, 20001, dtype=torch.float64)[:, None]
    cost = (grid - point).square() / 2 + (weights * (grid[:, None] - knots).abs()).sum(1)
    torch.testing.assert_close(
        corpca.prox(point, knots, weights)[0], grid[cost.argmin(0), 0].float(), atol=2e-3, rtol=0
    )


def test_corpca_of_moves_the_foreground_on():
    frames = torch.zeros(4, 64, 80)
    for t in range(4):
        frames[t, 20:44, 20 + 2 * t : 44 + 2 * t] = GeneratedVideo((24, 24)).background
    predicted = corpca.predicted_foregrounds(LucasKanade(), frames[:3])
    assert max(nmse(predicted[0], frames[3]), nmse(predicted[1], frames[3])) < 0.1 * nmse(frames[2], frames[3])


def test_a_method_in_the_wrong_mode_is_named(measured):
    _, op, y = measured
    with pytest.raises(ValueError, match="'corpca' is online only"):
        dtmp.separate(y, op, "corpca")
    with pytest.raises(ValueError, match="'tmp' is offline only"):
        dtmp.OnlineSeparator(op, "tmp")
    with pytest.raises(ValueError, match="'sparcs' has no setting 'image_denoiser'"):
        dtmp.separate(y, op, "sparcs", image_denoiser=lambda x, sigma: x)
