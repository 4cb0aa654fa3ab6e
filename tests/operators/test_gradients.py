"""Gradients reach an operator's own patterns, and tracing leaves nothing wrong behind."""

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.operators.krylov import conjugate_gradients
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, randn

VIDEO = GeneratedVideo((16, 16)).clip(4)[0].double()


@pytest.mark.parametrize(
    ("make", "patterns"),
    [(dtmp.CodedExposure, rand(4, 16, 16)), (lambda x: dtmp.DenseOperator(x, (16, 16)), randn(4, 80, 256) / 16)],
    ids=["masks", "matrix"],
)
def test_the_gradient_by_the_patterns_is_that_of_central_differences(make, patterns):
    def loss(patterns):
        op = make(patterns)
        frames = dtmp.separate(
            op.A(VIDEO), op, iterations=1 + 2 * (patterns.shape[1] > 16), tolerance=0, noise_std=0
        ).frames
        return (frames - VIDEO).square().mean().log()

    patterns = patterns.double().requires_grad_()
    (slope,) = torch.autograd.grad(loss(patterns), patterns)
    with torch.no_grad():
        step = 1e-6 * slope / slope.norm()
        assert float(loss(patterns + step) - loss(patterns - step)) / 2e-6 == pytest.approx(
            float(slope.norm()), rel=0.01
        )


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.5", reason="its exporter cannot parse the schema of rfft2")
def test_an_operator_works_after_it_was_exported():
    class Camera(torch.nn.Module):
        def forward(self, x):
            return dtmp.FrameDCT((13, 17), 0.2).A(x)

    x = rand(2, 13, 17).double()
    exported = torch.export.export(Camera(), (x,), strict=False).module()(x)
    assert type(Camera()(x)) is torch.Tensor
    torch.testing.assert_close(Camera()(x), exported)


@pytest.mark.filterwarnings("ignore")
def test_a_step_refuses_to_be_traced():
    stream = dtmp.OnlineSeparator(op := dtmp.FrameDCT((16, 16), 0.3))
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(lambda y: stream.step(y).frames, op.A(VIDEO[0]))


def test_the_gradient_of_a_long_conjugate_gradient_solve_is_that_of_the_inverse():
    basis = torch.linalg.qr(randn(20, 20))[0]
    matrix, target = (basis * torch.logspace(-2, 1, 20) @ basis.T).requires_grad_(), randn(64, 20).requires_grad_()
    solved = conjugate_gradients(lambda x: x @ matrix, target, 60), target @ matrix.inverse()
    found, exact = (torch.autograd.grad(x.square().sum(), (matrix, target)) for x in solved)
    for a, b in zip(found, exact, strict=True):
        assert (a - b).norm() < 1e-3 * b.norm()
