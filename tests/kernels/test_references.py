"""Every kernel gives what its reference does, at any size and layout, and the very same on any number of threads."""

import contextlib
import re
from unittest import mock

import pytest
import torch
from hypothesis import example, given, settings, strategies as st

import dtmp_torch as dtmp
from dtmp_torch import kernels
from dtmp_torch._support import threads
from dtmp_torch._support.peers import ALONE
from dtmp_torch.background import background_model, low_rank, mask_net, masks, running
from dtmp_torch.camera import poses, registration
from dtmp_torch.denoisers import bm3d, matching, unet
from dtmp_torch.kernels import filters
from dtmp_torch.kernels.cpu import calling, compilation, library
from dtmp_torch.kernels.cpu.tape import Tape
from dtmp_torch.motion import lucas_kanade
from dtmp_torch.operators import colour, compiled as compiled_operators, patterns
from dtmp_torch.priors import quiet, shrinkage
from dtmp_torch.priors.band_net import shipped
from dtmp_torch.priors.frame import FramePrior, solve_frame
from dtmp_torch.turbo import linear, noise, steps
from dtmp_torch.turbo.loop import Task
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.pairing import linear_step
from tests.helpers import rand, randn, references

pytestmark = pytest.mark.usefixtures("compiled")

LAYOUTS = {
    "dense": lambda x: x,
    "transposed": lambda x: x.mT.contiguous().mT,
    "strided": lambda x: torch.stack([x, x + 1], -1)[..., 0],
    "inside": lambda x: torch.nn.functional.pad(x, (1, 2, 1, 0), value=torch.nan)[..., 1:, 1:-2],
    "unaligned": lambda x: torch.cat([x.new_zeros(1), x.flatten()])[1:].view(x.shape),
}
layouts = st.sampled_from(sorted(LAYOUTS))
leading = st.sampled_from([(), (1,), (3,), (2, 3)])


def sides(least=1):
    return st.tuples(st.integers(least, 70), st.integers(least, 140))


def agree(function, *arguments, layout="dense", atol=2e-5, rtol=2e-5):
    arguments = [LAYOUTS[layout](x) if isinstance(x, torch.Tensor) else x for x in arguments]
    with references():
        wanted = function(*arguments)
    found = []
    for count in (1, 3):
        with mock.patch.object(threads, "allowed", return_value=count) as asked:
            found.append(function(*arguments))
        assert asked.called, "no kernel ran"
    torch.testing.assert_close(found[0], wanted, atol=atol, rtol=rtol)
    torch.testing.assert_close(found[1], found[0], atol=0, rtol=0)


@given(
    seed=st.integers(0, 2**63 - 1),
    frames=st.lists(st.integers(0, 2**32 - 1), min_size=1, max_size=3),
    pixels=st.integers(1, 100_000),
    rate=st.floats(1e-4, 1),
    channel=st.integers(0, 2),
)
def test_patterns(seed, frames, pixels, rate, channel):
    count, numbers = patterns.measurement_count(pixels, rate), torch.tensor(frames)
    signs, rows = patterns.draw(seed, numbers, pixels, count, torch.float32, channel)
    drawn = compiled_operators.draw(seed, numbers, pixels, count, channel)
    bits = (drawn.signs[..., None] >> torch.arange(32)) & 1
    assert torch.equal(1 - 2.0 * bits.flatten(1)[:, :pixels], signs)
    assert torch.equal(drawn.rows.long(), rows)


@pytest.mark.parametrize("kind", [dtmp.FrameDCT, dtmp.FrameHadamard])
@given(shape=sides(), axes=leading, rate=st.floats(0.005, 1), layout=layouts)
@example(shape=(240, 320), axes=(), rate=0.1, layout="dense")
@example(shape=(101, 2 * 131), axes=(2,), rate=0.3, layout="dense")  # primes beyond the largest radix
@example(shape=(1, 1), axes=(), rate=1.0, layout="dense")
def test_operators(kind, shape, axes, rate, layout):
    op, x = kind(shape, rate, seed=5), randn(1, *axes, *shape)
    y = randn(1, *axes, op.m, seed=1)
    agree(lambda x: op.A(x, start=7), x, layout=layout)
    agree(lambda y: op.A_adjoint(y, start=7), y, layout=layout)
    agree(lambda x, y: op.bind(y, 7)[1].adjoint_onto(x, y), x, y, layout=layout)


