"""Regions of interest, and objects as boxes."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from PIL import Image

import dtmp_torch as dtmp
from tests.helpers import rand

measure = pytest.importorskip("skimage.measure")


def result_of(probability):
    return dtmp.Result(probability, probability, probability, probability > 0.7, [], probability)


@given(
    shape=st.tuples(st.integers(1, 2), st.integers(1, 3), st.integers(1, 20), st.integers(1, 20)),
    least=st.integers(0, 6),
)
def test_objects_are_the_regions_that_scikit_image_finds(shape, least):
    probability = rand(*shape)
    wanted = [
        (t, (r.bbox[1], r.bbox[0], r.bbox[3], r.bbox[2]), r.area, pytest.approx(r.intensity_mean), camera)
        for camera, clip in enumerate(probability.numpy())
        for t, frame in enumerate(clip)
        for r in measure.regionprops(measure.label(frame > 0.7), frame)
        if r.area >= least
    ]
    assert result_of(probability).objects(least) == wanted
    assert result_of(probability[0, 0]).objects(least) == [o for o in wanted if o[0] == o[4] == 0]


def test_a_region_as_a_box_a_picture_or_a_file(measured, tmp_path):
    _, op, y = measured
    inside, whole = torch.zeros(64, 80, dtype=torch.bool), dtmp.separate(y[:12], op)
    inside[8:40, 16:72] = True
    Image.fromarray(inside.numpy()).save(tmp_path / "roi.bmp")
    Image.fromarray(inside.numpy()).convert("RGB").save(tmp_path / "roi.jpg")
    assert whole.mask[:, inside].any()
    assert whole.mask[:, ~inside].any()
    for roi in (
        (16, 8, 72, 40),
        inside,
        255 * inside.numpy().astype(np.uint8),
        tmp_path / "roi.bmp",
        str(tmp_path / "roi.jpg"),
    ):
        result = dtmp.separate(y[:12], op, roi=roi)
        assert torch.equal(result.mask, whole.mask & inside)
        assert torch.equal(result.foreground, whole.foreground * inside)
        assert torch.equal(result.frames, whole.frames)
    stream, plain = dtmp.OnlineSeparator(op, roi=(16, 8, 72, 40)), dtmp.OnlineSeparator(op)
    assert torch.equal(stream.warm_up(y[:12]).mask, plain.warm_up(y[:12]).mask & inside)
    assert torch.equal(stream.step(y[12]).probability, plain.step(y[12]).probability * inside)


@pytest.mark.parametrize(
    ("roi", "message"),
    [
        ((0, 0, 81, 9), "within 80x64"),
        ((9, 0, 9, 9), "something in it"),
        (torch.ones(80, 64), r"\(64, 80\)"),
        (torch.zeros(64, 80), "black"),
        ((1, 2), "a box"),
    ],
)
def test_a_bad_region_is_refused(measured, roi, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dtmp.OnlineSeparator(measured[1], roi=roi)
