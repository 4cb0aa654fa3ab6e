"""The step that waits once, and its capture. A recording of torch's operations stands in for a CUDA graph."""

import contextlib
import gc
import pickle
import warnings
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dtmp_torch as dtmp
from benchmarks import launches
from dtmp_torch._support.errors import CaptureError
from dtmp_torch.kernels.gpu import choice, graph
from dtmp_torch.pipeline.recording import Recorder
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import fields_of, gpu_branches, randn, triton_or_skip

SHAPE = 40, 48
OP = dtmp.FrameDCT(SHAPE, 0.3)


class Recording(TorchDispatchMode):
    """As a graph does, it repeats operations on the same memory, and knows nothing of the Python between them."""

    def __init__(self):
        super().__init__()
        self.calls, self.made, self.replays = [], [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = {x.untyped_storage().data_ptr() for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)}
        made = [x for x in tree_leaves(result) if x.untyped_storage().data_ptr() not in given]
        if made or func._schema.is_mutable:  # noqa: SLF001
            self.calls.append((func, args, kwargs or {}, tree_leaves(result) if made else None))
        self.made += made
        return result

    def replay(self):
        self.replays += 1
        for x in self.made:
            x.fill_(torch.nan if x.is_floating_point() else 1)
        for func, args, kwargs, outputs in self.calls:
            found = tree_leaves(func(*args, **kwargs))
            for output, x in zip(outputs or (), found, strict=False):
                output.copy_(x)


@pytest.fixture
def recordings(monkeypatch):
    """Lets graph=True take CPU tensors, on a GPU's branches."""
    made = []

    def record(run, device):
        made.append(recording := Recording())
        with recording:
            outputs = run()
        return recording.replay, outputs

    monkeypatch.setattr(graph, "record", record)
    monkeypatch.setattr(graph, "_plans", lambda device: 2)
    monkeypatch.setattr(choice, "graph_obstacle", lambda device: None)
    with gpu_branches(), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield made


@pytest.fixture
def any_product(monkeypatch):
    """The prior's reference has matrix products, which only a real graph must not have."""
    monkeypatch.setattr(graph, "_LINEAR_ALGEBRA", ())


def eventful(count=112):
    """A scene whose exposure falls at frame 30, that shakes from 36 to 40, and that is cut at 85."""
    wide, other = (GeneratedVideo((40, 52), seed=seed).clip(count)[0] for seed in (0, 1))
    video = torch.stack([frame[:, 2 * (36 <= t < 40 and t % 2) :][:, :48] for t, frame in enumerate(wide)])
    video[30:] *= 0.7
    video[85:] = other[85:, :, :48].flip(1)
    return video + 0.003 * randn(*video.shape)


def pair(y, op=OP, **settings):
    streams = [dtmp.OnlineSeparator(op, graph=captured, **settings) for captured in (True, False)]
    for stream in streams:
        stream.warm_up(y)
    return streams


def assert_same(results):
    torch.testing.assert_close(*map(fields_of, results), atol=0, rtol=0)


@pytest.mark.slow
def test_a_hundred_replays_with_upsets_equal_the_eager_stream(recordings, any_product):
    y = OP.A(eventful())
    streams, kept = pair(y[:12]), []
    for row in y[12:]:
        kept.append([stream.step(row) for stream in streams])
    for results in kept:  # no later replay has written to them
        assert_same(results)
    assert sum(recording.replays for recording in recordings) >= 60
    assert dtmp.psnr(kept[-1][0].frames, eventful()[-1]) > 30


@pytest.mark.slow
def test_it_equals_the_steps_that_ask_as_they_go():
    y, found = OP.A(eventful(92).double()), []
    for path in (contextlib.nullcontext(), mock.patch.object(Recorder, "takes", return_value=False)):
        with gpu_branches(), path:
            stream = dtmp.OnlineSeparator(OP)
            stream.warm_up(y[:12])
            found.append([fields_of(stream.step(row)) for row in y[12:]])
    torch.testing.assert_close(*found, atol=1e-5, rtol=1e-4)


def test_a_step_waits_once_on_the_references_too():
    (calm, waits), (shaken, shaken_waits) = (launches.of_a_step(False, shakes=shakes) for shakes in (False, True))
    assert (calm < shaken, waits, shaken_waits) == (True, 1, 1)


def test_what_python_does_between_replays_is_heeded(recordings, any_product, tmp_path):
    y = OP.A(torch.stack([eventful(24), eventful(24).flip(2)]))
    streams = pair(y[:, :12], iterations=2)

    def step(**given):
        assert_same([stream.step(y[:, stream.next_frame], **given) for stream in streams])

    with torch.inference_mode():
        step()
    for k, stream in enumerate(streams):
        stream.save(tmp_path / f"{k}.npz")
        stream.skip(2)
    step()
    with pytest.raises(ValueError, match="NaN"):
        streams[0].step(y[:, 16] * torch.nan)
    step(lost=(torch.arange(OP.m) % 9 == 0).expand(2, -1))
    for frozen in (True, False):
        streams[0].frozen = streams[1].frozen = frozen
        step()
    for k, stream in enumerate(streams):
        stream.load(tmp_path / f"{k}.npz")
    step()
    assert [recording.replays for recording in recordings] == [5, 1]

    row = y[:, 14].clone().requires_grad_()
    torch.testing.assert_close(*(torch.autograd.grad(stream.step(row).frames.sum(), row) for stream in streams))
    streams[0] = pickle.loads(pickle.dumps(streams[0]))
    step()
    assert [recording.replays for recording in recordings] == [5, 1, 1]


