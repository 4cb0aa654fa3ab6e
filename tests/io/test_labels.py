"""Labels as paint programs save them."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from PIL import Image, ImageFilter

from dtmp_torch.io.footage import labels

NUMBERS = np.zeros((48, 64), np.uint8)
NUMBERS[8:30, 6:22], NUMBERS[20:42, 36:58] = 1, 2
OBJECTS = NUMBERS > 0
WHITE = Image.fromarray(255 * OBJECTS.astype(np.uint8))
COLOURS = np.array([[0, 0, 0], [0, 0, 128], [250, 200, 0]], np.uint8)
CDNET = np.where(OBJECTS, 255, 0).astype(np.uint8)
CDNET[:8], CDNET[32:40, :24], CDNET[40:, :24] = 85, 50, 170


def with_palette():
    image = Image.frombytes("P", (64, 48), NUMBERS.tobytes())
    image.putpalette(COLOURS.tobytes())
    return image


def layer(ink, paper):
    return Image.fromarray(np.where(OBJECTS[..., None], ink, paper).astype(np.uint8))


SAVED = {
    "grey.png": WHITE,
    "one bit.png": WHITE.convert("1"),
    "rgb.bmp": WHITE.convert("RGB"),
    "opaque.png": WHITE.convert("RGBA"),
    "white ink on a clear layer.png": layer([255, 255, 255, 255], [255, 255, 255, 0]),
    "black ink on a clear layer.png": layer([0, 0, 0, 255], [0, 0, 0, 0]),
    "translucent red.png": layer([255, 0, 0, 100], [0, 0, 0, 0]),
    "palette.png": with_palette(),
    "palette.gif": with_palette(),
    "0 and 1.png": Image.fromarray(OBJECTS.astype(np.uint8)),
    "a number each.tif": Image.fromarray(NUMBERS),
    "16 bits.png": Image.fromarray(65535 * OBJECTS.astype(np.uint16)),
    "soft.png": WHITE.filter(ImageFilter.GaussianBlur(1.2)),
    "lossy.jpg": WHITE,
    "a colour each.png": Image.fromarray(COLOURS[NUMBERS]),
    "a colour each.jpg": Image.fromarray(COLOURS[NUMBERS]),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_painted_label(name, tmp_path):
    SAVED[name].save(tmp_path / name)
    found = labels.read(tmp_path / name, (48, 64)).numpy()
    assert set(np.unique(found)) == {0, 255}
    assert ((found == 255) != OBJECTS).sum() <= (40 if name.startswith("soft") or name.endswith("jpg") else 0)


@pytest.mark.parametrize(("name", "wrong"), [("gt.png", 0), ("gt.jpg", 30)])
def test_the_levels_of_cdnet_are_kept(name, wrong, tmp_path):
    Image.fromarray(CDNET).convert("RGB").save(tmp_path / name)
    assert (labels.read(tmp_path / name, (48, 64)) != torch.from_numpy(CDNET)).sum() <= wrong


@given(st.tuples(*[st.integers(0, 255)] * 3).filter(lambda colour: max(colour) > 100))
def test_any_ink_is_an_object_but_the_greys_of_cdnet(tmp_path_factory, colour):
    path = tmp_path_factory.getbasetemp() / "ink.png"
    layer(colour, [0, 0, 0]).save(path)
    unknown = abs(max(colour) - 170) <= 6 and max(colour) - min(colour) <= 40
    assert (labels.read(path, (48, 64)).numpy() == OBJECTS * (170 if unknown else 255)).all()


def test_labels_are_found_by_their_numbers(tmp_path):
    for name in ("gt000123.png", "cam2_000007 (1).jpg", ".hidden5.png", "notes1.txt"):
        (tmp_path / name).write_bytes(b"x")
    assert {number: path.name for number, path in labels.find(tmp_path).items()} == {
        7: "cam2_000007 (1).jpg",
        123: "gt000123.png",
    }
    (tmp_path / "gt123.bmp").write_bytes(b"x")
    with pytest.raises(ValueError, match=r"gt000123\.png and .*gt123\.bmp are labels of the same frame"):
        labels.find(tmp_path)


def test_a_label_of_the_wrong_size_is_named(tmp_path):
    WHITE.save(tmp_path / "gt5.png")
    with pytest.raises(ValueError, match=r"gt5\.png is 64x48, but the frames are 48x64"):
        labels.read(tmp_path / "gt5.png", (64, 48))
