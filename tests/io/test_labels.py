"""Labels as paint programs save them."""

import numpy as np
import pytest
import scipy.ndimage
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


def read(path, *options):
    return labels.Reader([path], *options)(path)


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
    "from imsave.png": layer([253, 231, 37, 255], [68, 1, 84, 255]),
    "from imsave.jpg": layer([253, 231, 37], [68, 1, 84]),
    "red on brown.png": layer([250, 50, 83], [120, 70, 30]),
    "numbers far apart.png": Image.fromarray(np.uint8([0, 1, 30])[NUMBERS]),
    "a number like a shadow's.png": Image.fromarray(np.uint8([0, 3, 50])[NUMBERS]),
    "numbers in 16 bits.png": Image.fromarray(np.uint16([0, 1, 1001])[NUMBERS]),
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
    found = read(tmp_path / name).numpy()
    assert set(np.unique(found)) == {0, 255}
    assert ((found == 255) != OBJECTS).sum() <= (40 if name.startswith("soft") or name.endswith("jpg") else 0)


@pytest.mark.parametrize(("name", "wrong"), [("gt.png", 0), ("gt.jpg", 30)])
def test_the_levels_of_cdnet_are_kept(name, wrong, tmp_path):
    Image.fromarray(CDNET).convert("RGB").save(tmp_path / name)
    assert (read(tmp_path / name) != torch.from_numpy(CDNET)).sum() <= wrong


@given(st.tuples(*[st.integers(0, 255)] * 3).filter(lambda colour: max(colour) > 100))
def test_any_ink_is_an_object_but_the_greys_of_cdnet(tmp_path_factory, colour):
    path = tmp_path_factory.getbasetemp() / "ink.png"
    layer(colour, [0, 0, 0]).save(path)
    unknown = abs(max(colour) - 170) <= 6 and max(colour) - min(colour) <= 40
    assert (read(path).numpy() == OBJECTS * (170 if unknown else 255)).all()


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


def test_a_label_of_the_wrong_size_is_named():
    with pytest.raises(ValueError, match="gt5 is 64x48, but the frames are 48x64"):
        labels.fitted(torch.from_numpy(CDNET), "gt5", (64, 48), resize=False)


RIM = scipy.ndimage.binary_dilation(OBJECTS, iterations=2) & ~OBJECTS


@pytest.mark.parametrize(
    "picture", [np.where(RIM, 255, NUMBERS), np.where(RIM[..., None], [224, 224, 192], COLOURS[NUMBERS])]
)
def test_a_void_rim_does_not_count(tmp_path, picture):
    Image.fromarray(picture.astype(np.uint8)).save(path := tmp_path / "gt1.png")
    assert (read(path).numpy() == 255 * OBJECTS + 170 * RIM).all()
    assert (read(path, None, "none").numpy() == 255 * (OBJECTS | RIM)).all()


@pytest.mark.parametrize(
    ("picture", "option", "given", "wanted"),
    [
        (255 * ~OBJECTS, "--label-background 255", (255, None), 255 * OBJECTS),
        (np.uint8([0, 1, 255])[NUMBERS], "--label-ignore 255", (None, 255), np.uint8([0, 255, 170])[NUMBERS]),
        (np.where(RIM, 9, NUMBERS), "--label-ignore 9", (None, "9"), 255 * OBJECTS + 170 * RIM),
    ],
    ids=["black on white", "a void area", "an odd rim"],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, picture, option, given, wanted):
    Image.fromarray(picture.astype(np.uint8)).save(path := tmp_path / "gt1.png")
    with pytest.raises(ValueError, match=option):
        read(path)
    assert (read(path, *given).numpy() == wanted).all()


@given(st.integers(1, 5000))
def test_of_many_labels_forty_are_taken_from_end_to_end(count):
    places = labels.evenly(count)
    assert (len(set(places)), places[0], places[-1]) == (min(count, 40), 0, count - 1)