@pytest.mark.parametrize("kind", [dtmp.FrameDCT, dtmp.FrameHadamard])
def test_the_operators_gradients(kind):
    op = kind((9, 14), 0.4)

    def derivatives(x):
        x = x.clone().requires_grad_()
        (first,) = torch.autograd.grad(op.A_adjoint(op.A(x).sin()).cos().sum(), x, create_graph=True)
        return first.detach(), torch.autograd.grad(first.square().sum(), x)[0]

    agree(derivatives, randn(2, 9, 14))


def weights():
    network = shrinkage.Gains().requires_grad_(False)
    network.randomise(torch.Generator().manual_seed(0))
    for i, weight in enumerate(network.parameters()):
        weight += 0.03 * randn(*weight.shape, seed=i)
    return network.weights(torch.ones(()))


@given(shape=sides(), axes=leading, layout=layouts, sigma=st.sampled_from([0.003, 0.3, 5.0]))
@example(shape=(150, 45), axes=(), layout="dense", sigma=0.3)  # cut into bands
def test_shrink(shape, axes, layout, sigma):
    noisy, background, prediction = (randn(*axes, 1, *shape, seed=i) for i in range(3))
    excess, variance = (
        randn(*shrinkage.no_excess(noisy).shape, seed=3),
        sigma**2 * (1 + rand(*axes[:1], *[1] * len(axes[1:]), 1, 1, 1)),
    )

    def shrink(noisy, variance, *known):
        return shrinkage.shrink(weights(), Message(noisy, variance), *known)

    agree(shrink, noisy, variance, background, prediction, excess, layout=layout, atol=5e-4)


@given(shape=sides(), axes=leading, layout=layouts, scale=st.sampled_from([1e-9, 1, 1e9]))
@example(shape=(150, 290), axes=(), layout="dense", scale=1)
def test_shrink_with_quiet_tiles(shape, axes, layout, scale):
    behind, noise, faint = (randn(*axes, 1, *shape, seed=i) for i in range(3))
    spots = [filters.dilate((rand(*axes, 1, *shape, seed=i) < 3e-4).float(), 2) for i in (3, 4)]
    noisy, prediction = behind + noise + 3 * spots[0] + 0.6 * filters.blur(faint, 4), 0.1 * faint + spots[1]
    excess = randn(*shrinkage.no_excess(noisy).shape, seed=5)

    def shrink(noisy, behind, prediction, excess):
        observed = Message(scale * noisy, torch.full((1, 1, 1), scale**2.0))
        found = shrinkage.shrink(
            weights(), observed, scale * behind, scale * prediction, scale**2 * excess, quiet.Limits()
        )
        return found.frames / scale, found.excess / scale**2, 10 * found.alpha, found.removed

    agree(shrink, noisy, behind, prediction, excess, layout=layout, atol=5e-4, rtol=1e-4)
    if shape == (150, 290):
        assert 0.2 < quiet.find(Message(noisy, torch.ones(1)), behind, prediction, quiet.Limits()).busy.mean() < 0.8


@given(shape=sides(), axes=leading, frames=st.integers(1, 9), rank=st.integers(1, 3), layout=layouts)
@example(shape=(60, 80), axes=(), frames=23, rank=1, layout="dense")
def test_a_clips_background(shape, axes, frames, rank, layout):
    cells, gains = rand(*axes, 1, *shape) + 0.1 * randn(*axes, frames, *shape), 0.5 + rand(*axes, frames, 1)
    weight, variance = (
        rand(*cells.shape, seed=1) * (cells[..., :1, :, :] > 0.1),
        0.05 + rand(*axes, frames, 1, 1, seed=2),
    )
    agree(low_rank.sweep, cells, weight, gains, 0.05 / variance, variance, ALONE, layout=layout, atol=2e-4)
    agree(low_rank.compose, randn(*axes, frames, rank), randn(*axes, rank, *shape), layout=layout)
    agree(filters.median, randn(2, frames, *axes, *shape).round(decimals=1), layout=layout, atol=0, rtol=0)