def test_it_captures_again_when_cufft_has_dropped_plans(recordings, any_product, monkeypatch):
    y = OP.A(eventful(15))
    stream = dtmp.OnlineSeparator(OP, graph=True, iterations=1)
    stream.warm_up(y[:12])
    for row, plans in zip(y[12:], (2, 3, 2), strict=True):
        monkeypatch.setattr(graph, "_plans", lambda device, plans=plans: plans)
        stream.step(row)
    assert [recording.replays for recording in recordings] == [2, 1]


@pytest.mark.slow
@pytest.mark.parametrize("colour", [False, True])
def test_on_triton_a_step_has_no_matrix_product_and_replays(recordings, colour):
    triton_or_skip()
    from tests.kernels import guards

    if torch.cuda.is_available():
        pytest.skip("Triton compiles for the GPU in this process")
    video = eventful(32)[18:]
    video = torch.stack([video, video.square(), 1 - video], 1)[:9] if colour else video
    op = dtmp.FrameDCT(video.shape[1:], 0.3)
    y, first = op.A(video), len(video) - (1 if colour else 3)
    streams = pair(y[:first], op, iterations=1)
    with launches.as_on_a_gpu(True), guards.guarded():
        for row in y[first:]:
            assert_same([stream.step(row) for stream in streams])
    assert len(recordings) == (1 if colour else 2)  # the second is for the fall of the exposure
    assert sum(recording.replays for recording in recordings) >= len(y) - first


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({}, "it has a matrix product"), ({"prior": dtmp.priors.BandNet()}, "a replay would not see changes to your own")],
)
def test_what_cannot_be_captured_warns_once_and_runs_eagerly(recordings, settings, cause, monkeypatch):
    monkeypatch.setattr(graph, "_LINEAR_ALGEBRA", ("mm", "addmm", "bmm"))
    y = OP.A(eventful(14))
    streams = pair(y[:12], iterations=1, **settings)
    with pytest.warns(RuntimeWarning, match=f"runs eagerly: {cause}"):
        assert_same([stream.step(y[12]) for stream in streams])
    assert_same([stream.step(y[13]) for stream in streams])
    assert recordings == []


def test_a_graph_gives_what_the_eager_stream_does_on_a_device(device):
    y = OP.A(eventful(44).to(device))
    streams = pair(y[:24])
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        for row in y[24:]:
            torch.testing.assert_close(*(stream.step(row).frames for stream in streams), atol=1e-3, rtol=0)
    expected = "the step cannot be captured as a graph, and runs eagerly: it needs a CUDA device, and y is on cpu"
    assert [str(warning.message) for warning in told] == [expected] * (device.type == "cpu")


@pytest.mark.parametrize(
    ("settings", "message"), [({"method": "best"}, "graph is for method 'fast'"), ({"compile": True}, "choose one")]
)
def test_graph_is_refused_where_it_has_no_meaning(settings, message):
    with pytest.raises(ValueError, match=message):
        dtmp.OnlineSeparator(OP, graph=True, **settings)


def test_a_graph_holds_its_constants_and_refuses_another_device():
    constant, operands = torch.ones(3), graph.Operands(torch.device("cpu"))
    with operands:
        ((constant * 2).view(1, 3) + 1).sum()
    assert ([x is constant for x in operands.held.values()], operands.fault) == ([True], "")
    for wrong in (lambda: constant.to("meta"), lambda: constant.sum().item()):
        with graph.Operands(torch.device("cpu")) as operands:
            wrong()
        assert "waits for the device, or copies to it" in operands.fault


def test_a_capture_that_has_harmed_the_process_raises_and_leaves_the_stream(recordings, any_product, monkeypatch):
    y = OP.A(eventful(13))
    streams = pair(y[:12], iterations=1)
    with mock.patch.object(graph, "record", side_effect=CaptureError), pytest.raises(CaptureError):
        streams[0].step(y[12])
    assert_same([stream.step(y[12]) for stream in streams])


@pytest.mark.parametrize("fails", [None, ZeroDivisionError, CaptureError])
def test_a_capture_restores_the_stream_and_the_collector(fails, monkeypatch):
    monkeypatch.setattr(graph, "_SURVIVES_A_FAILED_CAPTURE", fails is not CaptureError)
    cuda = mock.MagicMock()
    cuda.stream.return_value.__exit__.return_value = cuda.device.return_value.__exit__.return_value = False

    def run():
        cuda.run(gc.isenabled())
        return 1 / (not (fails and cuda.CUDAGraph.return_value.capture_begin.called))

    with (
        mock.patch.object(torch, "cuda", cuda),
        pytest.raises(fails, match="graph=False" if fails is CaptureError else None)
        if fails
        else contextlib.nullcontext(),
    ):
        assert graph.record(run, torch.device("cuda", 1)) == (cuda.CUDAGraph.return_value.replay, 1)
    calls = [name.rpartition(".")[2] for name, _, _ in cuda.mock_calls]
    expected = [
        "run",
        "synchronize",
        "capture_begin",
        "run",
        "capture_end",
        "__exit__",
        *["reset"] * (fails is ZeroDivisionError),
        "wait_stream",
    ]
    assert calls[calls.index("run") : -1] == expected
    assert (cuda.run.call_args, gc.isenabled()) == (mock.call(False), True)
    cuda.CUDAGraph.return_value.capture_begin.assert_called_once_with(capture_error_mode="thread_local")
