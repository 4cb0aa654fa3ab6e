import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch._support.tensors import leaves
from dtmp_torch.metrics import Confusion
from dtmp_torch.pipeline.stream import begin, step
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo.pairing import linear_step
from tests.helpers import rand, randn, stacked, stream_through

ROOM = GeneratedVideo((96, 128)).background
PERSON = (slice(30, 70), slice(50, 70))


def room_with_person(frames, present):
    video = ROOM + 0.004 * randn(frames, *ROOM.shape)
    video[present, PERSON[0], PERSON[1]] = 0.05 + 0.1 * rand(40, 20)
    return video


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rank", [1, 3])
def test_a_stream_is_recovered_and_separated(rank, dtype, device):
    video, masks = GeneratedVideo((64, 80), objects=2).clip(50)
    video = video.to(device, dtype)
    results = stream_through(video, 30, method=dtmp.methods.Fast(rank=rank, choose_rank=True))
    assert (results[0].frames.shape, results[0].frames.dtype, results[0].mask.dtype) == ((64, 80), dtype, torch.bool)
    assert dtmp.psnr(stacked(results), video[30:]) > 36
    assert Confusion.of(stacked(results, "mask"), masks[30:]).scores()["f_measure"] > 0.75


@pytest.mark.parametrize("rank", [1, 2])
def test_without_a_warm_up_it_improves_as_frames_arrive(rank):
    video = GeneratedVideo((64, 80), objects=2).clip(50)[0]
    frames = stacked(stream_through(video, 0, rank=rank))
    assert dtmp.psnr(frames[40:], video[40:]) > max(dtmp.psnr(frames[0], video[0]) + 6, 36)


def test_the_background_follows_a_slow_change():
    video = ROOM + torch.linspace(0, 0.1, 150)[:, None, None] * torch.linspace(-1, 1, 128)
    last = stream_through(video, 20)[-1]
    assert (last.background - video[-1]).abs().mean() < 0.35 * (video[0] - video[-1]).abs().mean()
    assert not last.mask.any()


def test_the_ghost_of_someone_who_stood_through_the_warm_up_goes():
    last = stream_through(room_with_person(50, slice(0, 20)), 20)[-1]
    assert not last.mask.any()
    assert (last.background - ROOM)[PERSON].abs().mean() < 0.03


def test_someone_who_stops_stays_in_the_mask_until_absorbed():
    results = stream_through(room_with_person(100, slice(22, None)), 20, method=dtmp.methods.Fast(absorb_frames=50))
    assert results[45].mask[PERSON].float().mean() > 0.9
    assert results[-1].mask[PERSON].float().mean() < 0.02


def test_a_stream_holds_constant_memory(measured):
    _, op, y = measured
    method, sizes = dtmp.methods.Fast(), []
    state, _ = begin(method, linear_step(y[:2].clone().requires_grad_(), op, 0), None)
    for t in range(2, len(y)):
        state, *_ = step(method, state, linear_step(y[t : t + 1].clone().requires_grad_(), op, t), None)
        assert not any(x.requires_grad for x in leaves(state))
        sizes.append(sum(x.untyped_storage().nbytes() for x in leaves(state)))
    assert len(set(sizes)) == 1


def test_scaling_y_scales_a_stream(scene):
    plain, scaled = (stream_through(scene[0].double() * scale, 12)[-1] for scale in (1, 1024))
    torch.testing.assert_close(scaled.frames / 1024, plain.frames)


def test_a_stream_estimates_its_noise():
    video = GeneratedVideo((96, 128)).clip(60)[0]
    op = dtmp.FrameDCT((96, 128), 0.2)
    stream = dtmp.OnlineSeparator(op)
    results = [stream.step(row) for row in op.A(video) + 0.04 * randn(60, op.m)]
    assert results[-1].history[-1].noise_std.item() == pytest.approx(0.04, rel=0.2)


def test_a_refused_frame_leaves_the_stream_as_it_was(measured):
    video, op, y = measured
    stream = dtmp.OnlineSeparator(op)
    stream.warm_up(y[:12])
    for bad, message in ((y[12] * torch.nan, "NaN"), (y[12, 1:], "1023"), (y[12].double(), "float64")):
        with pytest.raises(ValueError, match=message):
            stream.step(bad)
    assert torch.equal(stream.step(y[12]).frames, stream_through(video[:13], 12)[0].frames)


def test_a_whole_clip_operator_is_refused():
    with pytest.raises(TypeError, match="VideoDCT"):
        dtmp.OnlineSeparator(dtmp.VideoDCT((4, 8, 8)))


def test_a_given_noise_is_believed(measured):
    video, op, clean = measured
    y, found = clean + 0.05 * randn(*clean.shape), []
    for std in (0.05, 0):
        stream = dtmp.OnlineSeparator(op, noise_std=std)
        stream.warm_up(clean[:20])
        result = stream.step(y[20])
        assert result.history[-1].noise_std.item() == pytest.approx(std)
        found.append(dtmp.psnr(result.frames, video[20]))
    assert found[0] > found[1] + 0.7


def test_a_young_background_is_denoised_every_other_frame(measured, monkeypatch):
    _, op, y = measured
    stream = dtmp.OnlineSeparator(op)
    stream.warm_up(y[:5])
    monkeypatch.setattr(dtmp.denoisers.SlidingDCT, "forward", lambda _, x, sigma: 0 * x + x.mean())
    assert [stream.step(row).background.std() < 1e-4 for row in y[5:7]] == [False, True]


@pytest.mark.parametrize(("frozen", "due"), [(False, [1]), (True, [])])
def test_the_background_is_denoised_once_in_32_frames_unless_it_is_frozen(monkeypatch, frozen, due):
    calls, video = [], GeneratedVideo((16, 20)).clip(72)[0]
    monkeypatch.setattr("dtmp_torch.background.running.denoise", lambda known, _: calls.append(1) or known)
    stream_through(video.double(), 40, frozen=frozen)
    assert calls == due


def test_the_first_step_after_a_warm_up_is_as_sharp_as_a_later_one():
    video = GeneratedVideo((96, 128), objects=4).clip(66)[0][::3]
    first, later = (dtmp.psnr(stream_through(video, warm_up, 0.1)[-1].frames, video[-1]) for warm_up in (21, 16))
    assert first > later - 0.5