@given(shape=sides(), axes=leading, frames=st.integers(1, 3), layout=layouts)
def test_mixing_channels(shape, axes, frames, layout):
    agree(colour.mix_channels, randn(3, 3), randn(*axes, 3, frames, *shape, seed=1), layout=layout)


@given(
    shape=sides(),
    axes=st.sampled_from([(), (2,)]),
    frames=st.integers(1, 4),
    rank=st.integers(1, 3),
    border=st.sampled_from([None, (0, 0), (1, 0), (0, 1), (1, 1)]),
    moved=st.booleans(),
    layout=layouts,
)
def test_shrink_clip(shape, axes, frames, rank, border, moved, layout):
    noisy, change = randn(*axes, frames, *shape), randn(*axes, frames + sum(border or ()), *shape, seed=1)
    excess, variance = randn(*shrinkage.no_excess(change).shape, seed=2), 0.1 + rand(*axes, frames, 1, 1)

    def shrink(noisy, variance, gains, basis, change, excess):
        nearby = border and shrinkage.Nearby(change, excess, border[0], noisy / 2 if moved else None)
        return shrinkage.shrink_clip(weights(), Message(noisy, variance), gains, basis, nearby)

    model = rand(*axes, frames, rank), randn(*axes, rank, *shape, seed=3)
    agree(shrink, noisy, variance, *model, change, excess, layout=layout, atol=5e-4)


@given(
    kind=st.sampled_from([dtmp.FrameDCT, dtmp.FrameHadamard]),
    shape=sides(8),
    rate=st.floats(0.1, 1),
    noise=st.sampled_from([0, 1e-3]),
    stop=st.sampled_from([(1, 0.4), (3, 0.0), (4, 0.3)]),
    axes=st.sampled_from([(), (2,), (3,), (1, 3), (2, 3)]),
    layout=layouts,
)
@example(kind=dtmp.FrameDCT, shape=(240, 320), rate=0.1, noise=0, stop=(3, 0.4), axes=(), layout="dense")
def test_a_whole_frame_is_solved_as_the_turbo_loop_solves_it(kind, shape, rate, noise, stop, axes, layout):
    # Near rate 1, alpha is at its cap and each iteration multiplies rounding by 20, in the reference as in the kernel.
    stop = (min(stop[0], 3), stop[1]) if rate > 0.9 else stop
    coloured, size = len(axes) == 2, (*axes, 1, *shape)
    op, basis = kind((3,) * coloured + shape, rate), filters.blur(rand(*size), 2)
    truth = 1.1 * basis + 0.3 * (filters.blur(randn(*size), 3) > 0.1) + 0.01 * randn(*size, seed=1)
    y, previous = op.A(colour.to_rgb(truth) if coloured else truth), truth.roll(1, -1).lerp(basis, 0.3)
    lead = (axes[0], 1) if coloured else axes

    def solve(y, previous, basis, weight, excess):
        task = Task(linear_step(y, op, 0), torch.full((*lead, 1, 1, 1), noise**2.0), False, *stop)
        prior = FramePrior(shipped("frame", y.dtype, y.device), basis, weight, previous - basis, excess, quiet.Limits())
        with mock.patch.object(kernels.frame, "run", wraps=calling.run) as ran:
            solution = solve_frame(task, prior, previous)
        assert ran.called == (library.current() is not None)
        # Once the loop has settled, a step's size is the ratio of two rounding errors.
        return (
            solution._replace(history=[]),
            solution.history[0],
            [record._replace(step=None) for record in solution.history],
        )

    known = previous, basis, filters.pool(rand(*lead, 1, *shape, seed=2)), 0.01 * shrinkage.no_excess(basis).exp()
    agree(solve, y, *known, layout=layout, atol=1e-3, rtol=1e-3)


