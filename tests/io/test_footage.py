"""Footage as people have it reads like a clean copy."""

import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image, ImageOps

import dtmp_torch as dtmp
from tests.helpers import encode
from tests.io.helpers import CLEAN, EIGHT, SIXTEEN, error

av = pytest.importorskip("av")
h5py = pytest.importorskip("h5py")
imagecodecs = pytest.importorskip("imagecodecs")
tifffile = pytest.importorskip("tifffile")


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


@pytest.mark.parametrize("name", ["a.gif", "a.TIFF", "a.webp", "a.png"])
def test_pictures_with_many_pages(tmp_path, name):
    first, *rest = map(Image.fromarray, EIGHT)
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=40, lossless=True)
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


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "MPO", "WEBP", "TIFF"])
def test_exif_orientations(tmp_path, kind):
    exif, picture = Image.Exif(), Image.fromarray(EIGHT[0]).convert("RGB")
    path = tmp_path / f"1.{'jpg' if kind == 'MPO' else kind}"
    preview = {"save_all": True, "append_images": [picture.resize((8, 8))]} if kind == "MPO" else {}
    for orientation in range(1, 9):
        exif[274] = picture.getexif()[274] = orientation
        picture.save(path, kind, exif=exif, lossless=True, **preview, **({} if kind == "TIFF" else {"quality": 100}))
        expected = np.array(ImageOps.exif_transpose(picture))[None, ..., 0] / 255
        np.testing.assert_allclose(dtmp.read_video(tmp_path), expected, atol=0.01)


def test_netpbm_and_deep_colour(tmp_path):
    def netpbm(name, magic, values, peak):
        data = (values * peak).round().numpy().astype(">u2" if peak > 255 else "u1").tobytes()
        (tmp_path / name).write_bytes(f"{magic}\n# a comment\n42 30\n{peak}\n".encode() + data)

    rgb = CLEAN[..., None].expand(-1, -1, -1, 3)
    netpbm("0.pgm", "P5", CLEAN[0], 255)
    netpbm("1.ppm", "P6", rgb[1], 255)
    netpbm("2.pgm", "P5", CLEAN[2], 4095)
    netpbm("3.ppm", "P6", rgb[3], 4095)
    netpbm("4.pgm", "P5", CLEAN[4], 65535)
    (tmp_path / "5.png").write_bytes(imagecodecs.png_encode(np.stack([SIXTEEN[5]] * 3, -1)))
    errors = (dtmp.read_video(tmp_path) - CLEAN).abs().amax((1, 2))
    assert (errors < torch.tensor([2e-3, 2e-3, 2e-4, 2e-4, 1e-5, 1e-5])).all(), errors


@pytest.mark.parametrize("mode", ["L", "RGB", "P", "I;16"])
def test_a_png_that_claims_a_row_too_many_is_refused(tmp_path, mode):
    Image.fromarray(EIGHT[0]).convert(mode).save(tmp_path / "1.png")
    data = bytearray((tmp_path / "1.png").read_bytes())
    data[20:24] = struct.pack(">I", 31)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "1.png").write_bytes(data)
    with pytest.raises(ValueError, match=r"1\.png is truncated"):
        dtmp.read_video(tmp_path)


def matlab_73(path, array, kind):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("clip", data=array.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_(kind)
        file["#refs#/a"] = np.ones((2, 2, 2))
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def test_npz_hdf5_and_matlab_73(tmp_path, monkeypatch):
    monkeypatch.setattr("dtmp_torch.io.footage.clips._BLOCK_BYTES", 6000)
    np.savez_compressed(tmp_path / "a.npz", video=EIGHT, times=np.arange(6))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/frames"], file["entry/exposure"] = SIXTEEN.astype(">u2"), 0.01
    with h5py.File(tmp_path / "b.hdf5", "w") as file:
        file["dark"], file["run/stack"] = EIGHT * 0, np.stack([EIGHT * 0, EIGHT], 1)
    matlab_73(tmp_path / "a.mat", EIGHT.transpose(1, 2, 0), "uint8")
    matlab_73(tmp_path / "b.mat", CLEAN.permute(1, 2, 0)[:, :, None].expand(-1, -1, 3, -1).numpy(), "single")
    assert max(error(tmp_path / name) for name in ("a.npz", "a.h5", "a.mat", "b.mat")) < 0.002
    assert error(tmp_path / "b.hdf5", variable="/run/stack", channel=1) < 0.002
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:9000])
    dtmp.save_measurements(tmp_path / "y.npz", torch.ones(2, 2), dtmp.FrameDCT((4, 5)))
    for name, message in (("b.hdf5", "--variable"), ("a.h5", "is truncated"), ("y.npz", "dtmp separate")):
        with pytest.raises(ValueError, match=message):
            dtmp.read_video(tmp_path / name)


def test_logical_arrays_are_black_and_white(tmp_path):
    stored = (EIGHT > 100).transpose(1, 2, 0)
    scipy.io.savemat(tmp_path / "a.mat", {"v": stored})
    for path in (tmp_path / "a.mat", matlab_73(tmp_path / "b.mat", stored.astype("u1"), "logical")):
        np.testing.assert_array_equal(dtmp.read_video(path, axes="HWT"), EIGHT > 100)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("stored", "advice", "options"),
    [
        ((CLEAN * 4095).round().numpy().astype("u2"), "--peak, such as 4095", {"peak": 4095}),
        ((CLEAN * 1023).round().numpy().astype("i2"), "--peak, such as 1023", {"peak": 1023}),
        (2 * CLEAN.numpy() - 1, "--black", {"black": -1}),
    ],
)
def test_doubtful_levels_are_said_and_can_be_given(tmp_path, stored, advice, options):
    np.save(tmp_path / "a.npy", stored)
    with pytest.warns(UserWarning, match=advice):
        dtmp.read_video(tmp_path / "a.npy")
    assert error(tmp_path / "a.npy", **options) < 0.001


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_hdf5_that_this_process_has_open(tmp_path, mode):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frames"] = EIGHT
    with h5py.File(tmp_path / "a.h5", mode):
        assert error(tmp_path / "a.h5") < 0.002


@pytest.mark.parametrize("last", ["file.flush()", "file.swmr_mode = True"])
def test_hdf5_that_another_process_is_writing(tmp_path, last):
    np.save(tmp_path / "a.npy", EIGHT)
    libver = "'latest'" if "swmr" in last else None
    program = f"import h5py, numpy; file = h5py.File('a.h5', 'w', libver={libver}); file['x'] = numpy.load('a.npy')"
    line = [sys.executable, "-uc", f"{program}; {last}; print(); input()"]
    with subprocess.Popen(line, cwd=tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert error(tmp_path / "a.h5") < 0.002
        writer.communicate(b"\n")


@pytest.mark.parametrize("variable", [None, "entry/soft", "/entry/hard", "entry/outer", "loop/entry/data/data"])
def test_hdf5_by_a_link(tmp_path, variable):
    with h5py.File(tmp_path / "other.h5", "w") as other, h5py.File(tmp_path / "a.h5", "w") as file:
        other["data"] = file["entry/data/data"] = EIGHT
        file["entry/soft"], file["entry/hard"] = h5py.SoftLink("/entry/data/data"), file["entry/data/data"]
        file["loop"], file["broken"] = file["/"], h5py.SoftLink("/nothing")
        if variable:
            file["entry/outer"] = h5py.ExternalLink("other.h5", "data")
    assert error(tmp_path / "a.h5", variable=variable) < 0.002
