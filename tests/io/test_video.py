from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch.io.footage import cdnet
from tests.helpers import encode


@pytest.fixture(scope="module")
def pixels(scene):
    return (scene[0] * 255).round().byte().numpy()


@pytest.fixture(scope="module")
def clean(pixels):
    return torch.from_numpy(pixels) / 255


def test_a_lossless_file_is_read_exactly(tmp_path, pixels, clean):
    path = encode(tmp_path / "a.avi", pixels)
    assert torch.equal(dtmp.read_video(path), clean)
    assert torch.equal(dtmp.read_video(str(path), start=3, stop=9), clean[3:9])
    assert torch.equal(dtmp.read_video(path, color=True), clean[:, None].expand(-1, 3, -1, -1))
    assert dtmp.read_video(path, size=(32, 20)).shape == (24, 32, 20)


def test_colour_becomes_luma(tmp_path):
    Image.new("RGB", (4, 2), (255, 102, 0)).save(tmp_path / "1.png")
    assert dtmp.read_video(tmp_path, color=True)[0, :, 0, 0].tolist() == pytest.approx([1, 0.4, 0])
    assert dtmp.read_video(tmp_path)[0, 0, 0].item() == pytest.approx(0.299 + 0.4 * 0.587)


def test_a_folder_is_read_in_numeric_order_past_stray_files(tmp_path, pixels, clean):
    for t in range(12):
        Image.fromarray(pixels[t]).save(tmp_path / f"cam2 é_{t}.{('png', 'PNG', 'Bmp')[t % 3]}")
    for stray in ("Thumbs.db", "._cam2_3.png", "notes1.txt"):
        (tmp_path / stray).write_text("x", "utf-8")
    assert torch.equal(dtmp.read_video(tmp_path), clean[:12])


def test_files_past_the_stop_are_not_opened(tmp_path, pixels, clean):
    for t in range(12):
        Image.fromarray(pixels[t]).save(tmp_path / f"{t}.png")
    with mock.patch.object(Image, "open", wraps=Image.open) as opening:
        assert torch.equal(dtmp.read_video(tmp_path, start=1, stop=3), clean[1:3])
    assert {call.args[0].name for call in opening.call_args_list} == {"0.png", "1.png", "2.png"}


def test_a_cdnet_folder_and_its_regions(tmp_path, pixels, clean):
    for name in ("input", "groundtruth"):
        (tmp_path / name).mkdir()
    for t in range(3):
        Image.fromarray(pixels[t]).save(tmp_path / "input" / f"in{742 + t:06d}.png")
        Image.new("L", (80, 64), 255).save(tmp_path / "groundtruth" / f"gt{742 + t:06d}.png")
    region = Image.new("1", (80, 64))
    region.paste(1, (0, 0, 30, 64))
    region.save(tmp_path / "ROI.bmp")
    (tmp_path / "temporalROI.txt").write_text("743 743", "utf-8")
    labels = cdnet.labels_of(tmp_path)
    assert torch.equal(dtmp.read_video(tmp_path), clean[:3])
    assert (labels.get(742), labels.get(744)) == (None, None)
    assert labels.get(743)[0].tolist() == [255] * 30 + [85] * 50
    region.crop((0, 0, 100, 60)).save(tmp_path / "ROI.bmp")
    with pytest.warns(UserWarning, match="ROI.bmp is 100x60"):
        assert torch.equal(cdnet.labels_of(tmp_path).get(743)[:60], labels.get(743)[:60])


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "mpeg4"), ("a.mp4", "h264"), ("a.mkv", "ffv1")])
@pytest.mark.parametrize("kept", [0.02, 0.5, 0.8])
def test_a_truncated_video_is_refused(tmp_path, pixels, name, codec, kept):
    path = encode(tmp_path / name, np.tile(pixels, (3, 1, 1)), codec, "yuv420p")
    assert len(dtmp.read_video(path)) == 72
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        dtmp.read_video(path)


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp"])
def test_a_truncated_picture_is_refused(tmp_path, pixels, suffix):
    path = tmp_path / f"1.{suffix}"
    Image.fromarray(pixels[0]).save(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=f"1.{suffix} is truncated"):
        dtmp.read_video(tmp_path)


def test_missing_empty_and_uneven_sources_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\.avi does not exist"):
        dtmp.read_video(tmp_path / "none.avi")
    with pytest.raises(ValueError, match="no numbered frames"):
        dtmp.read_video(tmp_path)
    (tmp_path / "empty.avi").touch()
    with pytest.raises(ValueError, match=r"empty\.avi is empty"):
        dtmp.read_video(tmp_path / "empty.avi")
    for t in (4, 5):
        Image.new("L", (t, 3)).save(tmp_path / f"{t}.png")
    with pytest.raises(ValueError, match=r"frame 5 .* \(3, 5\), but the first is \(3, 4\)"):
        dtmp.read_video(tmp_path)
