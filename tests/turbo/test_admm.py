"""Operators that break the loop's assumption are found out, and still give a good picture."""

import warnings
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings, strategies as st

import dtmp_torch as dtmp
from dtmp_torch.denoisers.lapped import dct_matrix
from dtmp_torch.metrics import Confusion
from dtmp_torch.operators.binding import bindable
from dtmp_torch.priors.annealed import AnnealedPrior
from dtmp_torch.priors.band_net import Annealing, shipped_annealing
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo import admm, schedule
from dtmp_torch.turbo.loop import Task
from dtmp_torch.turbo.pairing import linear_step
from tests.helpers import gpu_branches, rand, randn, stacked

SIDE = 48
VIDEO, TRUTH = GeneratedVideo((SIDE, SIDE)).clip(24)
CODE = rand(4, SIDE, SIDE) > 0.5


class Own:
    def __init__(self, forward, adjoint):
        self.A, self.A_adjoint = forward, adjoint


def matrices(matrix, side=SIDE):
    return Own(
        lambda x: (matrix @ x.flatten(1)[..., None])[..., 0], lambda y: (y[:, None] @ matrix).view(-1, side, side)
    )


BLOCK = torch.linalg.qr(randn(256, 40))[0]
LOW = dct_matrix(SIDE, torch.float32, torch.device("cpu"))[:20]
KEPT = rand(SIDE, SIDE) < 0.3
UNEVEN = {
    "blocks": Own(
        lambda x: F.unfold(x[:, None], 16, stride=16).mT @ BLOCK,
        lambda y: F.fold(BLOCK @ y.mT, SIDE, 16, stride=16)[:, 0],
    ),
    "ordered rows": Own(lambda x: LOW @ x @ LOW.T, lambda y: LOW.T @ y @ LOW),
    "missing pixels": Own(lambda x: x * KEPT, lambda y: y * KEPT),
    "snapshots": Own(lambda x: (x.view(-1, *CODE.shape) * CODE).sum(1), lambda y: (y[:, None] * CODE).flatten(0, 1)),
}
WHITE = {
    "gaussian": lambda: matrices(randn(4, 300, SIDE**2)),
    "binary": lambda: matrices((rand(4, 300, SIDE**2) > 0.5).float()),
    "dense": lambda: dtmp.DenseOperator(randn(300, SIDE**2), (SIDE, SIDE)),
    "our own, wrapped": lambda: Own((op := dtmp.FrameDCT((SIDE, SIDE), 0.05)).A, op.A_adjoint),
    "everything": lambda: Own(torch.clone, torch.clone),
}


