"""Fake CUDA tensors need no GPU, and raise on a device mismatch and on anything that would wait for the device."""

import pytest
import torch
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode

import dtmp_torch as dtmp

pytestmark = pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="this torch is built without CUDA")


@pytest.fixture(autouse=True)
def fake():
    with FakeTensorMode():
        yield


def video():
    return torch.ones(4, 24, 28, device="cuda")


def test_the_mode_catches_a_sync_and_a_mismatch():
    with pytest.raises(DataDependentOutputException):
        bool(video().sum() > 0)
    with pytest.raises(RuntimeError, match="device"):
        video() + torch.ones(28)


@pytest.mark.parametrize(
    "method", [dtmp.methods.Fast(), dtmp.methods.Fast(rank=2, image_denoiser=lambda x, sigma: x / 2)]
)
@pytest.mark.parametrize("op", [dtmp.FrameDCT((24, 28)), dtmp.VideoDCT((4, 24, 28))], ids=["frames", "whole"])
def test_separate(op, method):
    result = dtmp.separate(op.A(video()), op, method, iterations=3)
    assert {x.device.type for x in (result.frames, result.background, result.foreground, result.mask)} == {"cuda"}


@pytest.mark.parametrize("method", [dtmp.methods.Fast(iterations=2, rank=2)])
def test_step(method):
    op = dtmp.FrameDCT((24, 28))
    stream = dtmp.OnlineSeparator(op, method, iterations=2)
    results = [stream.step(row) for row in op.A(video()).unbind()]
    assert (results[-1].frames.device.type, results[-1].mask.shape) == ("cuda", (24, 28))
