"""The library is a guest in other people's programs, whatever they have set and whatever they hand it."""

import contextlib
import copy
import functools
import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D
from dtmp_torch._support import tensors
from dtmp_torch._support.modules import borrowed
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, references, run_apart, seeded

VIDEO = GeneratedVideo((24, 32)).clip(16)[0][::4].contiguous()
OP, MATRIX, CODE = dtmp.FrameDCT((24, 32), 0.3), rand(200, 24 * 32) - 0.5, rand(2, 24, 32) > 0.5
Y = OP.A(VIDEO)
LARGE = GeneratedVideo((48, 64)).clip(12)[0]  # enough for the camera to be followed


def forget_constants():
    """Have them all built anew, as in a new process."""
    kind = type(functools.cache(abs))
    caches = [x for x in gc.get_objects() if type(x) is kind and x.__module__ == tensors.__name__]
    assert len(caches) > 10
    for cache in caches:
        cache.cache_clear()


@contextlib.contextmanager
def float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def everything(folder):
    """A little of all that is public, from float32 on the CPU."""
    for method in (dtmp.methods.Best(iterations=6), dtmp.methods.Paper(iterations=1, frame_iterations=1), "corpca-of"):
        stream = dtmp.OnlineSeparator(OP, method, iterations=2, roi=(0, 0, 20, 20))
        yield stream.warm_up(Y[:3]).background
        stream.save(folder / "s.npz")
        stream.load(folder / "s.npz")
        yield stream.step(Y[3]).probability
    hadamard = dtmp.FrameHadamard((24, 32), 0.3)
    for op in (hadamard, dtmp.VideoDCT(VIDEO.shape), dtmp.DenseOperator(MATRIX, (24, 32)), dtmp.CodedExposure(CODE)):
        yield dtmp.separate(op.A(VIDEO), op, iterations=2).frames
    yield from (dtmp.separate(Y, OP, method, iterations=2).frames for method in ("tmp", "sparcs"))
    stream = dtmp.OnlineSeparator(op := dtmp.FrameDCT((48, 64), 0.2))
    yield stream.warm_up(op.A(LARGE[:9])).frames
    yield from (stream.step(op.A(LARGE[t], t)).probability for t in range(9, 12))
    subtractor = dtmp.Subtractor()
    yield from (subtractor.apply(frame) for frame in LARGE)
    yield from (kind()(VIDEO[:1, None], 0.1) for kind in (D.BM3D, D.Wavelet, D.SlidingDCT, D.SmallNet, D.SoftSVT))
    yield D.DnCNN.from_checkpoint(folder / "net.pth")(VIDEO[:1, None], 0.1)
    yield dtmp.motion.LucasKanade()(VIDEO[:1, None], VIDEO[1:2, None])
    yield dtmp.separate(Y, OP, prior=dtmp.priors.BandNet(), iterations=3).frames
    yield hadamard.patterns(1, slice(3))
    yield dtmp.read_video(folder / "v.npy", size=(12, 16), axes="THW")
    yield dtmp.read_readings(folder / "r.npy", folder / "masks.npy").y
    yield dtmp.predict(VIDEO, method=dtmp.methods.Fast(iterations=3)).psnr


def both_paths(folder):
    with references():
        plain = list(everything(folder))
    return plain, list(everything(folder))


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    folder, blur, masks = tmp_path_factory.mktemp("f"), torch.full((1, 1, 3, 3), 1 / 9), (MATRIX[:40] > 0).float()
    torch.save({"dncnn.0.weight": blur, "dncnn.2.weight": blur}, folder / "net.pth")
    for name, array in (("v", VIDEO), ("masks", masks.view(-1, 24, 32)), ("r", VIDEO.flatten(1) @ masks.T)):
        np.save(folder / name, array)
    return folder, both_paths(folder)


