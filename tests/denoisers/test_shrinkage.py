import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dtmp_torch as dtmp
from dtmp_torch.denoisers import clustered, lapped
from dtmp_torch.denoisers.base import probed
from dtmp_torch.denoisers.spectral import spectrum
from dtmp_torch.turbo import fast_clip, fast_frame
from tests.helpers import randn


@given(height=st.integers(1, 30), width=st.integers(1, 30), stride=st.sampled_from([1, 2, 4]))
def test_the_lapped_transform_inverts(height, width, stride):
    x = randn(2, height, width, dtype=torch.float64)
    torch.testing.assert_close(lapped.synthesise(lapped.analyse(x, stride), stride, x.shape), x)


def test_the_probe_finds_the_divergence_of_a_known_filter():
    x = randn(2, 1, 64, 64)
    _, alpha = probed(lambda x, sigma: 0.3 * x + 0.5 * x.roll(1, -1), x, torch.ones(2))
    assert alpha[:, 0].tolist() == pytest.approx([0.3, 0.3], abs=0.02)


def test_clustered_divergence_is_near_the_probes(scene):
    change = (scene[0][8:] - scene[0][:1]).double()
    noisy, variance = (
        change + 0.05 * randn(*change.shape, dtype=torch.float64),
        torch.full((16, 1, 1), 0.05**2).double(),
    )
    prediction, tuning = clustered.predict(torch.zeros_like(change)), fast_frame.TUNING

    def shrunk(x):
        evidence = clustered.weigh(x, variance, prediction, tuning)
        return clustered.shrink(evidence, torch.ones_like(evidence.energy), x.shape, tuning)

    _, alpha = probed(lambda x, _: shrunk(x[:, 0]).frames[:, None], noisy[:, None], torch.full((16,), 0.05))
    assert shrunk(noisy).alpha.mean().item() == pytest.approx(alpha.mean().item(), rel=0.15)


def test_a_clip_shrinks_the_same_in_any_pieces(scene):
    noisy = scene[0][:7] - scene[0][20] + 0.05 * randn(7, 64, 80)

    def look(run):
        prediction = clustered.predict(clustered.neighbours(noisy, run))
        return clustered.weigh(noisy[run], torch.full((1, 1, 1), 0.05**2), prediction, fast_clip.TUNING)

    def shrunk(size):
        runs = [slice(i, min(i + size, 7)) for i in range(0, 7, size)]
        return torch.cat([part.frames for part in clustered.shrink_clip(look, runs, noisy.shape, fast_clip.TUNING)])

    torch.testing.assert_close(shrunk(1), shrunk(7))
    torch.testing.assert_close(shrunk(3), shrunk(7))
    assert dtmp.psnr(shrunk(7), scene[0][:7] - scene[0][20]) > 32  # from 26 dB


def test_spectrum_gradient_is_right_and_stays_finite():
    x = randn(4, 9, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: spectrum(x @ x.T), x)
    for gram in (torch.eye(3), torch.zeros(3, 3)):
        values, vectors = spectrum(gram.requires_grad_())
        assert torch.autograd.grad(values.sum() + vectors[0].sum(), gram)[0].isfinite().all()
