"""TIFF in the layouts that cameras, ImageJ and microscopes write."""

from unittest import mock

import numpy as np
import pytest
from PIL import Image

import dtmp_torch as dtmp
from tests.io.helpers import CLEAN, EIGHT, SIXTEEN, error

tifffile = pytest.importorskip("tifffile")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIME, TWELVE = {"axes": "TYX"}, (CLEAN * 4095).round().numpy().astype("u2")
RGB = np.stack([SIXTEEN] * 3, -1)
LAYOUTS = {
    "one directory": (EIGHT, {"imagej": True, "truncate": True, "metadata": TIME, "byteorder": ">"}),
    "one shaped directory": (SIXTEEN, {"truncate": True}),
    "time called channels": (EIGHT, {"imagej": True}),
    "time called slices": (EIGHT, {"imagej": True, "metadata": {"axes": "ZYX"}}),
    "white is zero, 16": (65535 - SIXTEEN, {"photometric": "miniswhite"}),
    "white is zero, 8": (255 - EIGHT, {"photometric": "miniswhite", "compression": "packbits"}),
    "float64": (CLEAN.double().numpy(), {}),
    "float16": (CLEAN.half().numpy(), {"bigtiff": True}),
    "lzw": (RGB, {"compression": "lzw", "predictor": True}),
    "tiles": (SIXTEEN, {"tile": (16, 16), "compression": "zstd", "byteorder": ">"}),
    "planar": (RGB.transpose(0, 3, 1, 2), {"photometric": "rgb", "planarconfig": "separate"}),
    "significant bits": (TWELVE, {"ome": True, "metadata": TIME | {"SignificantBits": 12}}),
    "bits at the top": (TWELVE * 16, {"ome": True, "metadata": TIME | {"SignificantBits": 12}}),
    "largest value": (TWELVE, {"extratags": [(281, "H", 1, 4095, False)]}),
    "palette": (255 - EIGHT, {"colormap": np.tile(np.arange(255, -1, -1, "i4") * 257, (3, 1)).astype("u2")}),
    "turned": (np.rot90(EIGHT, 1, (1, 2)), {"extratags": [(274, "H", 1, 6, False)]}),
    "cmyk": (np.stack([0 * EIGHT] * 3 + [255 - EIGHT], -1), {"photometric": "separated"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    tifffile.imwrite(tmp_path / "a.tif", LAYOUTS[layout][0], **LAYOUTS[layout][1])
    assert error(tmp_path / "a.tif") < 0.002
    assert (dtmp.read_video(tmp_path / "a.tif", start=2, stop=5) - CLEAN[2:5]).abs().max() < 0.002


@pytest.mark.parametrize("layout", ["one directory", "one shaped directory", "lzw", "tiles", "significant bits"])
@pytest.mark.parametrize("kept", [0.3, 0.8])
def test_a_cut_stack_is_refused(tmp_path, layout, kept):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, LAYOUTS[layout][0], **LAYOUTS[layout][1])
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"a\.tif is truncated"):
        dtmp.read_video(path)


@pytest.mark.parametrize(("kind", "axes"), [("imagej", "TZCYX"), ("ome", "CZTYX")])
def test_channels_and_planes_are_picked(tmp_path, kind, axes):
    stack, path = np.zeros((6, 3, 2, 30, 42), "u1"), tmp_path / "a.tif"
    stack[:, 2, 1] = EIGHT
    stack = stack.transpose(["TZCYX".index(axis) for axis in axes])
    tifffile.imwrite(path, stack, metadata={"axes": axes}, photometric="minisblack", **{kind: True})
    for options, message in (({"plane": 2}, "2 channels.*--channel"), ({"channel": 1}, "3 planes.*--plane")):
        with pytest.raises(ValueError, match=message):
            dtmp.read_video(path, **options)
    assert error(path, channel=1, plane=2) < 0.002


def test_appended_pages_thumbnails_and_series(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for part in (EIGHT[0, ::4, ::4], EIGHT[0], EIGHT[1:]):
            file.write(part)
    with tifffile.TiffWriter(tmp_path / "b.ome.tif") as file:
        for part in (0 * EIGHT, EIGHT):
            file.write(part, metadata=TIME)
    with pytest.raises(ValueError, match="--variable"):
        dtmp.read_video(tmp_path / "b.ome.tif")
    assert max(error(tmp_path / "a.tif"), error(tmp_path / "b.ome.tif", variable="1")) < 0.002


def test_a_folder_of_stacks(tmp_path):
    for name, part in (("run_9", EIGHT[0]), ("run_10", EIGHT[1:4]), ("run_11", EIGHT[4:])):
        tifffile.imwrite(tmp_path / f"{name}.tif", part, photometric="minisblack")
    assert error(tmp_path) < 0.002
    assert (dtmp.read_video(tmp_path, start=2, stop=5) - CLEAN[2:5]).abs().max() < 0.002


def test_frames_that_were_stored_as_colours_or_with_time_last(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", EIGHT[:3], photometric="rgb", planarconfig="separate")
    tifffile.imwrite(tmp_path / "b.tif", EIGHT.transpose(1, 2, 0))
    with pytest.warns(UserWarning, match="--axes THW"):
        dtmp.read_video(tmp_path / "a.tif")
    assert (dtmp.read_video(tmp_path / "a.tif", axes="THW") - CLEAN[:3]).abs().max() < 0.002
    assert error(tmp_path / "b.tif", axes="HWT") < 0.002


def test_the_reads_grow_as_the_pages_do(tmp_path):
    reads = []
    for count in (20, 200):
        first, *rest = [Image.fromarray(EIGHT[0, :4, :4])] * count
        first.save(tmp_path / "a.tif", save_all=True, append_images=rest)
        with mock.patch.object(
            tifffile.FileHandle, "read", autospec=True, side_effect=tifffile.FileHandle.read
        ) as read:
            assert len(dtmp.read_video(tmp_path / "a.tif")) == count
        reads.append(read.call_count)
    assert reads[0] < reads[1] < 11 * reads[0]


def test_a_file_with_one_directory_that_lacks_its_last_pixels_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", SIXTEEN, truncate=True)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:-10])
    with pytest.raises(ValueError, match="its pixels end early"):
        dtmp.read_video(tmp_path / "a.tif")