@pytest.mark.parametrize("kind", [*UNEVEN, *WHITE])
def test_whiteness_is_found_from_the_operator(kind):
    op = UNEVEN[kind] if kind in UNEVEN else WHITE[kind]()
    assert linear_step(op.A(VIDEO[:4]), bindable(op), 0).well_mixing == (kind in WHITE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kind", "least"), [("blocks", 25), ("ordered rows", 28), ("missing pixels", 26), ("snapshots", 30)]
)
def test_any_operator_gives_a_good_picture_offline_and_as_a_stream(kind, least):
    op = UNEVEN[kind]
    y, stream = op.A(VIDEO[:16]), dtmp.OnlineSeparator(op)
    first = stream.warm_up(y[: len(y) // 2])
    later = torch.cat([stream.step(row).frames.view(-1, SIDE, SIDE) for row in y[len(y) // 2 :]])
    assert dtmp.psnr(first.frames, VIDEO[:8]) > least
    assert dtmp.psnr(later, VIDEO[8:16]) > least
    assert stream.next_frame == 16


def test_binary_patterns_as_an_object_match_the_matrix():
    matrix, video = (rand(8, 120, 24**2) > 0.5).float(), F.avg_pool2d(VIDEO[:8], 2)
    own = matrices(matrix, 24)
    found, dense = (dtmp.separate(own.A(video), op).frames for op in (own, dtmp.DenseOperator(matrix, (24, 24))))
    assert dtmp.psnr(found, video) > dtmp.psnr(dense, video) - 1 > 24


@pytest.mark.parametrize(("side", "seed"), [(SIDE, 1), (128, 1), (128, 2), (128, 3), (128, 4)])
def test_noise_on_the_readings_is_found_and_not_fitted(side, seed):
    kept, picture = rand(side, side) < 0.3, GeneratedVideo((side, side)).clip(1)[0]
    op = Own(kept.mul, kept.mul)
    y = op.A(picture + 0.25 * randn(*picture.shape, seed=seed))  # from the mask's own seed, it would not have mean zero
    found, told, denied = (dtmp.psnr(dtmp.separate(y, op, noise_std=std).frames, picture) for std in (None, 0.25, 0))
    assert min(found, told) > denied + 1


@pytest.mark.parametrize("place", [15, 16, 17])
def test_a_few_ordered_readings_do_as_well_wherever_the_brightness_lies_among_them(place):
    waves = dct_matrix(16, torch.float32, torch.device("cpu"))[:6]
    rows, picture = torch.kron(waves, waves), VIDEO[:1, :16, :16]
    first, moved = (matrices(x, 16) for x in (rows, rows.roll(place, 0)))
    wanted, found = (dtmp.separate(op.A(picture), op) for op in (first, moved))
    assert found.fit > 3  # or it has failed
    assert dtmp.psnr(found.frames, picture) > dtmp.psnr(wanted.frames, picture) - 0.5


def test_lost_readings_of_any_operator_are_left_out():
    op = dtmp.CodedExposure(CODE)
    y, lost = op.A(VIDEO[:4]), rand(1, SIDE, SIDE, seed=3) < 0.1
    assert dtmp.psnr(dtmp.separate(y.masked_fill(lost, torch.nan), op, lost=lost).frames, VIDEO[:4]) > 28


@settings(max_examples=20, deadline=None)
@given(st.integers(1, 5), st.integers(1, 3), st.integers(1, 9), st.integers(1, 9))
def test_coded_exposure_is_the_masked_sum_and_has_its_transpose(count, shots, height, width):
    masks, x = rand(count, height, width).double() + 0.1, randn(shots * count, height, width, dtype=torch.float64)
    op, y = dtmp.CodedExposure(masks), randn(shots, height, width, seed=1, dtype=torch.float64)
    expected = torch.stack([sum(masks[b] * x[s * count + b] for b in range(count)) for s in range(shots)])
    torch.testing.assert_close(op.A(x), expected)
    torch.testing.assert_close((op.A_adjoint(y) * x).sum(), (expected * y).sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dtmp.CodedExposure(CODE[0]), "B, H, W"),
        (lambda: dtmp.CodedExposure(0 * CODE), "all zero"),
        (lambda: dtmp.CodedExposure(CODE).A(VIDEO[:6]), "4 at a time"),
        (lambda: dtmp.separate(VIDEO[:2, :8], dtmp.CodedExposure(CODE)), r"snapshots of \(48, 48\)"),
    ],
)
def test_what_does_not_fit_a_coded_exposure_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_stream_of_snapshots_gains_from_its_background_and_resumes(method, tmp_path):
    op = dtmp.CodedExposure(CODE)
    y, stream = op.A(VIDEO), dtmp.OnlineSeparator(op, method)
    stream.warm_up(y[:4])
    stream.step(y[4])
    stream.save(tmp_path / "state.npz")
    last, resumed = stream.step(y[5]), dtmp.OnlineSeparator(op, method)
    resumed.load(tmp_path / "state.npz")
    assert torch.equal(resumed.step(y[5]).frames, last.frames)
    assert dtmp.psnr(last.frames, VIDEO[20:]) > dtmp.psnr(dtmp.separate(y[5], op, method).frames, VIDEO[20:])
    assert Confusion.of(last.mask, TRUTH[20:]).scores()["f_measure"] > 0.6


def test_gradients_and_the_branches_of_a_gpu():
    op = dtmp.CodedExposure(CODE)
    y = op.A(VIDEO[:4].double())
    plain = dtmp.separate(y, op, iterations=2).frames
    with gpu_branches():
        frames = dtmp.separate(y.requires_grad_(), op, iterations=2).frames
    torch.testing.assert_close(frames, plain)
    frames.mean().backward()
    assert float((y.grad * y.detach()).sum()) == pytest.approx(float(plain.mean()), rel=0.02)  # it is free of scale


def test_black_snapshots_are_black():
    assert dtmp.separate(torch.zeros(1, SIDE, SIDE), dtmp.CodedExposure(CODE), iterations=2).frames.abs().max() < 1e-6


@pytest.mark.parametrize(
    ("kind", "channels"), [("inpainting", 1), ("inpainting", 3), ("single pixel", 1), ("blur", 1), ("gaussian", 1)]
)
def test_deepinv_physics_plugs_in_unchanged(kind, channels):
    physics = pytest.importorskip("deepinv").physics
    size, rng = (channels, 32, 32), torch.Generator().manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        op = {
            "inpainting": lambda: physics.Inpainting(size, mask=0.4, rng=rng),
            "single pixel": lambda: physics.SinglePixelCamera(256, size, ordering="cake_cutting", rng=rng),
            "blur": lambda: physics.BlurFFT(size, torch.full((1, 1, 3, 3), 1 / 9)),
            "gaussian": lambda: physics.CompressedSensing(400, size, rng=rng),
        }[kind]()
    video = VIDEO[:6, None, 8:40, 8:40] * torch.tensor([1, 0.7, 0.4])[:channels, None, None]
    y, stream = op.A(video), dtmp.OnlineSeparator(op)
    assert dtmp.psnr(stream.warm_up(y[:4]).frames, video[:4].squeeze(1)) > 25
    assert dtmp.psnr(stacked([stream.step(row) for row in y[4:]]), video[4:].squeeze(1)) > 25


@pytest.mark.parametrize("rate", [0.005, 0.01])
def test_the_loop_does_not_stall_at_low_rates(rate):
    video = GeneratedVideo((120, 160)).clip(60)[0]
    op = dtmp.FrameDCT((120, 160), rate)
    y = op.A(video)
    found, patient = (
        dtmp.psnr(dtmp.separate(y, op, **more).frames, video) for more in ({}, {"iterations": 24, "tolerance": 0})
    )
    assert found > patient - 1
    assert found > dtmp.psnr(video.mean().expand_as(video), video) + 4


def test_a_method_that_cannot_anneal_says_so():
    op = UNEVEN["missing pixels"]
    with pytest.warns(dtmp.FitWarning, match="use 'fast' or 'best'"):
        assert dtmp.separate(op.A(VIDEO[:3]), op, "tmp", iterations=1).fit is None


def test_a_sudden_change_of_motion_is_believed():
    wide = GeneratedVideo((SIDE, 2 * SIDE), objects=0).clip(1)[0][0]
    clip = torch.stack([wide[:, left : left + SIDE] for left in (12, 12, 12, 9, 6, 3)])
    prior = AnnealedPrior(None, None, dtmp.motion.LucasKanade(), torch.positive, True)
    velocity = prior.flows(clip)[:, 2, 0, 6:-6, 6:-6].mean((1, 2))
    assert velocity.tolist() == pytest.approx([0, 3], abs=0.25)


def test_only_the_last_iteration_uses_the_readings_that_score_the_fit():
    op = dtmp.CodedExposure(rand(4, 16, 16) > 0.5)
    linear, used, progress = linear_step(op.A(rand(4, 16, 16, seed=1)), op, 0), [], []
    inverse = linear.pseudo_inverse

    def refine(observed, estimate, step, memory):
        progress.append(step.number)
        used.append(spy.call_args.args[0].count_nonzero().item())
        return observed.mean / 2, None

    with mock.patch.object(linear, "pseudo_inverse", wraps=inverse) as spy:
        plan = admm.Plan(shipped_annealing(torch.float32, linear.y.device)[1], 3, 0)
        admm.admm(Task(linear, torch.zeros(1, 1, 1), False, 2, 0), refine, linear.blank(), plan)
    assert progress == list(range(plan.before(2)))
    assert max(used[:-3]) < min(used[-3:])


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 999), st.booleans())
def test_no_schedule_diverges_whether_the_prior_passes_everything_or_nothing(seed, passes):
    op, table = (
        dtmp.CodedExposure(CODE[:, :16, :16]),
        torch.cat([schedule.untrained(), torch.zeros(schedule.SHAPES[1])], 1),
    )
    table[:5, :4] = 2 * randn(4, seed=seed)
    linear, sizes = linear_step(op.A(VIDEO[:4, :16, :16]), op, 0), []

    def refine(observed, estimate, step, memory):
        sizes.append(float(observed.mean.norm()))
        return observed.mean * passes, None

    admm.admm(Task(linear, torch.zeros(1, 1, 1), False, 300, 0), refine, linear.blank(), admm.Plan(table, 1, 0))
    assert max(sizes[-20:]) < 1.05 * max(sizes[:-100])


def test_the_schedule_has_learned():
    op, untrained = dtmp.CodedExposure(rand(8, SIDE, SIDE) > 0.5), dtmp.priors.BandNet()
    untrained.annealing = Annealing().requires_grad_(False)
    untrained.annealing.gains.load_state_dict(untrained.clip.state_dict())
    before, after = (
        dtmp.psnr(dtmp.separate(op.A(VIDEO[:8]), op, prior=prior).frames, VIDEO[:8]) for prior in (untrained, None)
    )
    assert after > before + 1


@pytest.mark.parametrize(
    "loss", [1.0, pytest.param(0, marks=pytest.mark.xfail(strict=True, reason="a long solve drifts, by 0.7 dB here"))]
)
def test_a_longer_solve_is_no_worse(loss):
    op = dtmp.CodedExposure(rand(8, SIDE, SIDE) > 0.5)
    usual, longer = (dtmp.psnr(dtmp.separate(op.A(VIDEO[:8]), op, iterations=n).frames, VIDEO[:8]) for n in (None, 100))
    assert longer > usual - loss


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["fast", "best"])
def test_clean_readings_are_not_taken_for_noisy_ones(method):
    op = dtmp.CodedExposure(CODE)
    y = op.A(VIDEO[:4])
    noise = 0.2 * randn(*y.shape, seed=1)  # with the seed of the masks it would look like the first of them
    clean, noisy = (dtmp.separate(x, op, method).history[-1].noise_std for x in (y, y + noise))
    assert (float(clean), float(noisy)) == pytest.approx((0, 0.2), abs=0.05)


