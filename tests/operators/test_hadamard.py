import hashlib
import math

import pytest
import scipy.linalg
import torch
from hypothesis import given, strategies as st

import dtmp_torch as dtmp
from dtmp_torch.operators import hadamard
from tests.helpers import randn


@pytest.mark.parametrize("size", [1, 2, 128, 24, 40, 44, 60, 68, 144, 84, 104, 216])
def test_the_transform_is_a_hadamard_matrix(size):
    matrix = hadamard.transform(torch.eye(size), size, False)
    assert torch.equal(matrix.abs(), torch.ones(size, size))
    assert torch.equal(matrix @ matrix.T, size * torch.eye(size))
    if size.bit_count() == 1:
        assert matrix.tolist() == scipy.linalg.hadamard(size).tolist()


@given(pixels=st.integers(65, 2**26))
def test_the_padding_is_small(pixels):
    assert 1 <= math.prod(hadamard.sizes_for(pixels)) / pixels < 1.13


@given(
    height=st.integers(1, 17),
    width=st.integers(1, 17),
    rate=st.floats(0.01, 1),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_it_is_the_matrix_of_its_patterns(height, width, rate, dtype):
    op, x = dtmp.FrameHadamard((height, width), rate), randn(height, width, dtype=dtype)
    matrix, y = op.patterns(5).flatten(1).to(dtype) / math.sqrt(height * width), randn(op.m, dtype=dtype)
    torch.testing.assert_close(op.A(x, start=5), matrix @ x.flatten())
    torch.testing.assert_close(op.A_adjoint(y, start=5).flatten(), matrix.T @ y)


def test_patterns_never_change():
    """Stored measurements depend on these digests. If one fails, the code is wrong, not the digest."""
    signs = dtmp.FrameHadamard((33, 41), 0.05, seed=9).patterns(2, channel=1)
    assert (
        hashlib.sha256(signs.numpy().tobytes()).hexdigest()
        == "d539efc7fc7ac1186b9c935546dc33d2a14a9bd812cde5446d01a97365f3d74d"
    )


@pytest.mark.parametrize("shape", [(64, 80), (61, 73)])
def test_it_recovers_as_well_as_the_dct(scene, shape, device):
    video = scene[0][:, : shape[0], : shape[1]].to(device)
    dct, ours = (
        dtmp.psnr(dtmp.separate(op.A(video), op).frames, video)
        for op in (dtmp.FrameDCT(shape, 0.2), dtmp.FrameHadamard(shape, 0.2))
    )
    assert ours > dct - 0.5
