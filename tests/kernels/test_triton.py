"""The Triton kernels against their references: under the interpreter, and on a GPU if there is one."""

import contextlib
import copy
import json
import os
import warnings
from unittest import mock

import pytest
import torch

import dtmp_torch as dtmp
import dtmp_torch.online  # which brings every trial
from benchmarks import launches
from dtmp_torch import kernels
from dtmp_torch._support import random, tensors
from dtmp_torch.kernels.gpu import choice, launching
from dtmp_torch.operators import patterns
from dtmp_torch.priors import band_net, quiet, shrinkage
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo.messages import Message
from tests.helpers import fields_of, gpu_branches, rand, randn, run_apart, triton_or_skip

triton = triton_or_skip()

import triton.language as tl  # noqa: E402

from tests.kernels import compile_for_gpus, guards  # noqa: E402

TRIALS = {trial.name: trial for trial in choice.TRIALS}
CPU = torch.device("cpu")


def needs_the_interpreter():
    if os.environ.get("TRITON_INTERPRET") != "1":
        pytest.skip("Triton compiles for the GPU in this process")


@pytest.fixture
def ran(device, request):
    """What `interpreted` gives on the CPU, and None on a GPU."""
    return request.getfixturevalue("interpreted") if device.type == "cpu" else None


@pytest.fixture
def interpreted():
    """Has the interpreter take CPU tensors, and gives the names of the kernels that have run."""
    needs_the_interpreter()
    with contextlib.ExitStack() as stack:
        for trial in choice.TRIALS:  # a test of their own runs them
            stack.enter_context(mock.patch.object(trial, "faults", {CPU: None}))
        stack.enter_context(launches.as_on_a_gpu(True))
        yield stack.enter_context(guards.guarded())


def small_blocks(patches=launching.PATCHES):
    """The blocks that a device has."""
    return mock.patch.multiple(launching, INTERPRETED_ITEMS=launching.ITEMS, INTERPRETED_PATCHES=patches)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TRIALS)
def test_each_passes_its_trial(name, ran, device, monkeypatch):
    monkeypatch.setattr(TRIALS[name], "faults", {})
    with small_blocks(128):
        assert TRIALS[name].serves(torch.ones(1, device=device))
    assert ran is None or ran


@pytest.mark.parametrize(("shape", "rate"), [((1080, 1920), 0.1), ((7, 9), 1.0), ((1, 1), 0.5)])
def test_the_patterns_agree_bit_for_bit(shape, rate, ran, device):
    op, frames = dtmp.FrameDCT(shape, rate, patterns.LARGEST_SEED), torch.tensor([5, patterns.LAST_FRAME])
    found = op.draw_on_gpu(frames.to(device), 2).transform
    signs, rows = patterns.draw(op.seed, frames, shape[0] * shape[1], op.m, torch.int8, 2)
    assert torch.equal(random.signs(found.signs.cpu().long(), shape[0] * shape[1], torch.int8), signs)
    assert torch.equal(found.rows.cpu().long(), rows)


@pytest.mark.parametrize(("shape", "rate"), [((6, 8), 1.0), ((7, 5), 1.0), ((1, 4), 0.5), ((5, 1), 1), ((33, 46), 0.1)])
def test_the_operator(shape, rate, ran, device):
    op = dtmp.FrameDCT(shape, rate, 3)
    x, y = randn(2, 2, *shape[::-1]).mT, randn(2, 2, op.m)
    with small_blocks():
        found = op.A(x.to(device), 7).cpu(), op.A_adjoint(y.to(device), 7).cpu()
    torch.testing.assert_close(found, (op.A(x.double(), 7).float(), op.A_adjoint(y.double(), 7).float()))
    assert ran is None or {"operators.gather", "operators.fill"} <= set(ran)


def test_gradients_take_the_reference(ran, device):
    op, x = dtmp.FrameDCT((6, 8), 0.5), rand(2, 6, 8).to(device).requires_grad_()
    y, sensing = op.bind(op.A(x.detach()), 0)
    (sensing.forward(x) * y).sum().backward()
    torch.testing.assert_close(x.grad, sensing.adjoint(y))


@pytest.mark.parametrize(
    ("shape", "limits", "patches"),
    [
        ((1, 8, 8), None, 16),
        ((1, 9, 22), quiet.Limits(), 16),
        ((2, 1, 41, 75), quiet.Limits(), 256),
        ((2, 30, 13), None, 64),
    ],
)
def test_the_prior(shape, limits, patches, ran, device):
    change = randn(*shape, seed=1) * (torch.arange(shape[-1]) < 10)
    background, variance = rand(*shape), 0.01 + 0.01 * rand(*shape[:-2], 1, 1)
    observed = Message(background + change + 0.08 * randn(*shape, seed=2), variance)
    given = observed, background, 0.7 * change, shrinkage.no_excess(change) + 0.01

    def shrunk(dtype, place):
        moved = tensors.map_tensors(lambda x: x.to(place, dtype), given)
        found = shrinkage.shrink(band_net.shipped("frame", dtype, place), *moved, limits)
        return [x.cpu().float() for x in found]

    with small_blocks(patches):
        torch.testing.assert_close(shrunk(torch.float32, device), shrunk(torch.float64, CPU), atol=2e-5, rtol=1e-4)
    assert ran is None or len(ran) == 5


