"""Fake CUDA tensors need no GPU, and raise on a device mismatch and on anything that would wait for the device."""

import contextlib
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D
from dtmp_torch._support import tensors
from dtmp_torch.kernels import branches
from dtmp_torch.methods import Fast, Paper
from dtmp_torch.pipeline.recording import flat_step
from dtmp_torch.pipeline.stream import begin
from dtmp_torch.turbo.pairing import linear_step


def can_be_faked():
    with FakeTensorMode(), contextlib.suppress(RuntimeError, AssertionError):
        return torch.ones(2, device="cuda")[1:].is_cuda
    return False


pytestmark = pytest.mark.skipif(not can_be_faked(), reason="this torch cannot fake CUDA tensors without a driver")


def in_a_constant():
    frame = sys._getframe()  # noqa: SLF001
    while frame and (frame.f_code.co_name, frame.f_globals["__name__"]) != ("lookup", tensors.__name__):
        frame = frame.f_back
    return frame is not None


class Copies(TorchFunctionMode):
    """Raises on a copy from the host, which waits for the device, unless it makes a constant that is then kept."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        if name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            hosted = [
                x for x in (*index, *args[2:]) if isinstance(x, list) or (torch.is_tensor(x) and x.is_cpu and x.ndim)
            ]
            copied = args[0].is_cuda and hosted
        elif name in ("tensor", "as_tensor", "asarray", "new_tensor", "to", "cuda", "type_as", "copy_"):
            source = args[name in ("new_tensor", "copy_")]
            copied = result.is_cuda and not (torch.is_tensor(source) and source.is_cuda)
        else:
            copied = False
        assert not copied or in_a_constant(), f"{name} copies from the host"
        return result


class NoFloat64(TorchDispatchMode):
    """The device is taken to have no such type, as Apple's has not."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        assert not any(torch.is_tensor(x) and x.is_cuda and x.dtype == torch.float64 for x in tree_leaves(result)), func
        return result