@given(
    cells=st.tuples(st.integers(1, 36), st.integers(1, 50)),
    cameras=st.integers(1, 2),
    channels=st.sampled_from([1, 3]),
    widths=st.sampled_from([mask_net.WIDTHS, (4, 8, 4, 12, 8)]),
    frozen=st.booleans(),
    layout=layouts,
)
@example(cells=(60, 80), cameras=1, channels=1, widths=mask_net.WIDTHS, frozen=False, layout="dense")
def test_segmenting_a_frame(cells, cameras, channels, widths, frozen, layout):
    shape, net = (cameras, channels, 2 * cells[0], 2 * cells[1]), mask_net.MaskNet(None, widths)
    net.randomise(torch.Generator().manual_seed(0))
    net.parts[-2].copy_(torch.tensor([-2, -2, -2, -2, 0.5, 0.2, -0.1]))
    net.parts[-3][5:] = net.parts[-3][:2] / 4
    net.parts[-1].add_(randn(mask_net.FEATURES) / 20)
    room = filters.blur(randn(*shape))
    state = background_model.initialise(room[:, None] + 0.05 * randn(cameras, 3, *shape[1:], seed=1))
    maps = [rand(*state.still.shape, seed=seed) for seed in range(4)]
    state = state._replace(
        occupancy=maps[0] ** 30, learning_rate=maps[1] / 2, ghost_score=maps[2], still=(21 * maps[3] ** 30).round()
    )
    frame = 1.3 * room + 0.2 + 0.05 * randn(*shape, seed=2) + (filters.blur(randn(*shape, seed=3), 4) > 0.1)

    def step(frame, *fields):
        layers = mask_net.Layers.of(list(net.parts))
        return background_model.segment(
            background_model.BackgroundModel(*fields), frame, layers, background_model.LearningRates(30, 20.25, frozen)
        )

    state = state._replace(
        activity=rand(*state.activity.shape) / 5, pictures=state.pictures + randn(*state.pictures.shape) / 20
    )
    with references():  # where the mask only just covers a cell, rounding decides whether its clock runs
        edge = torch.nn.functional.max_pool2d(step(frame, *state)[1], 4, 2, 1).abs() < 2e-3
    sure = ~filters.dilate(edge.float()).bool()

    def outputs(*arguments):
        after, logit, seen = step(*arguments)
        return after._replace(still=after.still * sure), logit, seen

    agree(outputs, frame, *state._replace(still=state.still * sure), layout=layout, atol=2e-3, rtol=2e-3)


@given(
    shape=sides(), cameras=st.integers(1, 2), shift=st.tuples(st.integers(-9, 9), st.integers(-9, 9)), layout=layouts
)
@example(shape=(120, 160), cameras=1, shift=(8, -3), layout="dense")
def test_shake(shape, cameras, shift, layout):
    known = filters.blur(randn(cameras, 2 * cameras - 1, *shape))
    frame = (known.roll(shift, (2, 3)) + known.roll(shift[0], 2)) / 5
    agree(
        registration.shake,
        frame,
        2 + rand(cameras, 1, 1, 1),
        torch.stack([known, *[frame] * 3], 1),
        layout=layout,
        atol=2e-3,
    )


