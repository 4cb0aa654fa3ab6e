"""Which tiles skip the network, and what they get in its place."""

import pytest
import torch

from dtmp_torch.priors import quiet, shrinkage
from dtmp_torch.priors.band_net import shipped
from dtmp_torch.turbo.messages import Message
from tests.helpers import exact_divergence, randn

ZERO, ONE = torch.zeros(1, 40, 128, dtype=torch.float64), torch.ones(1, 1, 1, dtype=torch.float64)
PATCH = (0, slice(16, 24), slice(44, 52))  # the patch in row 5 and column 12, which lies in the second tile
CHECKERS = 1 - 2.0 * ((torch.arange(8)[:, None] + torch.arange(8)) % 2)


def with_patch(values):
    picture = ZERO.clone()
    picture[PATCH] = values
    return picture


def busy(noisy, background=ZERO, prediction=ZERO):
    return quiet.find(Message(noisy, ONE), background, prediction, quiet.Limits()).busy[0]


RIDGES = torch.tensor([0.0, 1, 1, 0]).repeat(32).expand_as(ZERO).double()  # their slopes are +1, +1, -1 and -1
SLOPES = torch.tensor([1.0, 1, -1, -1]).repeat(2)
CASES = {
    "energy": lambda size: busy(with_patch(size * 1.75**0.5 * CHECKERS)),
    "mean": lambda size: busy(with_patch(size * 3.7 / 8)),
    "prediction": lambda size: busy(ZERO, ZERO, with_patch(size * 0.03**0.5 * CHECKERS)),
    "shift": lambda size: busy(RIDGES + with_patch(size * 3.7 / 8 * SLOPES), RIDGES),
}


@pytest.mark.parametrize("case", CASES)
def test_each_limit_wakes_the_patchs_tile_and_those_above_and_below(case):
    wanted = torch.zeros(11, 33, dtype=torch.float64)
    assert torch.equal(CASES[case](0.99), wanted)
    wanted[4:7, 8:16] = 1
    assert torch.equal(CASES[case](1.01), wanted)


def test_noise_alone_leaves_nearly_all_quiet():
    assert busy(randn(1, 240, 320).double(), *torch.zeros(2, 1, 240, 320).double()).mean() < 0.05


def shrunk(noisy, prediction):
    weights, zero = shipped("frame", noisy.dtype, noisy.device), torch.zeros_like(noisy)
    return shrinkage.shrink(
        weights, Message(noisy, ONE), zero, prediction, shrinkage.no_excess(noisy) + 4, quiet.Limits()
    )


def test_a_quiet_frame_is_half_its_prediction_and_wieners_share_of_a_flat_change():
    prediction = 0.1 * randn(*ZERO.shape).double()
    found = shrunk(prediction / 2 + 0.25, prediction)
    inside = torch.tensor([0.5, *[1.0] * 9, 0.5]).square().sum() * torch.tensor([0.5, *[1.0] * 31, 0.5]).square().sum()
    gain = 1 - (11 * 33 + 1) / (64 * 0.25**2 * inside.double())
    torch.testing.assert_close((found.frames - prediction / 2)[0, 4:-4, 4:-4], (0.25 * gain).expand(32, 120))
    torch.testing.assert_close(found.excess, torch.full_like(found.excess, 2))


@pytest.mark.slow
def test_alpha_counts_the_quiet_tiles():
    noisy = 0.25 + 0.3 * randn(1, 40, 48).double()
    alpha = shrunk(noisy, 0 * noisy).alpha.item()
    assert alpha == pytest.approx(exact_divergence(lambda x: shrunk(x, 0 * noisy).frames, noisy), rel=0.1)
    assert alpha > 0.01


def test_at_a_low_rate_no_tile_is_skipped():
    assert [quiet.limits_at(rate) is None for rate in (0.01, 0.05, 0.099, 0.5)] == [True, True, False, False]
