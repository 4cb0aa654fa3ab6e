import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.operators.binding import bindable
from dtmp_torch.turbo.pairing import linear_step
from tests.helpers import randn


class Own:
    """A user's operator: one matrix for the whole clip."""

    def __init__(self, matrix, shape, adjoint=None):
        self.matrix, self.shape, self.adjoint = matrix, shape, matrix.T if adjoint is None else adjoint

    def A(self, x):
        return self.matrix @ x.flatten()

    def A_adjoint(self, y):
        return (self.adjoint @ y).view(self.shape)


class Numbered:
    """A user's operator with a new pattern each frame, and rows of length 3."""

    inner = dtmp.FrameDCT((64, 80), 0.2)

    def A(self, x, start=0):
        return 3 * self.inner.A(x, start)

    def A_adjoint(self, y, start=0):
        return 3 * self.inner.A_adjoint(y, start)


class Repeating:
    inner = dtmp.FrameDCT((64, 80), 0.3)

    def A(self, x):
        return torch.stack([self.inner.A(frame) for frame in x])

    def A_adjoint(self, y):
        return torch.stack([self.inner.A_adjoint(row) for row in y])


@pytest.mark.parametrize(("kind", "tolerance"), [(dtmp.DenseOperator, 1e-3), (Own, 0.03)])
def test_the_linear_step_is_the_papers_lmmse(kind, tolerance):
    matrix, x, guess = randn(200, 600).double(), randn(600, seed=1).double(), randn(600, seed=2).double()
    y, noise = matrix @ x + 10 * randn(200, seed=3), 100.0
    linear = linear_step(y, bindable(kind(matrix, (2, 15, 20))), 0)
    residual, scaled = linear.residual(guess.view(2, 15, 20)), noise / linear.sensing.scale.view(1, 1, 1) ** 2
    found = linear.message(guess.view(2, 15, 20), residual, scaled)[0]

    v = linear.error(residual, scaled).item()
    gain = v * matrix.T @ torch.linalg.inv(v * matrix @ matrix.T + noise * torch.eye(200))
    posterior, left = guess + gain @ (y - matrix @ guess), v * (1 - (gain @ matrix).trace() / 600)
    variance = 1 / (1 / left - 1 / v)
    expected = variance * (posterior / left - guess / v)
    assert (found.mean.flatten() - expected).norm() < tolerance * expected.norm()
    assert (found.variance + scaled).item() == pytest.approx(variance.item(), rel=2 * tolerance)


@pytest.mark.parametrize("binary", [False, True])
def test_a_dense_matrix_recovers_about_as_well_as_the_dct(scene, binary, device):
    video, matrix = scene[0][:, ::3, ::3].to(device), randn(24, 178, 22 * 27)
    scores = []
    for op in (dtmp.FrameDCT((22, 27), 0.3), dtmp.DenseOperator((matrix > 0).float() if binary else matrix, (22, 27))):
        y, stream = op.A(video), dtmp.OnlineSeparator(op, tolerance=0)  # one iteration more is worth 2 dB
        scores.append(
            (dtmp.psnr(stream.warm_up(y[:23]).frames, video[:23]), dtmp.psnr(stream.step(y[23]).frames, video[23]))
        )
    assert scores[1] == pytest.approx(scores[0], abs=2.5)


def test_a_users_object_gives_what_the_builtin_operator_does(measured):
    _, op, y = measured
    streams = dtmp.OnlineSeparator(op, noise_std=0.01), dtmp.OnlineSeparator(Numbered(), noise_std=0.03)
    assert dtmp.psnr(streams[0].warm_up(y[:20]).frames, streams[1].warm_up(3 * y[:20]).frames) > 60
    assert dtmp.psnr(streams[0].step(y[20]).frames, streams[1].step(3 * y[20]).frames) > 60


def test_one_pattern_for_every_frame_is_no_worse_than_one_frame_alone(scene):
    op, video = Repeating(), scene[0]
    alone = dtmp.psnr(dtmp.separate(op.A(video[:1]), op).frames, video[:1])
    assert dtmp.psnr(dtmp.separate(op.A(video), op).frames, video) > max(alone - 1, 26)


@pytest.mark.parametrize("wrong", [lambda a: 2 * a, lambda a: a.roll(1, 0)], ids=["scale", "pattern"])
def test_a_wrong_adjoint_is_named(wrong):
    matrix = randn(40, 128)
    with pytest.raises(ValueError, match="Own fails the dot test"):
        dtmp.separate(randn(40), Own(matrix, (2, 8, 8), wrong(matrix.T)))


def test_a_matrix_that_is_too_large_or_bare_is_refused():
    with pytest.raises(MemoryError, match=r"\(1000000, 10000000\).*use FrameDCT"):
        dtmp.DenseOperator(torch.zeros(1, 1).expand(10**6, 10**7), (100, 250, 400))
    with pytest.raises(TypeError, match="DenseOperator"):
        dtmp.separate(randn(40), randn(40, 128))
