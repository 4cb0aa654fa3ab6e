"""Scenes and streams at the edge of the model."""

import numpy as np
import pytest
import scipy
import torch
from hypothesis import given, settings, strategies as st

import dtmp_torch as dtmp
from dtmp_torch import online
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import STORED, rand, stacked, stream_through

CLIP = GeneratedVideo((37, 43), objects=1).clip(32)[0][::2]
SCENES = {
    "black": (0 * CLIP, 0.2, 100),
    "still": (CLIP[:1].expand(16, -1, -1), 0.2, 33),
    "dim": (CLIP / 500, 0.2, 30 + 54),
    "lights off": (CLIP * (torch.arange(16) < 10)[:, None, None], 0.2, 28),
    "two frames": (CLIP[:2], 0.2, 24),
    "rate 1": (CLIP, 1.0, 80),
}


@pytest.mark.parametrize("method", ["fast", "best"])
@pytest.mark.parametrize("name", SCENES)
def test_a_good_finite_result(name, method):
    video, rate, least = SCENES[name]
    op, half = dtmp.FrameDCT((37, 43), rate), len(video) // 2
    result, steps = dtmp.separate(op.A(video), op, method), stream_through(video, half, rate, method=method)
    assert min(dtmp.psnr(result.frames, video), dtmp.psnr(stacked(steps), video[half:])) > least
    assert all(x.isfinite().all() for r in (result, *steps) for x in (r.background, r.foreground, r.probability))


