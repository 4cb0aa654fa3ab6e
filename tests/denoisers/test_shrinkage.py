import pytest
import torch
from hypothesis import given, strategies as st

from dtmp_torch.denoisers import lapped
from dtmp_torch.denoisers.base import probed
from dtmp_torch.denoisers.spectral import spectrum
from tests.helpers import randn


@given(height=st.integers(1, 30), width=st.integers(1, 30), stride=st.sampled_from([1, 2, 4]))
def test_the_lapped_transform_inverts(height, width, stride):
    x = randn(2, height, width, dtype=torch.float64)
    torch.testing.assert_close(lapped.synthesise(lapped.analyse(x, stride), stride, x.shape), x)


def test_the_probe_finds_the_divergence_of_a_known_filter():
    x = randn(2, 1, 64, 64)
    _, alpha = probed(lambda x, sigma: 0.3 * x + 0.5 * x.roll(1, -1), x, torch.ones(2))
    assert alpha[:, 0].tolist() == pytest.approx([0.3, 0.3], abs=0.02)


def test_spectrum_gradient_is_right_and_stays_finite():
    x = randn(4, 9, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: spectrum(x @ x.T), x)
    for gram in (torch.eye(3), torch.zeros(3, 3)):
        values, vectors = spectrum(gram.requires_grad_())
        assert torch.autograd.grad(values.sum() + vectors[0].sum(), gram)[0].isfinite().all()
