"""What only a GPU would run, run on the CPU and compared by value."""

import contextlib
import os
from unittest import mock

import pytest
import scipy.fft
import torch

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D
from dtmp_torch._support import fusion
from dtmp_torch.cli import separate
from dtmp_torch.kernels import filters
from dtmp_torch.operators import dct
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import gpu_branches, rand, randn, references

WIDE = GeneratedVideo((32, 64)).clip(24)[0][::3].double()
PANNED = torch.stack([frame[:, 2 * t : 2 * t + 40] for t, frame in enumerate(WIDE)])
SHAKEN = torch.stack([frame[:, 4 * (t % 2) :][:, :40] for t, frame in enumerate(WIDE)])


@pytest.mark.parametrize("shape", [(6, 8), (7, 5), (1, 4)])
def test_the_adjoint_without_atomic_adds_is_the_inverse_dct(shape):
    y, rows = randn(1, shape[0] * shape[1], dtype=torch.float64), torch.arange(shape[0] * shape[1])[None]
    with gpu_branches():
        found = dct.spread(y, dct.taps(rows, *shape, y.dtype), *shape)
    torch.testing.assert_close(found[0], torch.from_numpy(scipy.fft.idctn(y.view(shape).numpy(), norm="ortho")))


@pytest.mark.parametrize(
    "function",
    [
        *(lambda x, kind=kind: kind()(x, 0.1) for kind in (D.BM3D, D.SmallNet, D.SlidingDCT)),
        *(filters.blur, filters.dilate, lambda x: filters.close(x, 2), lambda x: filters.pool(x, 2)),
    ],
    ids=["bm3d", "small-net", "sliding-dct", "blur", "dilate", "close", "pool"],
)
def test_denoisers_and_filters(function):
    x = PANNED[:2, None] + 0.1 * randn(2, 1, 32, 40)
    with gpu_branches():
        found = function(x)
    torch.testing.assert_close(found, function(x))


@pytest.mark.parametrize(
    ("method", "video"),
    [
        ("fast", SHAKEN),
        ("fast", WIDE * (1 - 0.4 * (torch.arange(8) > 5))[:, None, None]),
        ("best", PANNED),
        ("best", WIDE),
    ],
    ids=["shaken", "dimmed", "panned", "still"],
)
def test_streams(method, video):
    def run():
        stream = dtmp.OnlineSeparator(op, method)
        results = [stream.warm_up(y[:6]), stream.step(y[6]), stream.step(y[7])]
        return [(r.frames, r.background, r.probability, r.fit) for r in results]

    op = dtmp.FrameDCT(video.shape[1:], 0.3)
    y = op.A(video)
    with gpu_branches():
        found = run()
    torch.testing.assert_close(found, run(), atol=1e-5, rtol=0)


def test_a_clip_of_rank_1_needs_no_decomposition(measured):
    video, op, y = measured
    with references(), mock.patch.multiple(torch.linalg, svd=None, cholesky_ex=None, eigh=None):
        assert dtmp.psnr(dtmp.separate(y, op).frames, video) > 32


@pytest.mark.parametrize("name", ["TritonMissing", "GPUTooOldForTriton"])
def test_a_gpu_that_cannot_compile_warns_and_goes_on(monkeypatch, name):
    from torch._inductor import exc

    kind = getattr(exc, name, None) or pytest.skip("this torch has no such error")
    monkeypatch.setattr(fusion, "_failures", [])
    monkeypatch.setattr(torch, "compile", lambda *_, **__: mock.Mock(side_effect=kind.__new__(kind, "no Triton")))
    with fusion.fusing(True):
        with pytest.raises(ZeroDivisionError):  # the function's own fault is not the compiler's
            fusion.fusable(lambda x: 1 / x)(0)
        with pytest.warns(UserWarning, match="eager mode: no Triton"):
            assert torch.equal(fusion.fusable(lambda x: 2 * x)(rand(3)), 2 * rand(3))


def test_under_nccl_a_timeout_raises_and_the_device_is_set(monkeypatch, tmp_path, measured):
    seen = []
    monkeypatch.setattr(os, "environ", {"LOCAL_RANK": "1", "TORCH_NCCL_ASYNC_ERROR_HANDLING": "1"})
    monkeypatch.setattr(torch.cuda, "set_device", seen.append)
    monkeypatch.setattr(torch.cuda, "device_of", lambda y: seen.append(y.shape) or contextlib.nullcontext())
    calls = {"get_rank": lambda *_: 0, "get_world_size": lambda _: 2, "destroy_process_group": mock.Mock()}
    calls["init_process_group"] = lambda backend, **_: seen.append((backend, dict(os.environ)))
    calls["all_reduce"] = mock.Mock(side_effect=torch.distributed.DistBackendError("the collective timed out"))
    with (
        mock.patch.multiple(torch.distributed, **calls),
        separate._joined(mock.Mock(online=False, device=torch.device("cuda"), output=tmp_path)),  # noqa: SLF001
        pytest.raises(ConnectionError, match="timed out"),
    ):
        dtmp.distributed.separate(measured[2], measured[1])
    settings = {"LOCAL_RANK": "1", "TORCH_NCCL_ASYNC_ERROR_HANDLING": "0", "TORCH_NCCL_BLOCKING_WAIT": "1"}
    assert seen == [torch.device("cuda", 1), ("nccl", settings), measured[2].shape]


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_device_agrees_with_the_cpu_kernels(measured, method, device):
    video, op, y = measured
    found = []
    for place, path in ((device, references), ("cpu", contextlib.nullcontext)):
        stream = dtmp.OnlineSeparator(op, method)
        with path():
            stream.warm_up(y[:10].to(place))
            found.append(dtmp.psnr(stream.step(y[10].to(place)).frames, video[10]))
    assert found[0] == pytest.approx(found[1], abs=0.1)
