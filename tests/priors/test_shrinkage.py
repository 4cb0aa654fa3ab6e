"""The shipped prior, on its own."""

import pytest
import torch
from hypothesis import given, settings, strategies as st

import dtmp_torch as dtmp
from dtmp_torch._support import tensors
from dtmp_torch.denoisers import lapped
from dtmp_torch.denoisers.base import probed
from dtmp_torch.priors import bands, shrinkage
from dtmp_torch.priors.band_net import shipped
from dtmp_torch.turbo.messages import Message
from tests.helpers import randn

CPU = torch.device("cpu")


@given(height=st.integers(1, 30), width=st.integers(1, 30))
def test_the_transform_inverts_and_sees_a_flat_picture_in_one_coefficient(height, width):
    atoms, x = bands.bands(torch.float64, CPU).atoms, randn(2, height, width, dtype=torch.float64)
    coefficients = lapped.analyse(x, bands.STRIDE, atoms)
    assert coefficients.shape[1:3] == bands.grid(x.shape)
    torch.testing.assert_close(lapped.synthesise(coefficients, bands.STRIDE, x.shape, atoms), x)
    torch.testing.assert_close(lapped.analyse(x + 5, bands.STRIDE, atoms)[..., 1:], coefficients[..., 1:])


def streamed(scene, noisy, sigma, scale=1.0, offset=0.0):
    """Denoise frames 8 to 23, each predicted by the true frame before it, and remembering the three before that."""
    video = scene[0].double()[:, None] * scale
    background = video.median(0, keepdim=True).values.expand(16, -1, -1, -1)
    observed = Message(noisy * scale + offset, torch.full((16, 1, 1, 1), (sigma * scale) ** 2, dtype=torch.float64))
    weights, excess = shipped("frame", torch.float64, CPU), shrinkage.no_excess(noisy)
    for back in (3, 2, 1):
        earlier = observed._replace(
            mean=video[8 - back : -back] + sigma * scale * randn(*noisy.shape, seed=back).double()
        )
        excess = shrinkage.shrink(weights, earlier, background, video[7 - back : -1 - back] - background, excess).excess
    return shrinkage.shrink(weights, observed, background + offset, video[7:-1] - background, excess)


def noisy_frames(scene, sigma):
    return scene[0][8:, None].double() + sigma * randn(16, 1, 64, 80, dtype=torch.float64)


@pytest.mark.parametrize(
    ("sigma", "left"), [(1e-4, 1.05), (0.003, 1.0), (0.02, 0.35), (0.1, 0.1), (0.5, 0.02), (5, 0.004)]
)
def test_it_denoises_and_knows_its_divergence_at_every_noise_level(scene, sigma, left):
    noisy = noisy_frames(scene, sigma)
    shrunk = streamed(scene, noisy, sigma)
    assert (shrunk.frames - scene[0][8:, None]).square().mean() < left * sigma**2
    _, alpha = probed(lambda x, _: streamed(scene, x, sigma).frames, noisy, torch.full((16,), sigma))
    assert shrunk.alpha.mean().item() == pytest.approx(alpha.mean().item(), rel=0.15, abs=0.002)


@settings(max_examples=6)
@given(scale=st.floats(1e-6, 1e6), offset=st.floats(-100, 100))
def test_it_knows_no_scale_and_no_offset(scene, scale, offset):
    noisy = noisy_frames(scene, 0.05)
    plain, moved = streamed(scene, noisy, 0.05), streamed(scene, noisy, 0.05, scale, offset * scale)
    torch.testing.assert_close(moved.frames / scale - offset, plain.frames)
    torch.testing.assert_close(moved.alpha, plain.alpha)


def test_removed_is_the_derivative_by_the_background_at_fixed_gains():
    network = shrinkage.Gains().requires_grad_(False)
    network.tail_bias.copy_(randn(49))
    zero = torch.zeros(1, 64, 64, dtype=torch.float64)
    weights, observed = network.weights(zero), Message(zero, zero[:, :1, :1] + 1)

    def frames(background):
        return shrinkage.shrink(weights, observed, background, -background, shrinkage.no_excess(zero))

    # The derivative repeats with the grid of patches.
    impulses = torch.eye(64 * 64, dtype=torch.float64).view(64, 64, 1, 64, 64)[28:32, 28:32].flatten(0, 1)
    slope = sum((frames(impulse).frames * impulse).sum() for impulse in impulses) / 16
    assert frames(zero).removed.item() == pytest.approx(slope.item())


def test_a_clip_shrinks_the_same_in_any_pieces(scene, monkeypatch):
    clip = scene[0][:7].double()
    noisy, basis = clip + 0.05 * randn(7, 64, 80), scene[0].double().median(0, keepdim=True).values
    known = shipped("clip", torch.float64, CPU), Message(noisy, torch.full_like(clip[:1, :1, :1], 0.05**2))

    def shrunk(frames):
        monkeypatch.setitem(tensors.PIECE_PIXELS, "cpu", frames * 3 * 64 * 80)
        first, change = shrinkage.shrink_clip(*known, torch.ones_like(clip[:, 0, :1]), basis, None)
        return shrinkage.shrink_clip(
            *known, torch.ones_like(clip[:, 0, :1]), basis, shrinkage.Nearby(change, first.excess)
        )

    torch.testing.assert_close(shrunk(1), shrunk(7))
    torch.testing.assert_close(shrunk(3), shrunk(7))
    assert dtmp.psnr(shrunk(7)[0].frames, clip) > 35  # from 26 dB