@given(
    shape=st.tuples(st.integers(1, 5), st.integers(1, 19), st.integers(1, 19)),
    rate=st.floats(0.001, 1),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_any_clip_gives_frames_that_explain_its_measurements(shape, rate, dtype):
    op = dtmp.FrameDCT(shape[1:], rate)
    y, stream = op.A(rand(*shape, dtype=dtype)), dtmp.OnlineSeparator(op, noise_std=0)
    for frames in (dtmp.separate(y, op, noise_std=0).frames, stacked([stream.step(row) for row in y])):
        torch.testing.assert_close(op.A(frames), y, atol=1e-3, rtol=1e-3)


def test_integer_frames_are_scaled_by_their_type():
    op = dtmp.FrameDCT((37, 43))
    for dtype, peak in ((torch.uint8, 255), (torch.uint16, 65535)):
        torch.testing.assert_close(op.A((CLIP * peak).round().to(dtype)), op.A(CLIP), atol=2 / peak, rtol=0)


def test_dropped_frames_and_lost_readings_do_not_derail_a_stream(measured):
    video, op, y = measured
    lost = rand(*y.shape) < 0.2
    y, stream = y.masked_fill(lost, torch.nan), dtmp.OnlineSeparator(op)
    assert dtmp.psnr(stream.warm_up(y[:18], lost[:18]).frames, video[:18]) > 31
    stream.skip(2)
    assert dtmp.psnr(stacked([stream.step(y[t], lost[t]) for t in range(20, 24)]), video[20:]) > 29
    with pytest.raises(ValueError, match="skip"):
        stream.step(y[0], torch.ones_like(lost[0]))


def test_what_is_too_large_is_refused_before_it_is_allocated():
    op = dtmp.FrameDCT((4000, 4000), 1e-6)
    with pytest.raises(MemoryError, match="--online"):
        dtmp.separate(torch.ones(100_000, op.m), op)
    with pytest.raises(ValueError, match="67108864"):
        dtmp.FrameDCT((10**5, 10**5))


def ramp(t):
    return (torch.arange(8 * 12).view(8, 12) % 7 + t % 2) / 8


@pytest.mark.parametrize("method", ["fast", "best", "corpca"])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_stored_states_go_on(version, method):
    op = dtmp.FrameDCT((8, 12), 0.5)
    stream = dtmp.OnlineSeparator(op, method)
    stream.load(STORED / f"stream_v{version}_{method}.npz")
    assert stream.next_frame == 21
    assert dtmp.psnr(stream.step(op.A(ramp(21), start=21)).frames, ramp(21)) > 25


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_version_1_state_is_as_good_as_one_made_today(method):
    op, video = dtmp.FrameDCT((8, 12), 0.5), torch.stack([ramp(t) for t in range(61)])
    y, stored, fresh = op.A(video), dtmp.OnlineSeparator(op, method), dtmp.OnlineSeparator(op, method)
    stored.load(STORED / f"stream_v1_{method}.npz")
    fresh.warm_up(y[:20])
    fresh.step(y[20])
    old, new = (dtmp.psnr(stacked([stream.step(row) for row in y[21:]]), video[21:]) for stream in (stored, fresh))
    assert old > new - 0.5


@pytest.mark.parametrize(("method", "as_it_was"), [("fast", 30.15), ("best", 29.12)])
def test_a_version_2_state_goes_on_as_well_as_before_it_needed_migrating(method, as_it_was):
    op, video = dtmp.FrameDCT((8, 12), 0.5), torch.stack([ramp(t) for t in range(21, 61)])
    stream = dtmp.OnlineSeparator(op, method)
    stream.load(STORED / f"stream_v2_{method}.npz")
    assert dtmp.psnr(stacked([stream.step(row) for row in op.A(video, start=21)]), video) > as_it_was - 0.2


@pytest.mark.parametrize(("method", "as_it_was"), [("fast", 31.86), ("best", 33.92)])
def test_a_version_1_state_goes_on_as_well_as_the_release_that_wrote_it(method, as_it_was):
    video, op = GeneratedVideo((32, 40)).clip(10, start=40)[0], dtmp.FrameDCT((32, 40), 0.2)
    stream = dtmp.OnlineSeparator(op, method)
    stream.load(STORED / f"stream_v1_scene_{method}.npz")
    assert dtmp.psnr(stacked([stream.step(row) for row in op.A(video, start=40)]), video) > as_it_was - 0.5


@pytest.mark.parametrize("method", ["fast", "best", "corpca"])
@pytest.mark.parametrize("version", [2, 3, 4])
def test_the_stored_states_open_whole(version, method):
    stream, path = dtmp.OnlineSeparator(dtmp.FrameDCT((8, 12), 0.5), method), STORED / f"stream_v{version}_{method}.npz"
    stream.load(path)
    with np.load(path) as file:
        stored, found = {name: file[name] for name in file if name != "header"}, online.checkpoint(stream)[1]
    if version == 2:  # its last answers go into the occupancy, and its slow background has no use
        del stored["state.watch.chance"], stored["state.watch.clear"]
        stored["state.watch.pictures"][:, 3] = stored["state.watch.pictures"][:, 2]
        assert not any(x.any() for name, x in found.items() if name.endswith("hidden"))
    if method == "best" and not np.allclose(pose := stored["state.method.pose"], np.eye(3)):
        basis, down, across = "state.method.still.scene.basis", *np.mgrid[:8, :12]
        x, y, _ = np.tensordot(pose, [(across - 5.5) / 6, (down - 3.5) / 6, np.ones((8, 12))], 1) * 6
        seen = [scipy.ndimage.map_coordinates(image, [y + 3.5, x + 5.5], mode="nearest") for image in stored.pop(basis)]
        np.testing.assert_allclose(found.pop(basis), seen, atol=0.01)  # it is now kept as the last frame saw it
        stored["state.method.pose"] = np.eye(3)
    np.testing.assert_equal(found if version == 4 else {name: found[name] for name in stored}, stored)


def test_another_streams_state_is_refused():
    with pytest.raises(ValueError, match="written with seed = 0, not 1"):
        dtmp.OnlineSeparator(dtmp.FrameDCT((8, 12), 0.5, seed=1)).load(STORED / "stream_v1_fast.npz")


@settings(max_examples=150)
@given(where=st.floats(0, 1, exclude_max=True), flip=st.integers(0, 255))
def test_a_cut_or_altered_state_is_read_right_or_refused(tmp_path, where, flip):
    data = bytearray((STORED / "stream_v1_fast.npz").read_bytes())
    data[int(where * len(data))] ^= flip
    (tmp_path / "state.npz").write_bytes(data if flip % 4 else data[: int(where * len(data))])
    right, stream = (dtmp.OnlineSeparator(dtmp.FrameDCT((8, 12), 0.5)) for _ in range(2))
    right.load(STORED / "stream_v1_fast.npz")
    try:
        stream.load(tmp_path / "state.npz")
    except ValueError:
        assert stream.next_frame == 0
    else:
        np.testing.assert_equal(online.checkpoint(stream), online.checkpoint(right))


def test_readings_too_small_for_their_type_are_refused(measured):
    video, op, y = measured
    with pytest.raises(ValueError, match=r"y only reaches .*float32"):
        dtmp.separate(torch.stack([y[:4], 1e-15 * y[:4]]), op)
    with pytest.raises(ValueError, match="y only reaches"):
        dtmp.OnlineSeparator(op).step(1e-15 * y[0])
    for scale, readings in ((1e-10, y), (1e-15, y.double())):
        assert dtmp.psnr(dtmp.separate(scale * readings, op).frames.float() / scale, video) > 35


def test_a_subtractor_refuses_a_frame_past_the_limit():
    with pytest.raises(ValueError, match="the limit is 67108864 pixels"):
        dtmp.Subtractor().apply(torch.zeros((), dtype=torch.uint8).expand(20_000, 20_000))


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_a_tracker_refuses_a_mask_with_a_channel_axis(channels):
    with pytest.raises(ValueError, match="channels last"):
        dtmp.Tracker().update(torch.zeros(48, 64, channels))