def test_a_prior_and_an_image_denoiser_of_the_users_learn_through_it():
    op, prior, denoiser = dtmp.CodedExposure(CODE), dtmp.priors.BandNet(), dtmp.denoisers.SmallNet()
    method = dtmp.methods.Fast(prior=prior.requires_grad_(), image_denoiser=denoiser.requires_grad_(), iterations=2)

    def error():
        return (dtmp.separate(op.A(VIDEO[:4]), op, method).frames - VIDEO[:4]).square().mean().log()

    before = error()
    before.backward()
    assert denoiser.body.head.weight.grad.norm() > 0
    with torch.no_grad():
        for weight in prior.annealing.parameters():
            weight -= 0.01 * F.normalize(weight.grad.flatten(), dim=0).view_as(weight)
        assert error() < before


def test_a_small_bright_part_of_one_picture_keeps_its_level():
    picture = 0.05 + 0.02 * VIDEO[:1]
    picture[:, 16:32, 16:32] += 0.8
    op = UNEVEN["missing pixels"]
    found = dtmp.separate(op.A(picture), op).frames
    assert (found - picture)[:, 19:29, 19:29].abs().mean() < 0.01


def test_one_picture_takes_its_running_mean_where_its_estimates_swing():
    """A prior that adds and takes away a pattern in turn stands for a wrong operator."""
    op, swing = UNEVEN["missing pixels"], 0.1 * randn(1, SIDE, SIDE, seed=5)
    linear = linear_step(op.A(VIDEO[:1]), bindable(op), 0)
    task, table = Task(linear, torch.zeros(1, 1, 1), False, 40, 0), shipped_annealing(torch.float32, swing.device)[1]

    def error(prior):
        plan = admm.Plan(table, 1, 0)
        found = admm.admm(task, lambda _, __, step, ___: (prior(step), None), VIDEO[:1], plan)
        return float((found.denoised - VIDEO[:1]).std())

    assert error(lambda step: VIDEO[:1] + swing * (-1) ** step.number) < 0.015
    assert error(lambda step: VIDEO[:1] + swing * (step.number < 40)) < 1e-4  # it has settled, and the mean lags
