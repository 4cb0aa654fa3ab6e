import pytest
import torch
import torch_dct
from hypothesis import example, given, strategies as st

import dtmp_torch as dtmp
from dtmp_torch.operators import patterns
from tests.helpers import randn

shapes = st.tuples(st.integers(1, 4), st.integers(1, 24), st.integers(1, 24))
rates = st.floats(0.001, 1)


@pytest.mark.parametrize("whole", [False, True])
@given(shape=shapes, rate=rates, seed=st.integers(0, 2**63 - 1))
@example(shape=(2, 13, 17), rate=1.0, seed=0)
@example(shape=(2, 8, 6), rate=1.0, seed=0)
def test_adjoint_and_orthonormal_rows(whole, shape, rate, seed, device):
    op = dtmp.VideoDCT(shape, rate, seed) if whole else dtmp.FrameDCT(shape[1:], rate, seed)
    x = randn(*shape, dtype=torch.float64).to(device)
    y = randn(*op.A(x).shape, seed=1, dtype=torch.float64).to(device)
    torch.testing.assert_close((op.A(x) * y).sum(), (x * op.A_adjoint(y)).sum())
    torch.testing.assert_close(op.A(op.A_adjoint(y)), y)


@given(shape=shapes, rate=rates)
def test_agrees_with_torch_dct(shape, rate):
    x = randn(*shape, dtype=torch.float64)
    for op, pictures in ((dtmp.FrameDCT(shape[1:], rate), x), (dtmp.VideoDCT(shape, rate), x.flatten(0, 1)[None])):
        signs, rows = patterns.draw(0, torch.arange(len(pictures)), pictures[0].numel(), op.m, x.dtype)
        expected = torch_dct.dct_2d(pictures * signs.reshape(pictures.shape), "ortho").flatten(1).gather(1, rows)
        torch.testing.assert_close(op.A(x).flatten(), expected.flatten())


def test_a_frame_is_measured_the_same_alone_or_in_a_long_clip():
    op, x = dtmp.FrameDCT((200, 300)), randn(20, 200, 300)
    y = op.A(x)
    torch.testing.assert_close(op.A(x[5:], start=5), y[5:])
    torch.testing.assert_close(op.A(x[13], start=13), y[13])
    torch.testing.assert_close(op.A_adjoint(y[13], start=13), op.A_adjoint(y)[13])


@pytest.mark.parametrize("op", [dtmp.FrameDCT((4, 5), 0.5), dtmp.VideoDCT((2, 4, 5), 0.5)], ids=repr)
def test_gradcheck(op):
    x = randn(2, 4, 5, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(op.A, x)
    assert torch.autograd.gradcheck(op.A_adjoint, op.A(x).detach().requires_grad_())


@pytest.mark.parametrize("rate", [0, -0.1, 1.5, float("nan")])
def test_bad_rate_is_named(rate):
    with pytest.raises(ValueError, match=rf"rate must be in \(0, 1\], got {rate}"):
        dtmp.FrameDCT((8, 8), rate)


def test_wrong_frame_size_is_named():
    with pytest.raises(ValueError, match=r"\(2, 8, 9\).*\(8, 8\)"):
        dtmp.FrameDCT((8, 8)).A(torch.ones(2, 8, 9))