def video_of(shape, count, colour):
    grey = GeneratedVideo(shape).clip(2 * count)[0][::2]
    return torch.stack([grey, grey.square(), 1 - grey], 1) if colour else grey


@pytest.mark.slow
@pytest.mark.parametrize(("method", "colour", "steps"), [("fast", False, 6), ("fast", True, 2), ("best", False, 1)])
def test_a_stream_is_as_sharp_as_the_reference(method, colour, steps, ran, device):
    video = video_of((43, 51), 12 + steps, colour)
    op, scores, masks = dtmp.FrameDCT(video.shape[1:], 0.2), [], []
    with gpu_branches(), mock.patch.object(tensors, "EMULATES_GPU", False):
        y, warm = op.A(video), dtmp.OnlineSeparator(op, method)
        warm.warm_up(y[:12].to(device))
    for use in (True, False):
        stream = copy.copy(warm)
        with contextlib.nullcontext() if use else mock.patch.object(choice.Trial, "serves", return_value=False):
            results = [stream.step(row) for row in y[12:].to(device)]
        scores.append(
            [dtmp.psnr(result.frames.cpu(), frame) for result, frame in zip(results, video[12:], strict=True)]
        )
        masks.append(torch.stack([result.probability for result in results]))
    assert scores[0] == pytest.approx(scores[1], abs=0.05)
    assert (masks[0] - masks[1]).abs().mean() < 1e-3
    if ran is not None and method == "fast":
        assert set(ran) == set(compile_for_gpus.signatures())
    assert ran is None or "prior.overlap" in ran


@pytest.mark.slow
def test_an_offline_solve_is_as_sharp_as_the_reference(ran, device):
    video = video_of((21, 27), 3, False)
    op = dtmp.FrameDCT(video.shape[1:], 0.3)
    found, expected = (
        dtmp.separate(op.A(x), op, iterations=3).frames.cpu() for x in (video.to(device), video.double())
    )
    assert dtmp.psnr(found, video) == pytest.approx(dtmp.psnr(expected.float(), video), abs=0.05)
    assert ran is None or "prior.overlap" in ran


@pytest.mark.slow
def test_a_bad_reading_raises_and_leaves_the_stream(ran, device):
    op = dtmp.FrameDCT((9, 12), 0.5)
    y, streams = (
        op.A(rand(1, 9, 12).expand(2, 9, 12).to(device)),
        [dtmp.OnlineSeparator(op, iterations=1) for _ in "ab"],
    )
    with mock.patch.object(choice.Trial, "serves", return_value=False):
        for stream in streams:
            stream.warm_up(y[:1])
    with pytest.raises(ValueError, match="y has 1 NaN"):
        streams[0].step(y[1].index_fill(0, torch.tensor([3], device=device), torch.nan))
    torch.testing.assert_close(*(fields_of(stream.step(y[1])) for stream in streams), atol=0, rtol=0)


@pytest.mark.slow
def test_a_step_has_at_most_350_operations_and_one_wait(interpreted):
    operations, waits = launches.of_a_step(True)
    assert (operations <= 350, waits, interpreted.count("prior.overlap")) == (True, 1, 6)


def test_the_prior_moves_at_most_four_times_what_it_must(interpreted):
    assert 1 < launches.of_the_prior(True) <= 4


@triton.jit
def duplicate(x, out, count, fault: tl.constexpr):
    i = tl.arange(0, 16)
    value = tl.load(x + i - int(fault == "load"), i < count, None if fault == "other" else 0.0)
    if fault == "race":
        value += tl.load(out + i, i < count, 0.0)
    tl.store(out + i // (1 + (fault == "twice")), value, i < count + {"store": 1, "short": -1}.get(fault, 0))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("load", "outside its tensor"),
        ("store", "outside its tensor"),
        ("other", "has no `other`"),
        ("race", "both read and written"),
        ("twice", "two writers"),
        ("short", "left unwritten"),
    ],
)
def test_the_guards_catch_a_wrong_kernel(fault, message):
    needs_the_interpreter()
    x, out = rand(10), torch.zeros(10)
    with mock.patch.object(launching, "find", lambda _: duplicate), guards.guarded():
        launching.find("")[(1,)](x, out, 10, "none")
        assert torch.equal(x, out)
        with pytest.raises(Exception, match=message):
            launching.find("")[(1,)](x, out, 10, fault)


