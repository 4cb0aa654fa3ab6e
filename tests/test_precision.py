"""cuDNN rounds a convolution's inputs to TF32 unless the call says not to. Here a mode does so in its place."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import dtmp_torch as dtmp
from dtmp_torch._support import products
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import fields_of, gpu_branches, randn


class TF32(TorchDispatchMode):
    rounded = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if (name == "convolution" or (name == "_convolution" and args[-1])) and args[0].dtype == torch.float32:
            args = (*(x.view(torch.int32).add(2**12).bitwise_and(-(2**13)).view(x.dtype) for x in args[:2]), *args[2:])
            self.rounded += 1
        return func(*args, **(kwargs or {}))


def test_the_mode_rounds_a_plain_convolution_and_not_ours():
    x, weight = randn(1, 2, 6, 6), randn(3, 2, 3, 3)
    exact = F.conv2d(x, weight)
    with gpu_branches(), TF32():
        assert 1e-4 < (F.conv2d(x, weight) - exact).abs().max() < 1e-2
        torch.testing.assert_close(products.convolve(x, weight), exact)


@pytest.mark.parametrize("method", ["fast", "best", dtmp.methods.CORPCAOF(warm_up_method=dtmp.methods.Fast())], ids=str)
def test_a_faint_scene_meets_no_tf32_and_no_setting_changes(method):
    def settings():
        return torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32

    op, before, during = dtmp.FrameDCT((32, 40), 0.3), settings(), set()
    y = op.A(0.5 + 0.02 * GeneratedVideo(op.shape).clip(5)[0])
    stream = dtmp.OnlineSeparator(op, method, iterations=2, callback=lambda _: during.add(settings()))
    with gpu_branches(), TF32() as mode:
        results = stream.warm_up(y[:4]), stream.step(y[4])
    assert (mode.rounded, during | {settings()}) == (0, {before})
    assert all(x.isfinite().all() for result in results for x in fields_of(result))


def test_ssim_meets_no_tf32():
    truth = 0.7 + 0.05 * GeneratedVideo((32, 40)).clip(2)[0]
    estimate = truth + 0.02 * randn(*truth.shape)
    with gpu_branches(), TF32():
        found = dtmp.ssim(estimate, truth)
    assert found == pytest.approx(dtmp.ssim(estimate.double(), truth.double()), abs=1e-5)
