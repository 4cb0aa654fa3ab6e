import pytest
import torch
from hypothesis import given, strategies as st

import dtmp_torch as dtmp
from dtmp_torch.methods import CORPCA, CORPCAOF, TMP, SpaRCS
from dtmp_torch.metrics import Confusion
from dtmp_torch.motion import LucasKanade
from dtmp_torch.priors.baselines import corpca, tmp
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo.messages import Message
from tests.helpers import rand, randn, stacked, stream_through
from tests.methods.trivial import Previous, Static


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
@pytest.mark.slow
def test_tmp_matches_its_authors_demo(demo, noise_std):
    low_rank, sparse, op, y = demo
    result = dtmp.separate(y + 1e-5**0.5 * randn(op.m, seed=5), op, "tmp", noise_std=noise_std, iterations=30)
    assert nmse(result.background, low_rank) < 4e-6
    assert nmse(result.foreground, sparse) < 1.2e-5
    assert result.history[-1].noise_std.item() == pytest.approx(1e-5**0.5, rel=0.2)


@pytest.mark.slow
def test_tmp_on_a_real_clip(data):
    video = dtmp.read_video(data("HallAndMonitor"), stop=70)
    op = dtmp.FrameDCT(video.shape[1:])
    assert dtmp.psnr(dtmp.separate(op.A(video), op, "tmp").frames, video) > 24.7


@pytest.mark.slow
def test_sparcs_recovers_its_own_model(demo):
    low_rank, sparse, op, y = demo
    method = SpaRCS(rank=2, sparsity=sparse.count_nonzero().item() / sparse.numel(), iterations=60)
    result = dtmp.separate(y, op, method)
    assert max(nmse(result.background, low_rank), nmse(result.foreground, sparse)) < 1e-4


@pytest.mark.parametrize(
    "method",
    [CORPCA(), CORPCAOF(), CORPCA(penalties=(1, 3), least_mu=1e-9, warm_start=False, frame_iterations=200)],
    ids=["one", "flow", "two"],
)
@pytest.mark.slow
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


def box_clip(frames, speed=2):
    """A dark, textured box that crosses a still picture, and where it is."""
    truth = torch.zeros(frames, 48, 64, dtype=torch.bool)
    for t in range(frames):
        truth[t, 20:32, 2 + speed * t : 10 + speed * t] = True
    return torch.where(truth, 0.05 * rand(48, 64), GeneratedVideo((48, 64)).background), truth


def test_the_static_background_is_the_least_squares_one():
    op, video = dtmp.FrameDCT((4, 5), 0.5), rand(8, 4, 5, dtype=torch.float64)
    rows = op.A(torch.eye(20, dtype=torch.float64).view(20, 1, 4, 5).expand(-1, 8, -1, -1)).flatten(1).T
    expected = torch.linalg.lstsq(rows, op.A(video).view(-1, 1)).solution.view(4, 5)
    torch.testing.assert_close(dtmp.separate(op.A(video), op, Static()).background[3], expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", ["tmp", "sparcs"])
def test_offline_baselines_beat_a_static_background_and_find_the_object(method):
    (video, truth), op = box_clip(16, 3), dtmp.FrameDCT((48, 64), 0.3)
    found, static = (dtmp.separate(op.A(video), op, each) for each in (method, Static()))
    assert dtmp.psnr(found.frames, video) > dtmp.psnr(static.frames, video) + 10
    assert Confusion.of(found.mask, truth).scores()["f_measure"] > 0.7


def test_tmp_does_not_depend_on_the_scale(scene):
    # With fewer frames a pixel has too few readings, the loop stalls, and rounding decides where it ends.
    op, video = dtmp.FrameDCT((64, 80), 0.3), scene[0][:16]
    found = [dtmp.psnr(dtmp.separate(k * op.A(video), op, "tmp").frames / k, video) for k in (1, 1 + 1e-6, 1e-3)]
    assert max(found) - min(found) < 0.1


@pytest.mark.parametrize(
    ("method", "given", "rank"),
    [("tmp", None, 1), ("tmp", 2, 2), (TMP(rank=3), None, 3), (TMP(choose_rank=True), 3, 1)],
)
def test_tmp_lowers_only_a_rank_that_it_may(scene, method, given, rank):
    op = dtmp.FrameDCT((64, 80), 0.6)
    background = dtmp.separate(op.A(scene[0][:8]), op, method, rank=given, iterations=3).background
    assert torch.linalg.matrix_rank(background.flatten(1), rtol=1e-4) == rank
    with pytest.raises(ValueError, match="rank 9 is above the frame count, 8"):
        dtmp.separate(op.A(scene[0][:8]), op, "tmp", rank=9)


def test_corpca_at_a_high_rate_is_as_good_as_four_times_the_iterations_from_zero(scene):
    patient = CORPCA(penalties=(2,), softness=0.1, frame_iterations=200, warm_start=False)
    found, slow = (
        dtmp.psnr(stacked(stream_through(scene[0], 20, 0.5, method=method)), scene[0][20:])
        for method in ("corpca", patient)
    )
    assert found > slow - 0.5


def test_corpca_beats_the_previous_frame_and_gains_from_its_flow():
    video = box_clip(24)[0]
    previous, plain, moved = (
        dtmp.psnr(stacked(stream_through(video, 20, 0.1, method=method)), video[20:])
        for method in (Previous(), "corpca", "corpca-of")
    )
    assert previous + 1 < plain < moved - 1


def test_corpca_gains_from_weighing_its_priors(monkeypatch):
    video = box_clip(24, 1)[0]
    weighed = dtmp.psnr(stacked(stream_through(video, 20, method="corpca")), video[20:])
    monkeypatch.setattr(corpca, "_weights", lambda distance, _: torch.full_like(distance, 1 / len(distance)))
    assert weighed > dtmp.psnr(stacked(stream_through(video, 20, method="corpca")), video[20:]) + 1


def test_tmp_claims_the_variance_of_both_extrinsic_messages(monkeypatch):
    """A denoiser whose mean derivative is alpha leaves alpha / (1 - alpha) of its input's variance."""
    op, video = dtmp.VideoDCT((6, 8, 8), 0.5), rand(6, 8, 8)
    monkeypatch.setattr(tmp, "make_extrinsic", lambda denoised, noisy: (denoised.estimate, 0 * noisy.variance + 0.2))
    belief = tmp.TMPPrior(1, 1.0)(Message(video, torch.full((1, 1, 1), 0.3)), dtmp.turbo.bind(op.A(video), op))
    claimed = belief.memory.low_rank.variance + belief.memory.inputs[1].variance / 4
    torch.testing.assert_close(belief.estimate.variance, claimed)
