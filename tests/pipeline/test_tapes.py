"""A replayed step gives the bits of an ordinary one, but for the rounding of its own arithmetic."""

import copy
import pickle
import subprocess
import sys
from unittest import mock

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch import online
from dtmp_torch.kernels.cpu import library
from dtmp_torch.pipeline import stream as steps
from dtmp_torch.pipeline.recording import Recorder
from dtmp_torch.training.videos import GeneratedVideo
from tests.background.test_panning import VIDEO as PAN
from tests.helpers import fields_of

pytestmark = pytest.mark.skipif(library.current() is None, reason="the kernels are off")

TORCH_DOES_THE_ARITHMETIC = mock.patch("dtmp_torch.kernels.cpu.arithmetic.lower", lambda *_, **__: [])


def eventful(shape):
    """A video whose camera is knocked, and whose exposure then falls."""
    video = GeneratedVideo(shape[-2:]).clip(100)[0]
    video = video if len(shape) == 2 else torch.stack([video, video.square(), 1 - video], 1)
    video[40:43] = video[40:43].roll(4, -1)
    video[60:] *= 0.8
    return video


def history_of(stream, y):
    """All that a user can see of a stream that meets every kind of interruption."""
    seen = []
    stream.warm_up(y[:8])
    for t in range(8, len(y)):
        stream.frozen = t == 70
        if t == 75:
            stream.skip()
            continue
        if t == 50:
            with pytest.raises(ValueError, match="NaN"):
                stream.step(y[t] * torch.nan)
        with torch.inference_mode(t in (20, 21)):
            row = y[t].clone().requires_grad_() if t == 80 else torch.stack([y[t], y[t]], -1)[..., 0] if t % 7 else y[t]
            seen += [fields_of(stream.step(row, y[t] > 9 if t == 85 else None)), online.checkpoint(stream)[1]]
    return seen


@pytest.mark.parametrize(
    ("op", "settings"),
    [
        (dtmp.FrameDCT((64, 80), 0.2), {}),
        (dtmp.FrameHadamard((45, 70), 0.2), {"noise_std": 0.01, "roi": (3, 3, 50, 40), "mask_threshold": 0.3}),
        (dtmp.FrameDCT((40, 48), 0.95, repeat=True), {"prior": dtmp.priors.BandNet(), "tolerance": 0}),
        (dtmp.FrameDCT((3, 40, 48), 0.2), {}),
    ],
    ids=["plain", "odd", "repeated", "colour"],
)
@pytest.mark.slow
def test_it_changes_nothing(op, settings):
    y = op.A(eventful(op.shape))
    with mock.patch.object(steps, "step", side_effect=steps.step) as in_python, TORCH_DOES_THE_ARITHMETIC:
        found = history_of(dtmp.OnlineSeparator(op, **settings), y)
    with mock.patch.object(Recorder, "takes", return_value=False):
        wanted = history_of(dtmp.OnlineSeparator(op, **settings), y)
    assert in_python.call_count < len(y) / 2
    torch.testing.assert_close(found, wanted, atol=0, rtol=0)
    torch.testing.assert_close(history_of(dtmp.OnlineSeparator(op, **settings), y), wanted, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_a_stream_goes_its_own_way(measured, copied):
    _, op, y = measured
    stream = dtmp.OnlineSeparator(op)
    for row in y[:12]:
        stream.step(row)
    other = copied(stream)
    wanted = [stream.step(row).frames for row in y[12:]]
    torch.testing.assert_close([other.step(row).frames for row in y[12:]], wanted, atol=0, rtol=0)


def test_later_steps_leave_a_gradient_alone(measured):
    _, op, y = measured

    def gradient(later):
        stream, row = dtmp.OnlineSeparator(op), y[12].clone().requires_grad_()
        for each in y[:12]:
            stream.step(each)
        loss = stream.step(row).frames.square().sum()
        for each in y[13 : 13 + later]:
            stream.step(each)
        return torch.autograd.grad(loss, row)

    torch.testing.assert_close(gradient(5), gradient(0), atol=0, rtol=0)


def test_a_prior_that_is_edited_is_heeded(measured):
    _, op, y = measured
    prior = dtmp.priors.BandNet()
    stream = dtmp.OnlineSeparator(op, prior=prior)
    for row in y[:12]:
        stream.step(row)
    prior.frame.tail_bias += 1
    fresh = copy.copy(stream)
    assert torch.equal(stream.step(y[12]).frames, fresh.step(y[12]).frames)


def test_a_batch_in_which_one_camera_pans():
    op = dtmp.FrameDCT(PAN.shape[1:], 0.2)
    y, found = op.A(torch.stack([PAN[:40], PAN[:1].expand(40, -1, -1)])), []
    for path in (TORCH_DOES_THE_ARITHMETIC, mock.patch.object(Recorder, "takes", return_value=False)):
        with path:
            stream = dtmp.OnlineSeparator(op)
            found.append([fields_of(stream.step(row)) for row in y.unbind(1)])
    torch.testing.assert_close(*found, atol=0, rtol=0)


@pytest.mark.slow
def test_a_stream_does_not_wait_for_the_import_of_the_compiler():
    steps = "op = d.FrameDCT((48, 64)); s = d.OnlineSeparator(op); [s.step(y) for y in op.A(torch.ones(4, 48, 64))]"
    script = f"import sys, torch, dtmp_torch as d; {steps}; sys.exit('torch._dynamo' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
