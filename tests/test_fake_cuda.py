"""Fake CUDA tensors need no GPU, and raise on a device mismatch and on anything that would wait for the device."""

import pytest
import torch
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D
from dtmp_torch.methods import Fast, Paper

pytestmark = pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="this torch is built without CUDA")


@pytest.fixture(autouse=True)
def fake():
    with FakeTensorMode():
        yield


def video():
    return torch.ones(3, 24, 28, device="cuda")


def test_the_mode_catches_a_sync_and_a_mismatch():
    with pytest.raises(DataDependentOutputException):
        bool(video().sum() > 0)
    with pytest.raises(RuntimeError, match="device"):
        video() + torch.ones(28)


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
def test_separate(kind, method, iterations):
    op = OPERATORS[kind]()
    result = dtmp.separate(op.A(video()), op, method, iterations=iterations)
    assert {x.device.type for x in (result.frames, result.background, result.foreground, result.mask)} == {"cuda"}


@pytest.mark.parametrize(
    "method",
    [
        Fast(iterations=1, rank=2),
        dtmp.methods.Best(iterations=1, image_denoiser=D.SlidingDCT(), flow=dtmp.motion.LucasKanade(1)),
        Paper(warm_up_method=BRIEF, flow=dtmp.motion.LucasKanade(1)),
        dtmp.methods.CORPCAOF(warm_up_method=BRIEF, flow=dtmp.motion.LucasKanade(1)),
    ],
    ids=lambda method: method.name,
)
def test_step(method):
    op = dtmp.FrameDCT((24, 28))
    y, stream = op.A(video()), dtmp.OnlineSeparator(op, method, iterations=2)
    stream.warm_up(y[:2])
    result = stream.step(y[2])
    assert (result.frames.device.type, result.mask.shape) == ("cuda", (24, 28))


def test_snapshots():
    op = dtmp.CodedExposure(video())
    plain = {"image_denoiser": lambda x, sigma: x / 2, "flow": lambda a, b: torch.cat([a, b], 1)}
    result = dtmp.separate(op.A(video()), op, dtmp.methods.Best(rank=1, iterations=2, **plain))
    assert (result.fit.device.type, result.mask.shape) == ("cuda", (3, 24, 28))