@given(shape=sides(), axes=leading, rank=st.integers(1, 3), colour=st.booleans(), layout=layouts)
@example(shape=(240, 320), axes=(), rank=1, colour=False, layout="dense")
def test_following_a_frame_and_splitting_it(shape, axes, rank, colour, layout):
    axes, lead = (*axes, *[3] * colour), (*axes, *[1] * colour)
    frame, noisy, behind = (randn(*axes, 1, *shape, seed=seed) for seed in range(3))
    known = randn(*axes, rank, *shape, seed=4), 1 + 2 * randn(*axes, 1, rank), rand(*axes, 1, 1, 1)
    hidden, rate = randn(*frame.shape, seed=5), filters.pool(rand(*lead, 1, *shape))
    rates = 1 - rate, rate, rand(*rate.shape, seed=1) - 0.7
    agree(running.update, *known, hidden, frame, noisy, rand(*lead, 1, 1, 1), behind, *rates, layout=layout)

    def split(*tensors):
        probability, mask, foreground = masks.split(*tensors, 0.3)
        assert torch.equal(mask, probability > 0.3)
        return probability, foreground

    logit, clip = 9 * filters.pool(randn(*lead, rank, *shape), 2), known[0]
    agree(split, logit, clip, clip.flip(-1), layout=layout, atol=2e-4, rtol=2e-4)


@given(shape=sides(8), axes=leading, colour=st.booleans(), layout=layouts)
@example(shape=(130, 40), axes=(), colour=False, layout="dense")
def test_the_floor_and_the_running_noise(shape, axes, colour, layout):
    pictures = [randn(*axes, *[3] * colour, 1, *shape, seed=seed) for seed in (0, 1)]
    figures = [rand(*axes, *[1] * colour, 1, 1, 1, seed=seed) for seed in range(6)]

    def update(last, frame, estimate, certainty, before, variance, assumed, floor):
        running = noise.RunningNoise(estimate, 9 * certainty, noise.last_sampled(Message(last, before), 0))
        return noise.updated(running, Message(frame, variance), assumed, floor)

    agree(update, *pictures, *figures, layout=layout)
    agree(linear.rounding, pictures[0] * (pictures[1][..., :1] > 0), layout=layout, atol=0)


@given(shape=sides(), stride=st.sampled_from([1, 2, 4]), channels=st.integers(1, 2), layout=layouts)
@example(shape=(150, 65), stride=2, channels=1, layout="dense")
def test_sliding_dct(shape, stride, channels, layout):
    denoiser = dtmp.denoisers.SlidingDCT(stride=stride)
    agree(lambda x: denoiser.with_divergence(x, torch.tensor([0.1, 0.2])), rand(2, channels, *shape), layout=layout)


@given(shape=sides(), axes=leading, size=st.sampled_from([2, 4]), radius=st.integers(1, 3), layout=layouts)
@example(shape=(400, 402), axes=(), size=4, radius=2, layout="dense")
def test_cells(shape, axes, size, radius, layout):
    x = randn(*axes, *shape)
    agree(filters.pool, x, size, layout=layout)
    agree(filters.enlarge, filters.pool(x, size), shape, size, layout=layout)
    for window in (filters.blur, filters.dilate, filters.close):
        agree(window, x, radius, layout=layout)
    guesses, frames = randn(*axes, 2, radius, *shape, seed=1), randn(*axes, radius, *shape)
    agree(filters.squared_error, guesses, frames, layout=layout)
    agree(filters.mix, guesses, frames.unsqueeze(-4), filters.pool(rand(*axes, 1, radius, *shape)), layout=layout)


@given(shape=sides(), channels=st.sampled_from([1, 3, 4]))
@example(shape=(401, 403), channels=3)
def test_halving_bytes(shape, channels):
    frame = (256 * rand(*shape, channels)).byte()
    agree(filters.halve_bytes, frame)
    agree(filters.halve_bytes, frame, layout="strided")


@given(shape=sides(), axes=leading, frames=st.integers(1, 5), rank=st.integers(1, 3), layout=layouts)
@example(shape=(130, 260), axes=(), frames=5, rank=1, layout="dense")
def test_weighted_sum(shape, axes, frames, rank, layout):
    shares = filters.pool(randn(*axes, rank, frames, *shape))
    agree(filters.weighted_sum, shares, randn(*axes, frames, *shape, seed=1), layout=layout)


