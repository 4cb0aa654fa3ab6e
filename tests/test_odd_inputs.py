"""Whatever Python hands to an entry point, the answer is right or an error. A crash would end the test's process."""

import contextlib
import dataclasses
import functools
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from torch.fx.experimental.proxy_tensor import make_fx

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, randn, run_apart

SHAPE = 12, 16
VIDEO = GeneratedVideo(SHAPE).clip(4)[0]
PICTURES, OP = VIDEO[:2, None], dtmp.FrameDCT(SHAPE, 0.5)
Y = OP.A(VIDEO)
OPERATORS = {
    "dct": OP,
    "hadamard": dtmp.FrameHadamard(SHAPE, 0.5),
    "video": dtmp.VideoDCT(VIDEO.shape, 0.5),
    "dense": dtmp.DenseOperator(randn(4, 90, 12 * 16), SHAPE),
    "coded": dtmp.CodedExposure(rand(2, *SHAPE)),
}
each_operator = pytest.mark.parametrize("op", OPERATORS.values(), ids=OPERATORS)
REFUSALS = TypeError, ValueError, RuntimeError, FloatingPointError, MemoryError


@each_operator
def test_a_gradient_of_zeros_that_has_no_memory(op):
    for apply, x in ((op.A, VIDEO.clone()), (op.A_adjoint, op.A(VIDEO))):
        apply(x.requires_grad_()).sgn().sum().backward()
        assert not x.grad.any()


@each_operator
def test_batched_gradients(op):
    y, rows = op.A(VIDEO), torch.eye(op.A(VIDEO).numel())
    matrix = torch.stack([op.A_adjoint(row.view(y.shape)).flatten() for row in rows])
    forward, back = (
        torch.autograd.functional.jacobian(*pair, vectorize=True) for pair in ((op.A, VIDEO), (op.A_adjoint, y))
    )
    torch.testing.assert_close([forward.reshape(matrix.shape), back.reshape(matrix.T.shape).T], [matrix, matrix])
    x = VIDEO.clone().requires_grad_()
    measured = op.A(x)
    mapped = torch.vmap(lambda row: torch.autograd.grad(measured, x, row.view(y.shape), retain_graph=True)[0])(rows)
    torch.testing.assert_close(mapped.flatten(1), matrix)


@pytest.mark.parametrize("method", ["fast", "best", "paper", "tmp"])
def test_odd_gradients_pass_through_a_solver(method):
    y, directions = Y.clone().requires_grad_(), randn(2, *VIDEO.shape)
    frames = dtmp.separate(y, OP, method, iterations=2).frames
    assert not torch.autograd.grad(frames.sgn().sum(), y, retain_graph=True)[0].any()
    wanted = torch.stack([torch.autograd.grad(frames, y, each, retain_graph=True)[0] for each in directions])
    found = torch.autograd.grad(frames, y, directions, is_grads_batched=True)[0]
    assert (found - wanted).norm() < 1e-3 * wanted.norm()


def test_a_trace_sees_the_operations():
    torch.testing.assert_close(make_fx(lambda x: OP.A(x), _error_on_data_dependent_ops=False)(VIDEO)(2 * VIDEO), 2 * Y)


def stepped(y, **arguments):
    stream = dtmp.OnlineSeparator(OP, **arguments)
    for row in Y[:3]:
        stream.step(row)
    return stream.step(y).frames