@triton.jit
def forgets_the_signs(x, signs, out, frames, height, width, block: tl.constexpr):
    i = tl.program_id(0) * height * width + tl.arange(0, block)
    inside = tl.arange(0, block) < height * width
    tl.store(out + i, tl.load(x + i, inside, 0.0), inside)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (mock.Mock(return_value=forgets_the_signs), "they differ from the reference"),
        (mock.Mock(side_effect=ImportError("No module named 'triton'")), "ImportError: No module named 'triton'"),
    ],
)
def test_a_kernel_that_fails_its_trial_warns_once_and_is_left_out(wrong, cause, monkeypatch):
    needs_the_interpreter()
    find, op, x = launching.find, dtmp.FrameDCT((6, 8), 0.5), rand(2, 6, 8)
    monkeypatch.setattr(launching, "find", lambda name: wrong() if name == "operators.scramble" else find(name))
    monkeypatch.setattr(TRIALS["FrameDCT"], "faults", {})
    message = f"kernels of FrameDCT failed on cpu.*{cause}"
    with launches.as_on_a_gpu(True), guards.guarded(), pytest.warns(RuntimeWarning, match=message) as told:
        found = [op.A(x), op.A(x)]
    assert len(told) == 1
    torch.testing.assert_close(found, [op.A(x.double()).float()] * 2)


def test_a_launch_refuses_tensors_of_other_sizes(interpreted):
    transform = dtmp.FrameDCT((6, 8), 0.5).draw_on_gpu(torch.arange(2), 0).transform
    for call, x in (
        (transform.sample, rand(2, 6, 7)),
        (transform.sample, rand(3, 6, 8)),
        (transform.spread, rand(2, 23)),
    ):
        with pytest.raises(ValueError, match="needs"):
            call(x)
    assert interpreted == ["operators.draw"]


def test_only_plain_float32_is_taken(interpreted):
    x = rand(2)
    others = x.double(), x.to("meta"), x.clone().requires_grad_(), x.as_subclass(type("Own", (torch.Tensor,), {}))
    assert (kernels.path(x), {kernels.path(other) for other in others}) == ("triton", {"torch"})


@pytest.mark.parametrize(
    ("wanted", "version", "capability", "cause"),
    [
        ("", (3, 4), (7, 5), None),
        ("", (3, 6), (9, 0), None),
        ("", (4, 0), (10, 0), None),
        ("", (3, 8), (7, 0), "the kernels were not compiled for sm_70"),
        ("", (3, 3), (8, 0), "the kernels need Triton 3.4, which comes with torch 2.8, and there is Triton 3.3"),
        ("", (), (8, 0), "the kernels need Triton 3.4, which comes with torch 2.8, and there is no Triton"),
        ("off", (), (8, 0), "the kernels are turned off"),
        ("triton", (3, 1), (7, 0), None),
    ],
)
def test_where_it_is_the_default_and_plain_torch_is_told_once(wanted, version, capability, cause, monkeypatch):
    monkeypatch.setenv("DTMP_KERNELS", wanted)
    monkeypatch.setattr(choice, "triton_version", lambda: version)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        choice.obstacle.cache_clear()
        found = {choice.obstacle(torch.device("cuda", 7)) for _ in range(3)}
        choice.obstacle.cache_clear()
    assert found == {cause}
    assert [cause in str(each.message) for each in told] == [True] * bool(cause and not wanted)


@pytest.mark.slow
def test_the_environment_chooses_the_interpreter():
    program = (
        "import sys, torch, dtmp_torch as dtmp\n"
        "op, x = dtmp.FrameDCT((6, 8), 1), torch.ones(6, 8)\n"
        "print('triton' in sys.modules, torch.dist(op.A_adjoint(op.A(x)), x).item() < 1e-5, dtmp.kernels.path(x))"
    )
    assert run_apart(program, DTMP_KERNELS="triton", TRITON_INTERPRET="1").split() == ["False", "True", "triton"]


@pytest.mark.slow
@pytest.mark.parametrize("architecture", choice.ARCHITECTURES)
def test_every_kernel_compiles_without_spills_or_tf32(architecture, tmp_path):
    program = "import runpy; runpy.run_module('tests.kernels.compile_for_gpus', run_name='__main__')"
    found = json.loads(run_apart(program, architecture, TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path)))
    assert len(found) == len(compile_for_gpus.signatures()) > 10
    assert {
        name: each for name, each in found.items() if each["spilled"] or each["tf32"] or each["shared"] > 48_000
    } == {}
