"""Batches, compiled steps and the graph for a GPU all give what the plain path does."""

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch._support import fusion
from dtmp_torch.kernels import branches
from dtmp_torch.kernels.cpu import library
from dtmp_torch.operators import frame_dct
from dtmp_torch.pipeline.recording import flat_step
from dtmp_torch.pipeline.stream import begin, step
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo.pairing import linear_step
from tests.helpers import gpu_branches, randn, stacked, stream_through

OP = dtmp.FrameDCT((24, 32), 0.3)
PAPER = dtmp.methods.Paper(image_denoiser=dtmp.denoisers.SlidingDCT(stride=4), iterations=4, frame_iterations=2)
traces_a_step = pytest.mark.skipif(torch.__version__ < "2.10", reason="compile=True needs torch 2.10")


@pytest.fixture(scope="module")
def cameras():
    """A busy scene and a dim, still one, which need different numbers of iterations."""
    busy = GeneratedVideo((24, 32)).clip(40)[0][::4]
    return OP.A(torch.stack([busy, 0.01 * (busy[:1] + 0.02 * randn(10, 24, 32))]).double())


@pytest.mark.parametrize("method", ["fast", "best", PAPER], ids=["fast", "best", "paper"])
def test_each_camera_of_a_batch_gets_what_it_gets_alone(cameras, method, device):
    def run(y):
        stream = dtmp.OnlineSeparator(OP, method)
        results = [stream.warm_up(y[..., :8, :]), stream.step(y[..., 8, :]), stream.step(y[..., 9, :])]
        return [x for result in results for x in (result.frames, result.background, result.probability)]

    together = run(cameras.to(device))
    for camera, y in enumerate(cameras.to(device)):
        torch.testing.assert_close([x[camera] for x in together], run(y), atol=1e-6, rtol=0)


def test_a_batch_of_whole_clips(scene):
    videos = torch.stack([scene[0][:6], scene[0][6:12]]).double()
    op = dtmp.VideoDCT(videos.shape[1:], 0.3)
    torch.testing.assert_close(
        dtmp.separate(op.A(videos), op, "tmp").frames[1], dtmp.separate(op.A(videos[1]), op, "tmp").frames
    )
    with pytest.raises(ValueError, match="'sparcs' takes one"):
        dtmp.separate(op.A(videos), op, "sparcs")


@traces_a_step
@pytest.mark.slow
def test_a_step_is_one_graph_for_all_frames(device):
    graphs, op = [], dtmp.FrameDCT((40, 48), 0.3)
    y = op.A(GeneratedVideo(op.shape).clip(10)[0].to(device, torch.float64))

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    compiled = torch.compile(flat_step.__wrapped__, fullgraph=True, dynamic=False, backend=backend)
    method = dtmp.methods.Fast(frame_iterations=2)
    eager, _ = begin(method, linear_step(y[:6], op, 0), None)
    state = eager = step(method, eager, linear_step(y[6:7], op, 6), None)[0]
    for t in range(7, 10):
        given = method, op, False, state, y[t : t + 1], torch.tensor(t, device=device)
        (state, fields), _, answers = branches.guessing(compiled, frozenset(), True, *given)
        assert (len(answers), answers[0], answers[-1]) == (3, False, True)  # it does not move, and all is well
        eager, expected, _ = step(method, eager, linear_step(y[t : t + 1], op, t), None)
        torch.testing.assert_close(fields[0], expected.frames[0])
    assert len(graphs) == 1


def test_holding_a_finished_frame_ends_where_stopping_does():
    video = GeneratedVideo((24, 32)).clip(40)[0][::4].double()
    stopped = stream_through(video, 6, iterations=6)
    with gpu_branches():
        held = stream_through(video, 6, iterations=6)
    assert max(len(result.history) for result in stopped) < min(len(result.history) for result in held)
    for field in ("frames", "background", "probability"):
        torch.testing.assert_close(stacked(held, field), stacked(stopped, field))


def test_compile_leaves_the_kernels_their_work(cameras, monkeypatch):
    if library.current() is None:
        pytest.skip("the kernels are off")
    monkeypatch.delattr(torch, "compile")
    plain, fused = (dtmp.OnlineSeparator(OP, compile=compile) for compile in (False, True))
    for row in cameras[0].float():
        assert torch.equal(fused.step(row).frames, plain.step(row).frames)


@pytest.mark.slow
def test_inductor_draws_the_same_patterns(monkeypatch, device):
    monkeypatch.setattr(fusion, "_failures", [])
    arguments = 2**40 + 5, torch.tensor([2**32 - 1], device=device), (6, 8), 12, torch.float32, 1
    with fusion.fusing(True):
        fused = frame_dct.draw(*arguments)
    assert fusion._failures == []  # noqa: SLF001
    torch.testing.assert_close(fused, frame_dct.draw(*arguments))


@traces_a_step
@pytest.mark.slow
@pytest.mark.filterwarnings("error:torch.compile failed")
def test_inductor_compiles_a_whole_step(cameras, device):
    y, streams = cameras[0].to(device), [dtmp.OnlineSeparator(OP, compile=compile) for compile in (False, True)]
    for stream in streams:
        stream.warm_up(y[:6])
    plain, fused = ([(r.frames, r.background, r.probability) for r in map(stream.step, y[6:])] for stream in streams)
    torch.testing.assert_close(fused, plain)


@pytest.mark.slow
def test_without_a_compiler_it_warns_once_and_goes_on(cameras, monkeypatch):
    import torch._inductor.config

    torch.compiler.reset()  # or it would find what an earlier test compiled
    monkeypatch.setattr(fusion, "_failures", [])
    plain, fused = (dtmp.OnlineSeparator(OP, compile=compile) for compile in (False, True))
    broken = torch._inductor.config.patch({"cpp.cxx": ("/no/such/compiler",), "fx_graph_cache": False})
    with broken, pytest.warns(UserWarning, match="eager mode") as told:
        frames = stacked([fused.step(row) for row in cameras[0]])
    assert sum("eager mode" in str(warning.message) for warning in told) == 1
    assert torch.equal(frames, stacked([plain.step(row) for row in cameras[0]]))