@pytest.mark.parametrize(
    "setting",
    [functools.partial(torch.autocast, "cpu", torch.bfloat16), float64, functools.partial(torch.device, "meta")],
    ids=["autocast", "float64", "device"],
)
@pytest.mark.slow
def test_the_callers_settings_change_nothing(usual, setting):
    folder, expected = usual
    forget_constants()
    with setting():
        found = both_paths(folder)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_the_mask_is_taught_under_a_default_device(tmp_path):
    Image.fromarray(GeneratedVideo((48, 64)).clip(12)[1][10].numpy()).save(tmp_path / "gt10.png")
    for name, setting in (("a", contextlib.nullcontext()), ("b", torch.device("meta"))):
        with setting:
            dtmp.teach_mask(LARGE, tmp_path, tmp_path / f"{name}.npz", rate=0.3, warm_up=8, steps=2)
    torch.testing.assert_close(*(dict(list(np.load(tmp_path / f"{name}.npz").items())[1:]) for name in "ab"))


@pytest.mark.slow
def test_tensors_need_no_library_for_files_and_a_file_names_the_one_it_needs(tmp_path):
    program = """
import sys
sys.modules.update(dict.fromkeys(["av", "imagecodecs", "h5py", "tifffile", "kornia"]))
import torch, dtmp_torch as dtmp, dtmp_torch.cli.run
for name in dtmp.__all__:
    getattr(dtmp, name)
op, video = dtmp.FrameDCT((24, 32), 0.3), torch.linspace(0, 1, 32).expand(3, 24, 32)
stream = dtmp.OnlineSeparator(op, "best", iterations=2)
stream.warm_up(op.A(video[:2]))
print(dtmp.psnr(stream.step(op.A(video[2], 2)).frames, video[2]) > 25)
for call in [lambda: dtmp.ssim(video, video), *(lambda x=x: dtmp.read_video(x) for x in sys.argv[1:])]:
    try:
        call()
    except ImportError as error:
        print(str(error).split()[-1])
"""
    files = [tmp_path / f"clip.{suffix}" for suffix in ("mp4", "png", "h5", "tif")]
    for path in files:
        Image.new("L", (8, 8)).save(path, "TIFF" if path.suffix == ".tif" else "PNG")
    files[0].write_bytes(bytes(99))
    assert run_apart(program, *files).split() == ["True", "kornia", "av", "imagecodecs", "h5py", "tifffile"]


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_stream_goes_in_and_out_of_inference_mode(method):
    def gradient(mode):
        stream, y = dtmp.OnlineSeparator(OP, method, roi=(0, 0, 20, 20)), Y[3].clone().requires_grad_()
        with mode():
            stream.warm_up(Y[:2])
            stream.step(Y[2])
        return torch.autograd.grad(stream.step(y).foreground.square().sum(), y)

    torch.testing.assert_close(gradient(torch.inference_mode), gradient(torch.no_grad))


@pytest.mark.parametrize(
    "op",
    [
        OP,
        dtmp.FrameHadamard((24, 32)),
        dtmp.VideoDCT(VIDEO.shape),
        dtmp.DenseOperator(MATRIX, (24, 32)),
        dtmp.CodedExposure(CODE),
    ],
    ids=lambda op: type(op).__name__,
)
def test_operators_under_vmap_and_with_numpy_and_integers(op):
    videos, eight = torch.stack([VIDEO, VIDEO.flip(0)]), (255 * VIDEO).byte()
    y = torch.vmap(op.A)(videos)
    torch.testing.assert_close(y, torch.stack([op.A(video) for video in videos]))
    torch.testing.assert_close(torch.vmap(op.A_adjoint)(y)[1], op.A_adjoint(y[1].numpy()))
    torch.testing.assert_close(op.A(VIDEO.numpy().astype(">f4")[::-1]), y[1])
    torch.testing.assert_close(op.A(eight.numpy()), op.A(eight / 255))
    for dtype in (torch.int32, torch.int64):
        with pytest.raises(ValueError, match=r"does not tell what white is.*x / 255"):
            op.A(eight.to(dtype))
    with pytest.raises(ValueError, match="NaN"):
        torch.vmap(op.A)(videos * torch.nan)