@given(
    shape=sides(),
    inputs=st.integers(1, 9),
    fours=st.integers(1, 3),
    size=st.integers(1, 3),
    bias=st.booleans(),
    layout=layouts,
)
@example(shape=(70, 140), inputs=24, fours=6, size=3, bias=True, layout="dense")
def test_convolution(shape, inputs, fours, size, bias, layout):
    layer = unet.layer_of(inputs, 4 * fours, size, 2 if size == 2 else 1, bias).requires_grad_(False)
    for weight in layer.parameters():
        weight.copy_(randn(*weight.shape) / 8)
    agree(layer, randn(2, inputs, *(side + side % 2 * (size == 2) for side in shape)), layout=layout)


@given(shape=sides(), layout=layouts)
def test_a_residual_block(shape, layout):
    block = unet.Block(8).requires_grad_(False)
    for i, weight in enumerate(block.parameters()):
        weight.copy_(randn(*weight.shape, seed=i) / 8)
    agree(block, randn(2, 8, *shape), layout=layout)


@given(shape=sides(), channels=st.integers(1, 3), layout=layouts)
@example(shape=(150, 250), channels=1, layout="dense")
def test_shuffles(shape, channels, layout):
    agree(unet.shuffled, randn(2, 4 * channels, *shape), layout=layout)
    agree(unet.unshuffled, randn(2, channels, 2 * shape[0], 2 * shape[1]), layout=layout)


@given(shape=sides(5), axes=leading, frames=st.integers(2, 6), stride=st.integers(1, 3), layout=layouts)
def test_roughness(shape, axes, frames, stride, layout):
    agree(noise.roughness, randn(*axes, frames, *shape), stride, layout=layout, rtol=2e-4, atol=1e-3)


@given(shape=sides(), axes=leading, groups=st.sampled_from([1, 3]), layout=layouts)
def test_search_and_blend(shape, axes, groups, layout):
    residuals = [randn(*axes, groups, shape[0] * shape[1], seed=i) / (1 + 2 * i) for i in range(3)]
    alpha, size = 1.2 * rand(*axes, groups, 1, 1) - 0.1, rand(*axes, groups, 1, 1, seed=1)
    agree(steps.search, *residuals, alpha, 1e-3 * size, layout=layout, atol=1e-4, rtol=1e-4)
    agree(steps.blend, *(randn(*axes, 3, *shape, seed=i) for i in range(3)), 1 + alpha, size, layout=layout)
    guess, *rest = *(randn(*axes, 3, *shape, seed=i) for i in range(3)), 1 + alpha, size
    for path in (contextlib.nullcontext(), references()):
        with path:
            spent = guess.clone()
            assert steps.blend(spent, *rest, True) is spent
            assert torch.equal(spent, steps.blend(guess, *rest))


@pytest.mark.parametrize("mode", ["bilinear", "bicubic", "lanczos"])
@given(shape=sides(), channels=st.integers(1, 3), layout=layouts)
def test_warp(shape, channels, mode, layout):
    flow = randn(4, 2, *shape) * torch.tensor([0.7, 40, 0.1, 0.2]).view(4, 1, 1, 1)
    flow[3] += torch.tensor([-3, 2]).view(2, 1, 1)  # smooth flows take a path of their own
    agree(dtmp.motion.warp, rand(4, channels, *shape), flow, mode, layout=layout, atol=1e-4)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_a_flow_that_is_not_finite_gives_nan(value):
    assert dtmp.motion.warp(rand(1, 1, 5, 9), torch.full((1, 2, 5, 9), value), "bicubic").isnan().all()


@given(shape=sides(2), layout=layouts)
def test_halve(shape, layout):
    agree(lucas_kanade.halve, rand(2, 2, *shape), layout=layout)


@given(shape=sides(4), radius=st.integers(1, 3), layout=layouts)
def test_flow_and_pose(shape, radius, layout):
    pairs = rand(2, 1, *shape) + 0.2 * rand(2, 2, *shape, seed=1)
    agree(lucas_kanade.refine, pairs, 0.6 * randn(2, 2, *shape), radius, layout=layout, atol=2e-3)
    pose = torch.eye(3) + 0.02 * randn(2, 3, 3) * torch.tensor([[1.0], [1], [0]])

    def step(pairs, pose):
        return 10 * (poses.step(pairs, pose) - pose)

    agree(step, pairs, pose, layout=layout, atol=1e-3)


