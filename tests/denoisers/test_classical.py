import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D
from dtmp_torch.denoisers import matching
from dtmp_torch.denoisers.base import probed
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import exact_divergence, rand, randn, references

IMAGE = [D.BM3D(), D.SlidingDCT(), D.Wavelet()]
LOW_RANK = [D.BestRank(2), D.SoftSVT(), D.HardSVT()]
SPARSE = [D.SoftThreshold(), D.SureLet()]
PICTURE = GeneratedVideo((64, 72), seed=1).background[None, None]


def name(denoiser):
    return type(denoiser).__name__


def signal_for(denoiser, size):
    if denoiser in LOW_RANK:
        return (randn(6, 2, seed=1) @ randn(2, size * size, seed=2)).view(1, 6, size, size) / 4
    if denoiser in SPARSE:
        return randn(1, 1, size, size, seed=3) * (rand(1, 1, size, size) < 0.05)
    return PICTURE[..., :size, :size]


@pytest.mark.parametrize("denoiser", IMAGE + LOW_RANK + SPARSE, ids=name)
def test_noise_is_removed_from_each_sample_at_its_own_level(denoiser, device):
    clean = signal_for(denoiser, 64).to(device)
    sigma = torch.tensor([0.1, 0.03], device=device)
    noisy = clean + sigma.view(2, 1, 1, 1) * randn(2, *clean.shape[1:]).to(device)
    denoised = denoiser(noisy, sigma)
    assert dtmp.psnr(denoised[:1], clean) > 20 + (1.5 if isinstance(denoiser, D.SoftSVT) else 4)
    assert dtmp.psnr(denoised[1:], denoiser(noisy[1:], 0.03)) > 60


@pytest.mark.parametrize("denoiser", IMAGE + LOW_RANK + SPARSE, ids=name)
@given(shape=st.tuples(st.integers(1, 2), st.integers(1, 4), st.integers(1, 21), st.integers(1, 21)))
def test_any_shape_works_and_scales(denoiser, shape):
    x = rand(*shape, dtype=torch.float64)
    torch.testing.assert_close(denoiser(256 * x, 25.6), 256 * denoiser(x, 0.1))


@pytest.mark.parametrize("denoiser", IMAGE + LOW_RANK + SPARSE, ids=name)
@pytest.mark.parametrize("sigma", [0.0, 1e-4])
def test_without_noise_a_clean_signal_comes_back(denoiser, sigma):
    for clean in (torch.zeros(1, 1, 20, 20), signal_for(denoiser, 32)):
        torch.testing.assert_close(denoiser(clean, sigma), clean, atol=1e-3, rtol=0)


@pytest.mark.parametrize("denoiser", IMAGE[1:] + LOW_RANK + SPARSE, ids=name)
def test_closed_form_divergence_matches_the_probe_and_autograd(denoiser):
    clean = signal_for(denoiser, 64).double()
    noisy = clean + 0.05 * randn(8, *clean.shape[1:], dtype=torch.float64)
    sigma = torch.full((8,), 0.05, dtype=torch.float64)
    stated = denoiser.with_divergence(noisy, sigma)[1].mean().item()
    assert stated == pytest.approx(probed(denoiser, noisy, sigma)[1].mean().item(), rel=0.12)
    # The spectral formula is exact. The others leave out the border, or three fitted weights.
    size, tolerance = (4, 1e-6) if denoiser in LOW_RANK else (32, 0.15)
    small = noisy[:1, :, :size, :size]
    exact = exact_divergence(lambda x: denoiser(x, 0.05), small)
    assert denoiser.with_divergence(small, 0.05)[1].mean().item() == pytest.approx(exact, rel=tolerance)


def test_spectral_denoisers_match_numpys_svd():
    x = randn(1, 5, 6, 7, dtype=torch.float64) * torch.tensor([9, 4, 1, 0.1, 0.1]).view(5, 1, 1)
    u, s, vt = np.linalg.svd(x.flatten(2)[0].numpy(), full_matrices=False)
    edge = 0.5 * (42**0.5 + 5**0.5)
    for denoiser, values in zip(LOW_RANK, (s * [1, 1, 0, 0, 0], (s - edge).clip(0), s * (s > 1.3 * edge)), strict=True):
        np.testing.assert_allclose(denoiser(x, 0.5).flatten(2)[0], u * values @ vt, atol=1e-9)


