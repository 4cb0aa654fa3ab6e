import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

import dtmp_torch as dtmp
from tests.helpers import STORED, randn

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