class Strict(TorchDispatchMode):
    """Raises where CUDA does under deterministic algorithms, and where cuDNN would round to TF32."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if args and torch.is_tensor(args[0]) and args[0].is_cuda:
            refused = name in ("kthvalue", "histc", "bincount", "put_", "put", "max_unpool2d", "index_reduce")
            refused |= name in ("median", "nanmedian") and len(args) > 1
            refused |= name in ("cumsum", "cumsum_") and args[0].is_floating_point()
            assert not refused, f"{name} is not deterministic"
            rounds = name == "convolution" or (name == "_convolution" and args[-1])
            assert not (rounds and args[0].dtype == torch.float32), f"{name} meets TF32"
        return func(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def fake():
    """A tensor that is made with no device is on a third one."""
    with FakeTensorMode(), Strict(), torch.device("meta"):
        yield


@pytest.fixture
def no_copies():
    with Copies():
        yield


def video():
    return torch.ones(3, 24, 28, device="cuda")


def test_the_mode_catches_a_sync_and_a_mismatch():
    with pytest.raises(DataDependentOutputException):
        bool(video().sum() > 0)
    with pytest.raises(RuntimeError, match="device"):
        video() + torch.ones(28, device="cpu")


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (lambda x: x * torch.ones(28), "device"),
        (lambda x: x.median(0), "not deterministic"),
        (lambda x: x.cumsum(0), "not deterministic"),
        (lambda x: torch.conv2d(x[None], x[None]), "meets TF32"),
    ],
)
def test_the_mode_catches_the_default_device_chance_and_tf32(wrong, cause):
    with pytest.raises((RuntimeError, AssertionError), match=cause):
        wrong(video())


def test_ssim_gets_as_far_as_its_answer():
    with pytest.raises(DataDependentOutputException) as raised:
        dtmp.ssim(video(), video())
    assert raised.traceback.filter(lambda entry: "dtmp_torch" in str(entry.path))[-1].name == "ssim"


@pytest.mark.parametrize(
    "copy",
    [
        lambda x: torch.tensor([1.0], device=x.device),
        lambda x: x.new_tensor([1]),
        lambda x: torch.ones(2, device="cpu").to(x),
        lambda x: x[[0, 1]],
    ],
)
def test_the_mode_catches_a_blocking_copy(copy, no_copies):
    with pytest.raises(AssertionError, match="copies from the host"):
        copy(video())


class Own:
    def A(self, x):
        return x.flatten(1)[:, ::2]

    def A_adjoint(self, y):
        return torch.stack([y, 0 * y], -1).view(-1, 24, 28)


OPERATORS = {
    "frames": lambda: dtmp.FrameDCT((24, 28)),
    "whole": lambda: dtmp.VideoDCT((3, 24, 28)),
    "dense": lambda: dtmp.DenseOperator(torch.ones(3, 50, 24 * 28, device="cuda"), (24, 28)),
    "own": Own,
}
BRIEF = Fast(iterations=1)


@pytest.mark.parametrize(
    ("kind", "method", "iterations"),
    [
        ("frames", "fast", 5),
        ("whole", Fast(rank=2, image_denoiser=lambda x, sigma: x / 2), 2),
        ("dense", "tmp", 2),
        ("own", "tmp", 1),
        ("whole", "sparcs", 1),
        ("frames", Paper(image_denoiser=D.Wavelet(levels=1), low_rank_denoiser=D.SoftSVT()), 2),
    ],
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.slow
def test_separate(kind, method, iterations, no_copies):
    op = OPERATORS[kind]()
    result = dtmp.separate(op.A(video()), op, method, iterations=iterations)
    assert {x.device.type for x in (result.frames, result.background, result.foreground, result.mask)} == {"cuda"}


@pytest.mark.parametrize(
    "method",
    [
        Fast(iterations=1, rank=2),
        Fast(iterations=1, video_denoiser=lambda x, sigma: x / 2),
        dtmp.methods.Custom(lambda noisy, context: noisy.mean / 2, iterations=1),
        dtmp.methods.Best(iterations=1, rank=1),
        Paper(warm_up_method=BRIEF, flow=dtmp.motion.LucasKanade(1)),
        dtmp.methods.CORPCAOF(warm_up_method=BRIEF, flow=dtmp.motion.LucasKanade(1)),
    ],
    ids=lambda method: method.name,
)
@pytest.mark.slow
def test_step(method, no_copies):
    op = dtmp.FrameDCT((24, 28))
    y, stream = op.A(video()), dtmp.OnlineSeparator(op, method, iterations=2)
    stream.warm_up(y[:2])
    result = stream.step(y[2])
    assert (result.frames.device.type, result.mask.shape) == ("cuda", (24, 28))


@pytest.mark.slow
def test_snapshots(no_copies):
    op = dtmp.CodedExposure(video())
    plain = {"image_denoiser": lambda x, sigma: x / 2, "flow": lambda a, b: torch.cat([a, b], 1)}
    result = dtmp.separate(op.A(video()), op, dtmp.methods.Best(rank=1, iterations=2, **plain))
    assert (result.fit.device.type, result.mask.shape) == ("cuda", (3, 24, 28))


@pytest.mark.slow
def test_a_device_without_float64(monkeypatch):
    monkeypatch.setattr(tensors, "WITHOUT_FLOAT64", ("cuda",))
    op, dense, flow = dtmp.FrameDCT((3, 24, 28)), OPERATORS["dense"](), lambda a, b: torch.cat([a, b], 1)
    with NoFloat64():
        results = [dtmp.separate(op.A(video().expand(3, -1, -1, -1)), op, rank=2, iterations=2)]
        results += [dtmp.separate(x.A(video()), x, "sparcs", iterations=1) for x in (dense, Own())]
        for kind in (Paper, dtmp.methods.CORPCAOF):
            stream = dtmp.OnlineSeparator(OPERATORS["frames"](), kind(warm_up_method=BRIEF, flow=flow), iterations=1)
            results += [stream.step(video().flatten()[:67]) for _ in range(2)]
    assert {(result.frames.device.type, result.frames.dtype) for result in results} == {("cuda", torch.float32)}


class NoHostOperand(TorchDispatchMode):
    """A graph would keep the value that such a tensor had at its capture."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert in_a_constant() or not any(torch.is_tensor(x) and x.is_cpu for x in tree_leaves((args, kwargs))), func
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("calm", [True, False])
@pytest.mark.slow
def test_a_whole_step_has_no_operand_on_the_host(calm, no_copies):
    op, method = dtmp.FrameDCT((24, 28)), Fast(iterations=1, frame_iterations=2)
    y, number = op.A(video()), torch.full((), 2, device="cuda")
    state = begin(method, linear_step(y[:2], op, 0), None)[0]
    with NoHostOperand():
        given = method, op, False, state, y[2:], number
        _, questions, answers = branches.guessing(flat_step, frozenset(), not calm, *given)
    assert (answers.device.type, answers.shape) == ("cuda", (len(questions) + 1,))