def test_numpy_arrays_are_taken_for_tensors(tmp_path):
    lost, stream = rand(*Y.shape) < 0.1, dtmp.OnlineSeparator(OP)
    expected = dtmp.separate(Y, OP, lost=lost).frames
    assert torch.equal(dtmp.separate(Y.numpy(), OP, lost=lost.numpy()).frames, expected)
    assert torch.equal(stream.warm_up(Y[:3].numpy()).frames, dtmp.separate(Y[:3], OP).frames)
    assert dtmp.psnr(copy.copy(stream).step(y=Y[3].numpy()).frames.numpy(), stream.step(Y[3]).frames) == np.inf
    dtmp.save_measurements(tmp_path / "y.npz", Y.numpy(), OP)
    assert torch.equal(dtmp.load_measurements(tmp_path / "y.npz").y, Y)
    assert torch.equal(dtmp.CodedExposure(CODE.numpy()).masks, CODE.float())


def test_psnr_scales_integers():
    dark, light = (torch.full((4,), value, dtype=torch.uint8) for value in (0, 51))
    found = [
        dtmp.psnr(dark, light),
        dtmp.psnr(light / 255, dark),
        dtmp.psnr(dark.half(), light.numpy().astype("u2") * 257),
    ]
    assert found == pytest.approx([20 * np.log10(5)] * 3)
    with pytest.raises(ValueError, match="scale them too"):
        dtmp.psnr(light.float(), light)


@pytest.mark.parametrize("warm_up", [0, 2])
def test_a_loop_without_start_is_told_so(warm_up):
    stream = dtmp.OnlineSeparator(OP)
    stream.warm_up(Y[:warm_up]) if warm_up else stream.step(OP.A(VIDEO[0]))
    with pytest.warns(dtmp.FitWarning, match=r"measured as frame 0.*start=stream.next_frame") as told:
        stream.step(OP.A(VIDEO[stream.next_frame]))
    assert told[0].filename == __file__


def test_grey_video_with_a_channel_axis_is_warned_of():
    with pytest.warns(UserWarning, match=r"4 cameras with one frame each.*video\[:, 0\]") as told:
        dtmp.separate(OP.A(VIDEO[:, None]), OP, iterations=1)
    assert told[0].filename == __file__


@pytest.mark.parametrize(
    "dtypes", [(torch.float32, torch.float32), (torch.float32, torch.float64), (torch.float64,) * 2]
)
def test_threads_share_a_network_and_leave_it_as_it_was(dtypes):
    with seeded():
        net = nn.Sequential(nn.Identity(), nn.utils.parametrizations.weight_norm(nn.Linear(3, 3)), nn.BatchNorm1d(3))
    x, before = rand(5, 3), {name: (x, x.clone()) for name, x in net.state_dict(keep_vars=True).items()}
    both_in, first_out, mine = threading.Barrier(2, timeout=20), threading.Event(), threading.local()

    def wait(*_):
        both_in.wait()
        assert not mine.index or first_out.wait(20)

    def use(index):
        mine.index, own = index, x.to(dtypes[index])
        result = borrowed(net, own)(own)
        first_out.set()
        return result.float()

    with net[0].register_forward_hook(wait), ThreadPoolExecutor(2) as pool:
        results = list(pool.map(use, range(2)))
    assert all(part.training for part in net.modules())
    now = net.state_dict(keep_vars=True)
    assert all(now[name] is x and torch.equal(x, value) for name, (x, value) in before.items())
    torch.testing.assert_close(results, [net.eval()(x)] * 2)
    assert torch.autograd.grad(results[1].sum(), net[1].bias)[0].tolist() == pytest.approx([5] * 3, abs=1e-3)