def test_equal_singular_values_give_a_finite_divergence_and_gradient():
    x = torch.eye(4).view(1, 4, 2, 2).requires_grad_()
    denoised, alpha = D.BestRank(2).with_divergence(x, 0.1)
    assert denoised.square().sum().item() == pytest.approx(2)
    assert torch.autograd.grad(denoised.sum() + alpha.sum(), x)[0].isfinite().all()


def test_sure_let_is_near_the_best_mix_of_its_kernels():
    clean = signal_for(SPARSE[1], 200).flatten().numpy()
    noisy = clean + 0.1 * randn(200 * 200).numpy()
    shapes = ([0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 9.6])
    kernels = np.stack([np.sign(noisy) * np.interp(abs(noisy), [0, 0.2, 0.4, 10], shape) for shape in shapes], 1)
    oracle = kernels @ np.linalg.lstsq(kernels, clean)[0]
    denoised = D.SureLet()(torch.from_numpy(noisy).view(1, 1, 200, 200), 0.1).flatten().numpy()
    assert np.mean((denoised - clean) ** 2) < 1.1 * np.mean((oracle - clean) ** 2)


def test_block_matching_finds_what_brute_force_does():
    guide = rand(18, 50, dtype=torch.float64)
    patches = guide.unfold(0, 8, 1).unfold(1, 8, 1).flatten(2)
    found = matching.match(guide[None], 3, 8, 0.12)[0]
    for (i, top), (j, left) in itertools.product(enumerate([0, 3, 6, 9, 10]), enumerate(range(0, 43, 3))):
        distances = (patches - patches[top, left]).square().mean(2)
        near = [(float(distances[r, c]), r, c) for r in range(11) for c in range(43) if -20 <= c - left < 20]
        codes = [(r - top + 20) * 40 + c - left + 20 for distance, r, c in sorted(near)[:8] if distance < 0.12]
        size = 2 ** (len(codes).bit_length() - 1)
        assert found[i, j].tolist() == codes[:size] + [-1] * (8 - size)


@pytest.mark.parametrize("sigma", [0.01, 0.05, 0.3])
def test_the_divergence_of_bm3d_is_near_a_probes(sigma):
    noisy = GeneratedVideo((128, 128), seed=2).background + sigma * randn(3, 1, 128, 128)
    expected = probed(D.BM3D(), noisy, torch.full((3,), sigma))[1].mean().item()
    assert D.BM3D().with_divergence(noisy, sigma)[1].mean().item() == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("sigma", [0.01, 0.05, 0.3])
def test_the_divergence_of_bm3d_is_nearer_on_real_pictures(data, sigma):
    clean = dtmp.read_video(data("set12"), stop=7)[:, None]
    noisy = clean + sigma * randn(*clean.shape)
    expected = probed(D.BM3D(), noisy, torch.full((7,), sigma))[1].flatten()
    torch.testing.assert_close(D.BM3D().with_divergence(noisy, sigma)[1], expected, rtol=0.15, atol=0)


def test_bm3d_beats_the_sliding_dct_and_shares_between_channels():
    noisy = PICTURE + 0.1 * randn(1, 3, 64, 72)
    alone, together = D.BM3D()(noisy[:, :1], 0.1), D.BM3D()(noisy, 0.1)[:, :1]
    assert (
        dtmp.psnr(together, PICTURE) - 1 > dtmp.psnr(alone, PICTURE) > dtmp.psnr(IMAGE[1](noisy[:, :1], 0.1), PICTURE)
    )


def test_the_reference_of_bm3d_keeps_a_flat_picture_and_passes_only_its_mean():
    flat = torch.full((1, 1, 24, 24), 0.6)
    with references():
        estimate, divergence = D.BM3D().with_divergence(flat, 0.1)
    torch.testing.assert_close(estimate, flat, atol=1e-3, rtol=0)
    assert 0 < divergence.item() < 1 / 64
