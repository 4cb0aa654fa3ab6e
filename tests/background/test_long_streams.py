"""Streams long enough for an object to arrive, stop and be taken in, on the CPU's branches and on the GPU's."""

import contextlib

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import gpu_branches, rand, randn, stacked

SHAPE, WARM_UP, FRAMES = (32, 40), 30, 90
PLACE = (..., slice(10, 22), slice(16, 28))
METHODS = {
    "fast": dtmp.methods.Fast(absorb_frames=25),
    "best": dtmp.methods.Best(absorb_frames=25, iterations=6, frame_iterations=4),
}


def parking(seed):
    """An object that drives in after the warm-up, and stands at PLACE from 14 frames later."""
    video = GeneratedVideo(SHAPE, seed).background.repeat(FRAMES, 1, 1)
    for t in range(WARM_UP, FRAMES):
        right = min(28, 2 * (t - WARM_UP))
        video[t, 10:22, max(0, right - 12) : right] = 0.95
    return video + 0.003 * randn(*video.shape, seed=seed)


@pytest.mark.parametrize("branches", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["colour", "batch", "hadamard", "lost", "frozen"])
@pytest.mark.slow
def test_an_object_that_stops_is_masked_and_then_taken_in(case, method, branches):
    video = parking(0)
    if case == "colour":
        video = video[:, None] * torch.tensor([1.0, 0.8, 0.5])[:, None, None]
    if case == "batch":
        video = torch.stack([video, parking(1)])
    op = (dtmp.FrameHadamard if case == "hadamard" else dtmp.FrameDCT)(SHAPE, 0.3)
    y, time = op.A(video), int(case == "batch")
    lost = rand(*y.shape) < 0.2 if case == "lost" else None
    y = y if lost is None else y.masked_fill(lost, torch.nan)
    stream = dtmp.OnlineSeparator(op, METHODS[method], frozen=case == "frozen")
    with gpu_branches() if branches == "gpu" else contextlib.nullcontext():
        stream.warm_up(y.narrow(time, 0, WARM_UP), None if lost is None else lost[:WARM_UP])
        results = [stream.step(y.select(time, t), None if lost is None else lost[t]) for t in range(WARM_UP, FRAMES)]
    assert dtmp.psnr(stacked(results), video.movedim(time, 0)[WARM_UP:]) > 30
    assert results[24].mask[PLACE].float().mean() > 0.9
    last = results[-1]
    if case == "frozen":
        assert last.mask[PLACE].float().mean() > 0.9
    else:
        assert not last.mask.any()
        assert (last.background - video.select(time, -1))[PLACE].abs().mean() < 0.03


def test_an_object_is_not_taken_in_because_the_noise_falls_when_it_stops():
    video = GeneratedVideo(SHAPE).background.repeat(50, 1, 1)
    video[WARM_UP:][PLACE] = 0.95
    op = dtmp.FrameDCT(SHAPE, 0.3)
    y = op.A(video + 0.003 * randn(*video.shape))
    lost, stream = rand(*y.shape) < 0.2, dtmp.OnlineSeparator(op, "best")
    stream.warm_up(y[:WARM_UP], lost[:WARM_UP])
    last = [stream.step(y[t], lost[t]) for t in range(WARM_UP, len(y))][-1]
    assert last.mask[PLACE].float().mean() > 0.9
