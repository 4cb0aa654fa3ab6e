"""When the kernels run and when their references do, and that a solve comes out the same either way."""

import concurrent.futures
import os
from pathlib import Path

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch import kernels
from dtmp_torch.kernels.cpu import compilation, library
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, references, run_apart, stacked, stream_through


@pytest.fixture
def unloaded(monkeypatch):
    monkeypatch.delenv(library.VARIABLE, raising=False)
    library.current.cache_clear()
    yield
    library.current.cache_clear()


@pytest.mark.skipif(not os.environ.get("DTMP_REQUIRE_KERNELS"), reason="DTMP_REQUIRE_KERNELS is not set")
def test_the_kernels_were_built(unloaded):
    assert kernels.path(torch.ones(1)) == library.supported()[0]
    if library.supported() != ["portable"]:
        assert all(library.paths(name) for name in compilation.TARGETS)


def test_the_environment_turns_them_off_without_a_word(unloaded, monkeypatch, recwarn):
    monkeypatch.setenv(library.VARIABLE, "sse9")
    with pytest.raises(ValueError, match="DTMP_KERNELS is 'sse9'"):
        kernels.path(torch.ones(1))
    monkeypatch.setenv(library.VARIABLE, "off")
    assert (kernels.path(torch.ones(1)), len(recwarn)) == ("torch", 0)


def test_without_them_it_says_so_once_and_solves(unloaded, monkeypatch, tmp_path, measured):
    video, op, y = measured
    monkeypatch.setattr(library, "_FOLDER", tmp_path)
    with pytest.warns(RuntimeWarning, match="slower path") as told:
        frames = dtmp.separate(y, op).frames
    assert len(told) == 1
    assert dtmp.psnr(frames, video) > 37


def test_the_references_serve_what_kernels_cannot(compiled):
    x, op = rand(2, 6, 8), dtmp.FrameDCT((6, 8), 0.5)
    assert kernels.path(x) == compiled.name
    assert {kernels.path(other) for other in (x.double(), x.to("meta"), x.clone().requires_grad_())} == {"torch"}
    with torch.autograd.forward_ad.dual_level():
        tangent = torch.autograd.forward_ad.unpack_dual(op.A(torch.autograd.forward_ad.make_dual(x, 2 * x))).tangent
    torch.testing.assert_close(tangent, 2 * op.A(x))
    torch.testing.assert_close(torch.func.grad(lambda x: op.A(x).sum())(x), op.A_adjoint(torch.ones(2, 24)))


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_stream_is_the_same_on_the_references(compiled, scene, method):
    video = scene[0][:12, :37, :51]
    found = stacked(stream_through(video, 8, method=method, tolerance=0))
    with references():
        wanted = stacked(stream_through(video, 8, method=method, tolerance=0))
    assert dtmp.psnr(found, wanted) > dtmp.psnr(wanted, video[8:]) + 25


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_stream_does_not_depend_on_the_thread_count(method):
    if library.current() is None:
        pytest.skip("the kernels are off")
    video, before, found = GeneratedVideo((200, 260)).clip(8)[0], torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results = stream_through(video, 6, method=method)
            found.append([stacked(results, field) for field in ("frames", "background", "probability")])
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(found[0], found[1], atol=0, rtol=0)


def test_a_callers_denoiser_has_all_of_torchs_threads(measured, request):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(2)
    _, op, y = measured
    seen = set()
    dtmp.separate(y, op, iterations=1, image_denoiser=lambda x, sigma: seen.add(torch.get_num_threads()) or x / 2)
    assert seen == {2}


def measure(seed):
    return dtmp.FrameDCT((240, 320), seed=seed).A(torch.ones(1, 240, 320))[0, :5].tolist()


def test_the_callers_threads_share_the_kernels():
    wanted = [measure(seed) for seed in range(40)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(measure, range(40))) == wanted


ON_LLVM = """
import ctypes, os, sys, types, torch, dtmp_torch as dtmp
from unittest import mock
from dtmp_torch._support import threads
from dtmp_torch.kernels.cpu import library
x, op, llvm = torch.ones(4, 240, 320), dtmp.FrameDCT((240, 320)), ctypes.CDLL(sys.argv[1])
wanted, names = op.A(x), "omp_get_thread_num __kmpc_global_thread_num __kmpc_push_num_threads __kmpc_fork_call".split()
for runtime, more in (None, 0), (types.SimpleNamespace(**{name: llvm[name] for name in names}), 2):
    library.use_openmp(library.current().kernels.functions, runtime)
    before = len(os.listdir("/proc/self/task"))
    with mock.patch.object(threads, "allowed", lambda: 3):
        assert torch.equal(op.A(x), wanted)
    assert len(os.listdir("/proc/self/task")) == before + more
"""


def test_the_kernels_run_without_openmp_and_on_the_runtime_of_macos_and_windows(compiled):
    found = sorted(Path("/usr/lib").glob("*/libomp.so*"))
    if not found or compiled.name != "portable":
        pytest.skip("it needs LLVM's OpenMP runtime, and runs once")
    assert run_apart(ON_LLVM, found[0], OMP_NUM_THREADS="1") == ""


@pytest.mark.parametrize("cells", [(3, 4), (4, 3)])
def test_the_split_kernel_refuses_cells_that_are_too_few_along_one_side(cells):
    with pytest.raises(ValueError, match="do not cover"):
        kernels.scene.split(rand(1, *cells), rand(1, 8, 8), rand(1, 8, 8), 0.5)


@pytest.mark.parametrize("shape", [(2, 8, 8), (1, 7, 8), (1, 8, 7)])
def test_the_mask_kernel_refuses_frames_that_it_cannot_take(shape):
    with pytest.raises(ValueError, match="1 or 3 channels and even sides"):
        kernels.scene.segment((), rand(1, *shape), (4,) * 5, rand(1), (40, 300, False))