X = torch.ones(2, 8, 8)
DRAWN = kernels.operators.Patterns(torch.zeros(2, 4, dtype=torch.int32), torch.zeros(2, 6, dtype=torch.int32))


@pytest.mark.parametrize(
    "call",
    [
        lambda: kernels.cells.pool(X.double(), 2),
        lambda: kernels.cells.pool(X.to("meta"), 2),
        lambda: kernels.cells.pool(X.to_sparse(), 2),
        lambda: kernels.cells.pool(X[:0], 2),
        lambda: kernels.cells.pool(X, 2.0),
        lambda: kernels.cells.pool(X.as_subclass(type("Mine", (torch.Tensor,), {})), 2),
        lambda: kernels.cells.pool(torch._efficientzerotensor(2, 8, 8), 2),  # noqa: SLF001
        lambda: kernels.cells.slide(X, "max", 2**64 + 1, 2**64 + 1),
        lambda: kernels.motion.refine_flow(X[None], X[None], 10**6),
        lambda: calling.run("pool", 2, 8, 8, 2, None, (2, 4, 4)),
        lambda: calling.run("pool", 2, 8, 8, 2, (X, X.shape)),
        lambda: kernels.cells.pool(X, 3),
        lambda: kernels.cells.slide(X, "max", 4, 0),
        lambda: kernels.cells.weighted_sum(torch.ones(1, 2, 2, 1), X),
        lambda: kernels.loop.roughness(X[:1], 1),
        lambda: kernels.networks.shuffle(X[None]),
        lambda: kernels.networks.unshuffle(X[None, :, :7]),
        lambda: kernels.motion.warp(X[None], X[None, :, :4], "bilinear"),
        lambda: kernels.operators.Transform(DRAWN, (8, 9)).sample(torch.ones(2, 8, 9)),
        lambda: kernels.operators.Transform(DRAWN, (8, 8)).spread(torch.ones(2, 7)),
        lambda: kernels.operators.Transform(DRAWN, (8, 8), torch.ones(1, 1), 32).sample(X),
        lambda: shrinkage.shrink(weights(), Message(X, X[:, :1, :1]), X, X, torch.ones(2, 3, 2, 16)),
    ],
)
def test_a_wrong_array_never_reaches_a_kernel(call):
    with mock.patch.object(threads, "allowed", side_effect=AssertionError), pytest.raises((TypeError, ValueError)):
        call()


def test_python_has_the_signature_of_every_kernel(compiled):
    text = "".join(path.read_text("utf-8") for path in compilation.sources())
    defined = dict(re.findall(r"^KERNEL\((\w+),(.*?)\) \{", text, re.MULTILINE | re.DOTALL))
    assert len(defined) > 30
    for name, parameters in defined.items():
        assert [each.name for each in compiled.kernels[name][1]] == re.findall(r"(\w+)\s*(?:,|$)", parameters)
    assert [each[1:] for each in compiled.kernels["split"][1][6:]] == [
        ("integer", None, False),
        ("real", None, False),
        *[("input", torch.float32, False)] * 3,
        *[("output", dtype, False) for dtype in (torch.float32, torch.bool, torch.float32)],
    ]


def test_a_library_from_other_sources_is_refused(compiled):
    with mock.patch.object(library.compilation, "digest", lambda: 1), pytest.raises(OSError, match="other sources"):
        library.opened("stale", library.paths("portable")[0])


