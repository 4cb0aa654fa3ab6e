"""A mask that works at less than half the frames' resolution. A low `mask_size` stands in for large frames."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, strategies as st

import dtmp_torch as dtmp
from dtmp_torch.background import scales
from dtmp_torch.io.footage import cdnet
from dtmp_torch.io.footage.sources import Choices
from dtmp_torch.io.footage.video import Footage
from dtmp_torch.metrics import Confusion
from tests.background.helpers import ROOM, WARM_UP, filmed, score, walker
from tests.background.test_panning import TRUTH as WALKER, VIDEO as PAN
from tests.helpers import STORED, rand, stacked, stream_through


def doubled(pictures):
    """With sides that no cell divides."""
    return pictures.repeat_interleave(2, -1).repeat_interleave(2, -2)[..., :-1, :-3]


SMALL, TRUTH = filmed(walker(40)), doubled(walker(40))
VIDEO, SIZE = doubled(SMALL), 40


@pytest.mark.parametrize(("rows", "side"), [(1, 2), (240, 2), (576, 2), (720, 4), (1080, 4), (1440, 8), (2160, 8)])
def test_the_side_for_usual_frames(rows, side):
    assert scales.side_for((rows, 2 * rows), dtmp.methods.Fast.mask_size) == side


@given(st.integers(1, 600), st.integers(1, 600), st.integers(16, 400))
def test_a_picture_goes_down_and_comes_back_at_any_size(height, width, size):
    frame = rand(1, height, width)
    small = scales.downscale(frame, torch.Size(), side := scales.side_for(frame.shape, size))
    assert scales.side_of(small, frame.shape) == side
    rows, columns = height // side, width // side
    if rows and columns:
        torch.testing.assert_close(small[0, 0, :, :rows, :columns], F.avg_pool2d(frame, side))
    torch.testing.assert_close(scales.enlarged(0 * small[0, 0] + 1, frame.shape, side), torch.ones_like(frame))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_subtractor_finds_in_large_frames_what_it_finds_in_small_ones(dtype):
    large, small = dtmp.Subtractor(mask_size=SIZE), dtmp.Subtractor()
    for frame in (255 * SMALL.clamp(0, 1)).round().to(dtype):
        found, wanted = large.apply(doubled(frame)), small.apply(frame)
    assert score(found, doubled(wanted) > 0) > 0.95
    assert dtmp.psnr(large.background() / 255, doubled(ROOM)) > 40


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_clip_and_a_stream(method, device):
    method, op = dtmp.methods.BY_NAME[method](mask_size=SIZE), dtmp.FrameDCT(VIDEO.shape[1:], 0.2)
    stream, y = dtmp.OnlineSeparator(op, method), op.A(VIDEO.to(device))
    assert score(stream.warm_up(y[:WARM_UP]).mask.cpu(), TRUTH[:WARM_UP]) > 0.88
    steps = [stream.step(row) for row in y[WARM_UP:28]]
    assert score(stacked(steps, "mask").cpu(), TRUTH[WARM_UP:28]) > 0.88
    assert dtmp.psnr(steps[-1].background.cpu(), doubled(ROOM)) > 33


@pytest.mark.slow
def test_a_pan():
    video, method = doubled(PAN), dtmp.methods.Fast(mask_size=min(PAN.shape[1:]) // 2 + 1)
    steps = stream_through(video, WARM_UP, method=method)
    assert score(stacked(steps, "mask")[-40:], doubled(WALKER)[-40:]) > 0.8
    op = dtmp.FrameDCT(video.shape[1:], 0.2)
    result = dtmp.separate(op.A(video[-40:]), op, method)
    assert score(result.mask, doubled(WALKER)[-40:]) > 0.6


@pytest.mark.parametrize("sizes", [(SIZE, 320), (320, SIZE)])
def test_a_stored_state_keeps_its_resolution(tmp_path, sizes):
    op = dtmp.FrameDCT(VIDEO.shape[1:], 0.2)
    first, second = (dtmp.OnlineSeparator(op, dtmp.methods.Fast(mask_size=size)) for size in sizes)
    first.warm_up((y := op.A(VIDEO[:6]))[:5])
    first.save(tmp_path / "stream.npz")
    second.load(tmp_path / "stream.npz")
    assert first.step(y[5]).probability.equal(second.step(y[5]).probability)
    first, second = (dtmp.Subtractor(mask_size=size) for size in sizes)
    for frame in VIDEO[:5]:
        first.apply(frame)
    first.save(tmp_path / "whole.npz")
    second.load(tmp_path / "whole.npz")
    assert all(first.apply(frame).equal(second.apply(frame)) for frame in VIDEO[5:14])
    assert first.background().equal(second.background())


def test_the_stored_files_with_a_coarse_mask_go_on():
    """They are of the first 5 frames at `mask_size=16`. The stream had a video denoiser."""
    part, seen = (..., slice(68, 104), slice(100, 140)), []
    op, subtractor, video = dtmp.FrameDCT((36, 40), 0.3), dtmp.Subtractor(), VIDEO[part]
    stream = dtmp.OnlineSeparator(op, video_denoiser=lambda x, _: seen.append(x) or x)
    stream.load(STORED / "stream_v5_fast.npz")
    subtractor.load(STORED / "subtractor_v2.npz")
    streamed = stacked([stream.step(row) for row in op.A(video)[5:38]], "mask")
    assert dtmp.psnr(seen[0][0, 0, :4], video[1:5]) > 35
    assert score(streamed[-1], TRUTH[37][part]) > 0.8
    assert score([subtractor.apply(frame) for frame in video[5:38]][-1], TRUTH[37][part]) > 0.8


@pytest.mark.slow
def test_large_vehicles_at_720p(data):
    labels, subtractor, counts = cdnet.labels_of(data("HighwayI")), dtmp.Subtractor(), Confusion()
    for t, (number, frame) in enumerate(Footage(data("HighwayI"), Choices())):
        mask = subtractor.apply(F.interpolate(frame[None, None], scale_factor=3, mode="bilinear")[0, 0])
        if t >= 50 and (label := labels.get(number)) is not None:
            counts += Confusion.of(mask[1::3, 1::3] > 0, label)
    assert counts.scores()["f_measure"] > 0.87  # at half the resolution it is 0.78
