import pytest

from dtmp_torch._support.peers import ALONE
from dtmp_torch.background import low_rank
from tests.helpers import rand


@pytest.mark.parametrize("size", [1e4, 1e6, 1e8])
def test_huge_gains_of_a_lower_rank_are_made_orthogonal(size):
    for seed in range(20):
        gains = size * rand(3, 1, seed=seed).double() * rand(1, 3, seed=seed + 1).double()
        found = low_rank._orthogonal(gains, rand(3, 4, 4), ALONE)  # noqa: SLF001
        assert found.isfinite().all()
        assert float(found.square().mean(0).max()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(10))
def test_basis_images_that_are_all_but_equal_still_explain_their_frame(seed):
    frame = rand(1, 16, 20, seed=seed)
    basis = frame + 1e-6 * rand(3, 16, 20, seed=seed + 1)
    assert float(low_rank.fit_gains(frame, 1 + 0 * frame, basis).sum()) == pytest.approx(1, abs=1e-4)