@given(shape=st.tuples(st.integers(8, 120), st.integers(8, 120)), channels=st.sampled_from([1, 2]), layout=layouts)
@example(shape=(8, 8), channels=1, layout="dense")
@settings(max_examples=6)
def test_bm3d(shape, channels, layout):
    clean = 8 * (torch.arange(shape[1]) // 5 % 2) * rand(2, channels, shape[0], 1).round()
    noisy, pilot = clean + randn(*clean.shape), clean + 0.6 * randn(*clean.shape, seed=1)
    for stage, guide in ((bm3d.HARD, None), (bm3d.WIENER, pilot)):
        picture = LAYOUTS[layout]((noisy if guide is None else guide)[:, 0])
        matches = matching.match(picture, *stage[:3])
        with references():
            wanted = matching.match(picture, *stage[:3])
        # Distances are compared to 12 bits, so near ties fall either way.
        assert (matches.sort().values != wanted.sort().values).any(-1).float().mean() < 0.12
        assert ((matches < 0) != (wanted < 0)).any(-1).float().mean() < 0.01
        # And a coefficient at the threshold may, which moves its pixels a little.
        tolerance = 0.02 if guide is None else 1e-4
        agree(lambda *x, m=matches, s=stage: bm3d.filtered(*x, m, s), noisy, guide, layout=layout, atol=tolerance)


def test_bm3d_stays_within_its_pictures_whatever_it_is_given():
    noisy = randn(1, 1, 20, 30)
    wild = (2**31 * rand(1, 5, 9, 16)).int()
    assert bm3d.filtered(noisy, None, wild, bm3d.HARD)[0].shape == noisy.shape
    for value in (torch.nan, torch.inf, 1e30):
        matches = matching.match(noisy[0].where(noisy[0] < 1, value), 3, 16, 5.0)
        assert (matches[..., 0] == matching.REACH * (matching.SIDE + 1)).all()


def arithmetic(a, b, c):
    """Each operation that a tape takes from torch, on operands that broadcast."""
    first, second = a > b, b.le(c)
    sums = (
        (a + b).sub(c, alpha=0.3),
        torch.rsub(a, 2, alpha=-3),
        -a * b,
        a / b,
        a.reciprocal(),
        a.addcmul(b, c, value=2),
    )
    bounds = a.relu(), a.maximum(b), a.minimum(c), a.clamp(max=b), a.clamp_min(0.2), a.clamp(-1, 1), a.hardshrink(0.4)
    curves = a.square(), a.abs().sqrt(), b.rsqrt(), c.log10(), a.lerp(b, c), a.lerp(b, 0.8), torch.zeros_like(a)
    logic = first & second, first | ~second, a == b, a != 0, a.ge(0), a < 1e39, first.any(), a.any(0), first.long()
    choices = a.where(first, c), (a * b).masked_fill(first, 3), first * c, first.float(), a.clone()
    joined = torch.cat([a, a * 2], -1), torch.stack([first, ~first]), torch.stack([b, b], -1)
    return sums, bounds, curves, logic, choices, joined, (a.sum(), a.mean(-1, keepdim=True), (a * b).mean((0, -1)))


@given(st.lists(st.sampled_from([1, 2, 5]), min_size=1, max_size=5), st.sampled_from([1, 7, 513]), st.integers(0, 999))
def test_the_arithmetic_of_a_tape_is_that_of_torch(axes, row, seed):
    rng, shape = torch.Generator().manual_seed(seed), [*axes, row]

    def operands():
        a = torch.randn(shape[::-1], generator=rng).permute(*reversed(range(len(shape))))
        b = torch.randn([n if i % 2 else 1 for i, n in enumerate(shape)], generator=rng).round()
        c = torch.rand(2 * row, generator=rng)[::2]
        a[..., -1] = a[..., -1] if seed % 3 else torch.nan
        return a if seed % 2 else a.contiguous(), b, c

    tape, cases = Tape(arithmetic), [operands() for _ in range(3)]
    found = [tape(*case) for case in (*cases, cases[0])]
    torch.testing.assert_close(found[:3], [arithmetic(*case) for case in cases], atol=1e-3, rtol=1e-5, equal_nan=True)
    torch.testing.assert_close(found[0], found[3], atol=0, rtol=0, equal_nan=True)
