import copy

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings, strategies as st

import dtmp_torch as dtmp
from tests.background.helpers import ROOM, H, W, filmed, score, walker
from tests.background.test_panning import TRUTH as WALKER, VIDEO as PAN
from tests.helpers import STORED

TRUTH = walker(70)
BYTES = (255 * filmed(TRUTH).clamp(0, 1)).round().byte()


def masks(frames, **chosen):
    subtractor = dtmp.Subtractor(**chosen)
    return torch.stack([torch.as_tensor(subtractor.apply(frame)) for frame in frames]), subtractor


def test_an_object_that_is_there_from_the_first_frame_is_found_and_kept_out_of_the_background(device):
    found, subtractor = masks(BYTES.to(device))
    assert (found.dtype, found.device.type, found.unique().tolist()) == (torch.uint8, device.type, [0, 255])
    assert score(found[25:].cpu(), TRUTH[25:]) > 0.9
    assert dtmp.psnr(subtractor.background().cpu(), ROOM) > 40  # half the resolution would give 33


@pytest.mark.parametrize("kind", ["bytes", "words", "float64", "one channel", "colour", "reversed"])
def test_numpy_comes_back_as_numpy_in_the_frames_type(kind):
    grey, tint = BYTES[:40, :-1, :-3].numpy(), np.array([1, 0.7, 0.4])
    colour = (grey[..., None] * tint).astype(np.uint8)
    frames = {"bytes": grey, "words": grey * np.uint16(257), "float64": grey / 255, "one channel": grey[..., None]}
    frames = (frames | {"colour": colour, "reversed": colour[..., ::-1]})[kind]
    subtractor = dtmp.Subtractor()
    mask = [subtractor.apply(frame) for frame in frames][-1]
    empty = subtractor.background()
    assert (type(mask), mask.dtype, mask.shape) == (np.ndarray, np.uint8, (H - 1, W - 3))
    assert (type(empty), empty.dtype, empty.shape) == (np.ndarray, frames.dtype, frames.shape[1:])
    assert score(torch.from_numpy(mask), TRUTH[39, :-1, :-3]) > 0.88
    clear = ~TRUTH[39, :-1, :-3].numpy()
    assert dtmp.psnr(empty[clear], frames[-1][clear]) > 38


def test_the_background_is_in_the_last_frames_light():
    _, subtractor = masks(filmed(TRUTH) * torch.linspace(1, 0.7, 70)[:, None, None])
    assert dtmp.psnr(subtractor.background(), 0.7 * ROOM) > 38


def test_a_camera_that_starts_black():
    assert score(masks(torch.cat([0 * BYTES[:8], BYTES]))[0][33:], TRUTH[25:]) > 0.9


def test_a_camera_that_pans_from_the_first_frame():
    assert score(masks(PAN)[0][-40:], WALKER[-40:]) > 0.8


def test_the_settings_do_what_they_say():
    stands = torch.cat([ROOM.expand(50, H, W), filmed(TRUTH[30:31].expand(50, H, W))])
    assert masks(stands, absorb_frames=20)[0][-1].sum() == 0
    _, subtractor = masks(stands[:50], absorb_frames=20)
    subtractor.frozen = True
    assert score([subtractor.apply(frame) for frame in stands[50:]][-1], TRUTH[30]) > 0.85
    assert masks(stands[:55], mask_threshold=1)[0].sum() == 0


def test_it_shares_no_memory_with_its_frames_and_a_bad_one_changes_nothing():
    frames = filmed(TRUTH[:8])
    wanted, subtractor, buffer = masks(frames)[0], dtmp.Subtractor(), torch.empty(H, W)
    with pytest.raises(ValueError, match="before the first frame"):
        subtractor.background()
    for frame, mask in zip(frames, wanted, strict=True):
        assert torch.equal(subtractor.apply(buffer.copy_(frame)), mask)
        subtractor.background().zero_()
        for bad, message in ((frame[1:], "those before it"), (frame / 0, "infinite"), (frames, r"\(H, W, 3\)")):
            with pytest.raises(ValueError, match=message):
                subtractor.apply(bad)
        subtractor = copy.deepcopy(subtractor)
    with pytest.raises(TypeError, match="got NoneType"):  # what OpenCV reads past the end
        subtractor.apply(None)


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (9, 3, 3)])
def test_tiny_and_black_frames(shape):
    found, subtractor = masks(np.zeros((4, *shape), np.uint8))
    assert not found.any()
    assert subtractor.background().shape == shape


def test_flowing_water_is_not_taken_for_a_pan(data):
    found, subtractor = masks(video := dtmp.read_video(data("canoe"), stop=45))
    assert dtmp.psnr(subtractor.background()[:60], video[:, :60].mean(0)) > 35
    assert (found > 0).float().mean() < 0.02


def test_a_loop_that_was_written_for_opencv():
    stands = torch.cat([BYTES[:30], BYTES[30:31].expand(60, H, W)])[..., None].expand(-1, -1, -1, 3).numpy()
    subtractor, mask = dtmp.Subtractor(absorb_frames=20), np.empty((H, W), np.uint8)
    for t, frame in enumerate(np.pad(stands, [(0, 0)] * 3 + [(0, 1)], constant_values=7)):
        assert subtractor.apply(frame, mask, learningRate=-1 if t < 30 else 0) is mask
    assert score(torch.from_numpy(mask), TRUTH[30]) > 0.85
    empty = subtractor.getBackgroundImage()
    assert dtmp.psnr(empty[..., 0], ROOM) > 35
    assert (empty[..., 3] == 255).all()
    assert not subtractor.apply(np.pad(stands[-1], [(0, 0), (0, 0), (0, 1)]), learningRate=1).any()
    assert dtmp.psnr(subtractor.background()[..., :3], stands[-1]) > 50


def test_a_learning_rate_is_one_over_the_frames_to_adapt():
    frames, told, own = filmed(TRUTH[:60]), dtmp.Subtractor(), dtmp.Subtractor(adapt_frames=8)
    assert all(told.apply(frame, None, 1 / 8).equal(own.apply(frame)) for frame in frames)
    assert told.background().equal(own.background())


@given(st.integers(0, 55), st.booleans())
@example(22, True)
@example(47, False)
@settings(max_examples=8)
def test_it_goes_on_from_a_file_as_if_it_had_not_stopped(tmp_path, cut, colour):
    frames = BYTES[:58, ::2, 1::2, None].expand(-1, -1, -1, 3 if colour else 1)
    (wanted, whole), first, second = masks(frames), dtmp.Subtractor(), dtmp.Subtractor()
    for frame in frames[:cut]:
        first.apply(frame)
    first.save(tmp_path / "state.npz", tracker=dtmp.Tracker())
    second.load(tmp_path / "state.npz", tracker=dtmp.Tracker())
    assert torch.stack([second.apply(frame) for frame in frames[cut:]]).equal(wanted[cut:])
    assert second.background().equal(whole.background())


def test_a_stored_state_of_version_1_goes_on():
    subtractor, part = dtmp.Subtractor(), (..., slice(30, 62), slice(40, 80))
    subtractor.load(STORED / "subtractor_v1.npz")  # of the first 5 frames
    assert dtmp.psnr(subtractor.background(), ROOM[part]) > 40
    assert score([subtractor.apply(frame) for frame in BYTES[5:34][part]][-1], TRUTH[33][part]) > 0.8
    with pytest.raises(ValueError, match="written with mask_weights"):
        dtmp.Subtractor(mask_weights=STORED / "mask_net_v2.npz").load(STORED / "subtractor_v1.npz")