# Each entry point that takes a tensor, with a usual one.
TENSOR_ENTRIES = {
    **{f"{name}.A": (op.A, VIDEO) for name, op in OPERATORS.items()},
    **{f"{name}.A_adjoint": (op.A_adjoint, op.A(VIDEO)) for name, op in OPERATORS.items()},
    **{
        name: (lambda x, name=name: getattr(D, name)()(x, 0.1), PICTURES)
        for name in D.__all__
        if name not in ("DnCNN", "Rescaled")
    },
    **{
        method: (lambda y, method=method: dtmp.separate(y, OP, method, iterations=1).frames, Y)
        for method in ("fast", "best", "paper", "tmp", "sparcs")
    },
    "Rescaled": (lambda x: D.Rescaled(D.Wavelet(), 0.1)(x, 0.1), PICTURES),
    "sigma": (lambda sigma: D.SlidingDCT()(PICTURES, sigma), torch.full((2,), 0.1)),
    "a denoiser's answer": (
        lambda x: dtmp.separate(Y, OP, iterations=1, image_denoiser=lambda *_: x).frames,
        VIDEO[:, None],
    ),
    "step": (stepped, Y[3]),
    "warm_up": (lambda y: dtmp.OnlineSeparator(OP, "corpca").warm_up(y).frames, Y),
    "roi": (lambda roi: stepped(Y[3], roi=roi), VIDEO[0]),
    "matrix": (lambda matrix: dtmp.DenseOperator(matrix, SHAPE).A(VIDEO), rand(9, 12 * 16)),
    "masks": (lambda masks: dtmp.CodedExposure(masks).A(VIDEO), VIDEO[:2]),
    "flow": (lambda x: dtmp.motion.LucasKanade()(x, PICTURES.flip(0)), PICTURES),
    "warp": (lambda x: dtmp.motion.warp(x, randn(2, 2, *SHAPE)), PICTURES),
    "warp's flow": (lambda flow: dtmp.motion.warp(PICTURES, flow, "bicubic"), randn(2, 2, *SHAPE)),
    "psnr": (lambda x: torch.tensor(dtmp.psnr(x, VIDEO / 2)), VIDEO),
    "predict": (lambda x: torch.tensor(dtmp.predict(x, 0.5, dtmp.methods.Fast(iterations=1)).psnr), VIDEO),
}


class Mine(torch.Tensor):
    pass


def cut(x, share):
    x = torch.cat([x.flatten(), x.flatten()])[x.numel() :].view(x.shape)
    x.untyped_storage().resize_(int(share * x.untyped_storage().nbytes()))
    return x


def escaped(x):
    held = []
    torch.vmap(lambda each: held.append(each) or each)(torch.stack([x, x]))
    return held[0]


# Other forms of the same values, which must give the same answer.
SAME = {
    "subclass": lambda x: x.as_subclass(Mine),
    "parameter": torch.nn.Parameter,
    "negated twice": lambda x: torch.complex(x, -x).conj().imag,
    "strided": lambda x: torch.stack([x, x], -1)[..., 1],
    "inference": torch.inference_mode()(torch.clone),
}
# These may be refused.
OTHER = {
    "no memory": lambda x: torch._efficientzerotensor(x.shape),  # noqa: SLF001
    "freed": lambda x: cut(x, 0),
    "cut short": lambda x: cut(x, 0.6),
    "escaped": escaped,
    "sparse": torch.Tensor.to_sparse,
    "mkldnn": lambda x: x.to_mkldnn(),
    "nested": lambda x: torch.nested.as_nested_tensor(list(x)),
    "meta": lambda x: x.to("meta"),
    "half": torch.Tensor.half,
    "complex": torch.Tensor.cfloat,
    "expanded": lambda x: x.flatten()[0].expand(x.shape),
    "empty": lambda x: x[:0],
    "one short": lambda x: x[..., 1:],
    "scalar": lambda x: x.flatten()[0],
    "huge": lambda x: x * 1e36,
    "nan": lambda x: x * torch.nan,
    "backward": lambda x: x.numpy()[..., ::-1],
}


@functools.cache
def usual(entry):
    call, x = TENSOR_ENTRIES[entry]
    return call(x)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("entry", TENSOR_ENTRIES)
@pytest.mark.slow
def test_odd_tensors(entry):
    (call, x), wanted = TENSOR_ENTRIES[entry], usual(entry)
    for name, form in SAME.items():
        found = call(form(x)).detach().as_subclass(torch.Tensor)
        assert (found - wanted).norm() < 0.01 * wanted.norm(), name
    for form in OTHER.values():
        with contextlib.suppress(*REFUSALS):
            call(form(x))
    assert torch.equal(call(x), wanted)


