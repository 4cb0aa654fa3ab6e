"""Results as a notebook uses them."""

import io

import numpy as np
import pytest
import torch
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo

GREY = GeneratedVideo((24, 32)).clip(6)[0]
COLOUR = torch.stack([GREY, GREY.square(), 1 - GREY], 1)
CLIPS = {"grey": (GREY, 0), "colour": (COLOUR, 0), "cameras": (torch.stack([GREY, 1 - GREY]), 1)}
OP = dtmp.FrameDCT((24, 32), 0.4)


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


@pytest.mark.parametrize("kind", CLIPS)
def test_frames_and_slices(kind):
    video, axis = CLIPS[kind]
    result = dtmp.separate(OP.A(video), OP)
    for name in ("frames", "background", "foreground", "mask", "probability", "fit", "status"):
        whole = getattr(result, name)
        assert torch.equal(getattr(result[-2], name), whole.select(axis, 4))
        assert torch.equal(getattr(result[1:4][2], name), whole.select(axis, 3))
    assert len(list(result)) == 6
    with pytest.raises(TypeError, match="one frame"):
        result[0][0]


def test_the_cameras_of_a_step_are_not_taken_for_frames():
    stream, y = dtmp.OnlineSeparator(OP), OP.A(CLIPS["cameras"][0])
    assert [stream.step(y[:, t]).is_clip for t in range(4)] == [False] * 4


def test_another_dtype_and_one_line():
    result = dtmp.separate(OP.A(GREY), OP, iterations=2, tolerance=0).to(torch.float64)
    assert (result.fit.dtype, result.history[0].alpha.dtype) == (torch.float64,) * 2
    assert (result.mask.dtype, result.status.dtype) == (torch.bool, torch.int64)
    assert repr(result.to("meta")) == "Result(frames=(6, 24, 32), torch.float64, meta, 2 iterations)"


@pytest.mark.parametrize("kind", CLIPS)
def test_the_pictures_show_the_first_camera(kind, pyplot):
    video, axis = CLIPS[kind]
    result = dtmp.separate(OP.A(video), OP)
    first = (result.frames[0] if axis else result.frames).clamp(0, 1)
    first = first.movedim(1, -1) if kind == "colour" else first
    np.testing.assert_allclose(
        np.array(Image.open(io.BytesIO(result._repr_png_())))[:, :32], 255 * first[-1], atol=0.51
    )
    figure = dtmp.plot(result, video, frames=[0, 4])
    assert [axes.get_title() for axes in figure.axes[:4]] == ["Truth", "Recovered", "Background", "Mask"]
    np.testing.assert_allclose(figure.axes[5].images[0].get_array(), first[4])
    assert len(dtmp.plot(result[0]).axes) == 3


def test_the_curve_ends_at_the_result(pyplot):
    found, expected = (line.get_ydata() for line in dtmp.plot_convergence(GREY, 0.4).axes[0].lines)
    assert found[-1] == pytest.approx(dtmp.psnr(dtmp.separate(OP.A(GREY), OP).frames, GREY))
    assert expected[-1] == pytest.approx(dtmp.predict(GREY, 0.4).psnr)
