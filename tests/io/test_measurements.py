import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

import dtmp_torch as dtmp
from dtmp_torch.io.stored import measurements
from tests.helpers import STORED, rand, randn

RAMP = torch.arange(3 * 6 * 7).view(3, 6, 7) / 126  # what the stored files measured


@pytest.mark.parametrize("op", [dtmp.FrameDCT((6, 7), 0.3, 2**62), dtmp.VideoDCT((3, 6, 7), 0.3, 5)], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_round_trip(tmp_path, op, dtype):
    y = op.A(randn(3, 6, 7, dtype=dtype))
    dtmp.save_measurements(tmp_path / "y.npz", y, op, fps=29.97)
    loaded = dtmp.load_measurements(tmp_path / "y.npz")
    torch.testing.assert_close(loaded.y, y, rtol=0, atol=0)
    assert (repr(loaded.op), loaded.start, loaded.fps) == (repr(op), 0, 29.97)
    assert [path.name for path in tmp_path.iterdir()] == ["y.npz"]


def test_the_stored_version_1_files_still_mean_the_same():
    y, op, start, fps = dtmp.load_measurements(STORED / "measurements_v1_frames.npz")
    torch.testing.assert_close(op.A(RAMP, start=start), y)
    assert (start, fps) == (11, 30)
    y, op, *_ = dtmp.load_measurements(STORED / "measurements_v1_video.npz")
    torch.testing.assert_close(op.A(RAMP), y)


@settings(max_examples=300)
@given(where=st.floats(0, 1, exclude_max=True), flip=st.integers(0, 255))
def test_a_cut_or_altered_file_is_read_right_or_refused(tmp_path, where, flip):
    source = STORED / "measurements_v1_frames.npz"
    data = bytearray(source.read_bytes())
    at = int(where * len(data))
    data[at] ^= flip
    (tmp_path / "y.npz").write_bytes(data if flip % 4 else data[:at])
    try:
        outcome = repr(dtmp.load_measurements(tmp_path / "y.npz"))
    except ValueError as error:
        outcome = str(error)
    assert outcome == repr(dtmp.load_measurements(source)) or "y.npz" in outcome


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 99}, {}, "version 99.*upgrade"),
        ({"rate": 0.9}, {}, "y has shape"),
        ({"operator": "Lens"}, {}, "'Lens' is unknown"),
        ({}, {"y": np.array([print], dtype=object)}, "pickled"),
        ({}, {"y": np.full((3, 21), np.nan)}, "NaN"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, header, arrays, message):
    with np.load(STORED / "measurements_v1_frames.npz") as file:
        content = {"header": json.dumps(json.loads(str(file["header"])) | header), "y": file["y"]}
    np.savez(tmp_path / "y.npz", **(content | arrays))
    with pytest.raises(ValueError, match=message):
        dtmp.load_measurements(tmp_path / "y.npz")


@given(st.integers(1, 16), st.sampled_from(["grey", "colour", "cameras", "hadamard", "video"]), st.booleans())
def test_a_reading_is_within_half_a_step_of_what_it_was(tmp_path, bits, kind, double):
    video = rand(*{"colour": (4, 3), "cameras": (2, 4)}.get(kind, (4,)), 9, 11).to(
        torch.float64 if double else torch.float32
    )
    op = {"hadamard": dtmp.FrameHadamard((9, 11), 0.5), "video": dtmp.VideoDCT((4, 9, 11), 0.5)}.get(
        kind, dtmp.FrameDCT((9, 11), 0.5)
    )
    dtmp.save_measurements(tmp_path / "y.npz", y := op.A(video), op, bits=bits)
    found = dtmp.load_measurements(tmp_path / "y.npz").y
    assert (found.shape, found.dtype) == (y.shape, y.dtype)
    assert (found - y).abs().max() <= 1.25 / 2**bits + 1e-6  # what varies of them lies within ±1.25
    if kind in ("grey", "colour"):
        assert torch.stack(list(measurements.scan(tmp_path / "y.npz")[-1])).equal(found)


def test_eight_bits_are_nearly_four_times_smaller_and_the_solver_knows_their_noise(tmp_path, scene):
    y = (op := dtmp.FrameDCT((64, 80), 0.2)).A(scene[0])
    for bits in (None, 8, 4):
        dtmp.save_measurements(tmp_path / f"{bits}.npz", y, op, bits=bits)
    assert (tmp_path / "None.npz").stat().st_size > 3.7 * (tmp_path / "8.npz").stat().st_size
    exact, rounded, coarse = (dtmp.load_measurements(tmp_path / f"{bits}.npz") for bits in (None, 8, 4))
    assert (
        dtmp.psnr(dtmp.separate(*rounded[:2]).frames, scene[0])
        > dtmp.psnr(dtmp.separate(*exact[:2]).frames, scene[0]) - 0.3
    )
    assert coarse.op.least_noise_std == pytest.approx(float((coarse.y - y).std()), rel=0.2)
    stream = dtmp.OnlineSeparator(coarse.op)
    assert (
        min(float(stream.step(row).history[-1].noise_std) for row in coarse.y[:3]) >= 0.999 * coarse.op.least_noise_std
    )


def test_a_stored_file_of_version_2():
    y, op, start, _ = dtmp.load_measurements(STORED / "measurements_v2.npz")
    assert (start, op.least_noise_std > 0) == (7, True)
    torch.testing.assert_close(y, op.A(torch.linspace(0, 1, 3 * 8 * 10).view(3, 8, 10), 7), atol=0.01, rtol=0)