def solved(kind, **given):
    method = kind(**{"iterations": 2, "frame_iterations": 2} | given)
    return dtmp.separate(Y, OP, method).frames if method.modes == ("offline",) else stepped(Y[3], method=method)


METHOD_SETTINGS = {
    "noise_std": 0.25,
    "sparsity": 0.25,
    "softness": 0.25,
    "choose_rank": True,
    "rank": 2,
    "mask_size": 16,
}
# Each entry point that takes settings, with a usual value for each.
SETTING_ENTRIES = {
    **{
        kind.name: (
            functools.partial(solved, kind),
            {
                field.name: METHOD_SETTINGS.get(
                    field.name, {int: 2, float: 0.25}.get(type(field.default), field.default)
                )
                if field.name not in ("adapt_frames", "absorb_frames")
                else 40.0
                for field in dataclasses.fields(kind)
                if isinstance(field.default, (int, float)) or field.name in METHOD_SETTINGS
            },
        )
        for kind in dtmp.methods.BY_NAME.values()
    },
    **{
        kind.__name__: (lambda kind=kind, **given: kind(**given)(PICTURES, 0.1), given)
        for kind, given in (
            (D.SlidingDCT, {"threshold": 2.5, "stride": 2}),
            (D.Wavelet, {"threshold": 2.5, "levels": 2}),
            (D.BestRank, {"threshold": 0.5, "rank": 1}),
            *((kind, {"threshold": 0.5}) for kind in (D.SoftThreshold, D.SoftSVT, D.HardSVT)),
        )
    },
    **{
        kind.__name__: (
            lambda kind=kind, start=0, **given: kind(SHAPE, **given).A(VIDEO, start),
            {"rate": 0.25, "seed": 3, "start": 2},
        )
        for kind in (dtmp.FrameDCT, dtmp.FrameHadamard)
    },
    "VideoDCT": (lambda **given: dtmp.VideoDCT(VIDEO.shape, **given).A(VIDEO), {"rate": 0.25, "seed": 3}),
    "patterns": (lambda frame=0, **given: OPERATORS["hadamard"].patterns(frame, **given), {"frame": 2, "channel": 1}),
    "Rescaled": (
        lambda sigma=0.1, **given: D.Rescaled(D.Wavelet(), sigma, **given)(PICTURES, 0.1),
        {"sigma": 0.25, "multiple": 8},
    ),
    "BM3D": (lambda sigma: D.BM3D()(PICTURES, sigma), {"sigma": 0.25}),
    "LucasKanade": (
        lambda **given: dtmp.motion.LucasKanade(**given)(PICTURES, PICTURES.flip(0)),
        {"iterations": 2, "radius": 1},
    ),
    "separate": (lambda **given: dtmp.separate(Y, OP, **given).frames, {"start": 0, "rank": 2, "mask_threshold": 0.25}),
    "stream": (functools.partial(stepped, Y[3]), {"start": 0, "iterations": 2, "tolerance": 0.25, "noise_std": 0.25}),
    "predict": (lambda **given: torch.tensor(dtmp.predict(VIDEO, **given).psnr), {"rate": 0.25, "warm_up": 2}),
    "objects": (
        lambda min_area: torch.tensor(len(dtmp.separate(Y, OP, mask_threshold=0).objects(min_area))),
        {"min_area": 2},
    ),
}
FORMS = [
    lambda x: np.array(x)[()],
    np.array,
    torch.tensor,
    lambda x: np.float32(x) if type(x) is float else np.uint8(x) if type(x) is int else x,
]
STRANGE = [
    -1,
    2.0,
    2.5,
    True,
    "2",
    [2, 2],
    2**70,
    10**400,
    float("nan"),
    float("inf"),
    1e300,
    1e-300,
    2j,
    torch.ones(3),
    object(),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("entry", SETTING_ENTRIES)
@settings(max_examples=12)
@given(data=st.data())
def test_odd_settings(entry, data):
    call, settings = SETTING_ENTRIES[entry]
    name, form, strange = (data.draw(st.sampled_from(list(each))) for each in (settings, FORMS, STRANGE))
    error = None
    try:
        call(**{name: strange})
    except (FloatingPointError, OverflowError, RuntimeError):
        if strange not in (1e300, 1e-300):  # numbers that float32 cannot hold
            raise
    except (TypeError, ValueError) as refusal:
        error = str(refusal)
    assert error is None or name in error
    assert torch.equal(call(**{name: form(settings[name])}), call(**{name: settings[name]}))


def test_a_stride_is_refused_by_name_or_converted():
    with pytest.raises(TypeError, match=r"stride must be an integer, got 2\.0"):
        D.SlidingDCT(stride=2.0)
    assert type(D.SlidingDCT(stride=np.int64(2)).stride) is int


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize(
    "mask",
    [lambda y, bad: np.ma.masked_array(y.numpy(), bad.numpy()), lambda y, bad: torch.masked.masked_tensor(y, ~bad)],
)
@pytest.mark.parametrize("name", ["dct", "hadamard", "coded"])
def test_masked_readings_are_lost(name, mask):
    op = OPERATORS[name]
    y = op.A(VIDEO)
    bad, more = randn(*y.shape) > 1.5, randn(*y.shape, seed=1) > 1.5
    masked = mask(y.masked_fill(bad, 50), bad)
    for lost, wanted in ((None, bad), (more, bad | more)):
        found = dtmp.separate(masked, op, iterations=2, lost=lost)
        assert torch.equal(found.frames, dtmp.separate(y, op, iterations=2, lost=wanted).frames)
    streams = [dtmp.OnlineSeparator(op, dtmp.methods.Fast(iterations=2)) for _ in range(2)]
    assert torch.equal(streams[0].warm_up(y=masked[:-1]).frames, streams[1].warm_up(y[:-1], bad[:-1]).frames)
    assert torch.equal(streams[0].step(masked[-1]).frames, streams[1].step(y[-1], bad[-1]).frames)
    with pytest.raises(ValueError, match=f"y is a masked array with {bad.sum()} masked"):
        op.A_adjoint(masked)
    assert torch.equal(op.A_adjoint(mask(y, bad & False)), op.A_adjoint(y))


FORKING = """
import multiprocessing, sys, torch
torch.set_num_threads(2)
x = torch.rand(6, 200, 260, generator=torch.Generator().manual_seed(0)) + 1
double = x.double()
def job():
    import dtmp_torch as dtmp
    op, found = dtmp.FrameDCT(x.shape[1:], 0.2), []
    y, stream = op.A(x), dtmp.OnlineSeparator(op, image_denoiser=lambda x, sigma: x[:1, :1, :1, :1].expand_as(x))
    found += [stream.warm_up(y[:3]), *map(stream.step, y[3:])]
    found += [dtmp.separate(y, op, "tmp", iterations=1), dtmp.separate(op.A(double), op, iterations=1)]
    dtmp.denoisers.SmallNet()(x[:1, None], 0.1)
    if sys.argv[1] == "used":
        (x + 1).sum()
    return [dtmp.psnr(result.frames, x[0].expand_as(result.frames)) for result in found]
wanted = job() if sys.argv[1] == "used" else (x @ x.mT).exp().sum()
with multiprocessing.get_context("fork").Pool(1) as pool:
    found = pool.apply_async(job).get(60)
torch.testing.assert_close(found, wanted if sys.argv[1] == "used" else job(), atol=1e-3, rtol=0)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("parent", ["used", "only torch"])
def test_a_forked_worker_finishes_its_solves(parent):
    assert run_apart(FORKING, parent, OMP_NUM_THREADS="2", MKL_NUM_THREADS="2") == ""
