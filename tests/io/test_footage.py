"""Footage as people have it reads like a clean copy."""

import av
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import encode

CLEAN = (GeneratedVideo((30, 42), objects=0).clip(6)[0] * 1.8 - 0.4).clamp(0, 1)
EIGHT, SIXTEEN = ((CLEAN * peak).round().numpy().astype(kind) for peak, kind in ((255, "u1"), (65535, "u2")))


def error(path, **options):
    return (dtmp.read_video(path, **options) - CLEAN).abs().max().item()


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt", "most"),
    [
        ("é b.mp4", "h264", "yuv420p", 0.01),
        ("a.MOV", "h264", "yuvj420p", 0.007),
        ("a.mkv", "ffv1", "gray16le", 1e-5),
    ],
)
def test_containers_ranges_and_depths(tmp_path, name, codec, pix_fmt, most):
    options = {"qp": "0"} if codec == "h264" else {}
    assert error(encode(tmp_path / name, SIXTEEN, codec, pix_fmt, "gray16le", **options)) < most


@pytest.mark.parametrize(("limited", "black", "white"), [(True, 64, 940), (False, 0, 1023)])
def test_ten_bits_keep_their_range(tmp_path, limited, black, white):
    frame = av.VideoFrame(64, 2, "yuv444p10le")
    for plane, values in zip(frame.planes, (np.linspace(black, white, 64).round(), 512, 512), strict=True):
        plane.update(np.full((2, 64), values, "<u2"))
    with av.open(tmp_path / "a.mkv", "w") as file:
        stream = file.add_stream("ffv1", rate=25, width=64, height=2, pix_fmt="yuv444p10le")
        stream.codec_context.color_range = frame.color_range = 1 if limited else 2
        file.mux(stream.encode(frame) + stream.encode())
    assert dtmp.read_video(tmp_path / "a.mkv")[0, 0].tolist() == pytest.approx(np.linspace(0, 1, 64), abs=0.0015)


def test_rotation_metadata_is_applied(tmp_path):
    path = encode(
        tmp_path / "a.mov", np.rot90(EIGHT, -1, (1, 2)), "png", "gray", prepare=lambda s: s.set_display_rotation(90)
    )
    with av.open(path) as file:
        assert next(file.decode()).rotation == 90
    assert error(path) < 0.002


@pytest.mark.parametrize("name", ["a.gif", "a.TIFF"])
def test_pictures_with_many_pages(tmp_path, name):
    first, *rest = map(Image.fromarray, EIGHT)
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=40)
    assert error(tmp_path / name) < 0.003


def test_a_folder_of_mixed_depths_alpha_and_palettes(tmp_path):
    Image.fromarray(SIXTEEN[0]).save(tmp_path / "1.png")
    Image.fromarray(SIXTEEN[1]).save(tmp_path / "2.tif")
    tifffile.imwrite(tmp_path / "3.TIF", np.stack([SIXTEEN[2]] * 3, -1), photometric="rgb")
    for t, mode in ((3, "RGBA"), (4, "LA"), (5, "P")):
        Image.fromarray(EIGHT[t]).convert(mode).save(tmp_path / f"{7 + t}.png")
    errors = (dtmp.read_video(tmp_path) - CLEAN).abs().amax((1, 2))
    assert errors[:3].max() < 1e-5
    assert errors[3:].max() < 0.002


def test_arrays_and_their_ambiguities(tmp_path):
    for name, array in (
        ("plain", SIXTEEN.astype(">u2")),
        ("last", CLEAN.permute(1, 2, 0)),
        ("wide", EIGHT * 1.0),
        ("rgb", np.stack([EIGHT] * 3, -1)),
    ):
        np.save(tmp_path / name, array)
    scipy.io.savemat(tmp_path / "one.mat", {"clip": EIGHT.transpose(1, 2, 0), "fps": 25})
    scipy.io.savemat(tmp_path / "two.mat", {"clip": EIGHT.transpose(1, 2, 0), "other": np.ones((2, 2, 2))})
    assert max(error(tmp_path / name) for name in ("plain.npy", "rgb.npy", "one.mat")) < 0.002
    for name, option, value in (
        ("last.npy", "axes", "HWT"),
        ("wide.npy", "peak", 255),
        ("two.mat", "variable", "clip"),
    ):
        with pytest.raises(ValueError, match=f"--{option}"):
            dtmp.read_video(tmp_path / name)
        assert error(tmp_path / name, **{option: value}) < 0.002


@pytest.mark.parametrize("name", ["a.npy", "a.mat", "a.tif"])
def test_a_truncated_stack_is_refused(tmp_path, name):
    np.save(tmp_path / "a.npy", EIGHT)
    scipy.io.savemat(tmp_path / "a.mat", {"clip": EIGHT.transpose(1, 2, 0)})
    tifffile.imwrite(tmp_path / "a.tif", EIGHT)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:4000])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        dtmp.read_video(tmp_path / name)
