import itertools

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo.loop import Task, turbo
from dtmp_torch.turbo.messages import Belief
from dtmp_torch.turbo.pairing import linear_step
from tests.helpers import rand, randn


def test_the_linear_step_is_unbiased_with_the_variance_it_states(measured):
    video, op, y = measured
    guess = video + randn(*video.shape) * torch.linspace(0.01, 0.2, len(video))[:, None, None]
    linear = linear_step(y, op, 0)
    mean, variance = linear.message(guess, linear.residual(guess), torch.zeros(1, 1, 1))[0]
    torch.testing.assert_close((mean - video).square().mean((1, 2)), variance.flatten(), rtol=0.1, atol=0)
    assert ((mean - video) * (guess - video)).mean().abs() < 0.05 * (guess - video).square().mean()


def test_one_iteration_is_the_extrinsic_step_written_out(measured):
    video, op, y = measured
    linear, seen = linear_step(y, op, 0), []

    def prior(observed, context):
        seen.append(observed.mean)
        return Belief(video.lerp(observed.mean, 0.05), video, torch.full((len(video), 1, 1), 0.05), None)

    turbo(Task(linear, torch.zeros(1, 1, 1), False, 2, 0.0), prior, linear.blank())
    torch.testing.assert_close(seen[0], op.A_adjoint(y) / 0.2)
    torch.testing.assert_close(seen[1], video, atol=1e-4, rtol=0)  # the step takes the prior's 5% of noise back out


def test_no_frames_residual_ever_rises(measured):
    _, op, y = measured
    history = dtmp.separate(y, op, iterations=15, tolerance=0, image_denoiser=lambda x, sigma: 1.5 * x).history
    assert len(history) == 15
    assert all((after.residual <= before.residual * 1.0001).all() for before, after in itertools.pairwise(history))


@pytest.mark.parametrize(("frames", "size"), [(30, 48), (6, 40)])
def test_more_iterations_never_hurt(frames, size):
    video = GeneratedVideo((size, size), seed=2).clip(frames)[0]
    op, scores = dtmp.FrameDCT((size, size)), []
    dtmp.separate(
        op.A(video), op, iterations=60, tolerance=0, callback=lambda p: scores.append(dtmp.psnr(p.frames, video))
    )
    assert min(scores[10:]) > scores[9] - 0.1


def test_it_stops_early_and_tells_the_callback_of_each_iteration(measured):
    _, op, y = measured
    told = []
    result = dtmp.separate(y, op, iterations=50, callback=told.append)
    assert [p.iteration for p in told] == list(range(1, len(result.history) + 1))
    assert 3 < len(told) < 30
    assert torch.equal(told[-1].frames, result.frames)
    assert result.history[-1].variance.shape == (24,)


def test_with_lost_readings_the_linear_step_is_still_unbiased(measured):
    video, op, y = measured
    guess, linear = video + 0.1 * randn(*video.shape), linear_step(y, op, 0, rand(*y.shape) < 0.5)
    mean, variance = linear.message(guess, linear.residual(guess), torch.zeros(1, 1, 1))[0]
    assert (mean - video).square().mean().item() == pytest.approx(variance.mean().item(), rel=0.05)
    assert ((mean - video) * (guess - video)).mean().abs() < 0.05 * 0.1**2


@pytest.mark.parametrize("tolerance", [0.1, 0.3])
def test_it_stops_at_the_first_iteration_that_gains_less_than_the_tolerance(measured, tolerance):
    _, op, y = measured
    powers = [step.residual.square() for step in dtmp.separate(y, op, iterations=50, tolerance=tolerance).history]
    gains = [1 - (after / before).mean().item() for before, after in itertools.pairwise(powers[3:])]
    assert gains[-1] < tolerance < min(gains[:-1])
