"""Video files: what a player would show, and every frame or an error."""

import contextlib
import re
from fractions import Fraction

import numpy as np
import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.io.footage.video import Footage
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import encode
from tests.io.helpers import EIGHT, error

av = pytest.importorskip("av")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LONG = np.tile(EIGHT, (6, 1, 1))


@pytest.mark.skipif(not hasattr(av.VideoStream, "set_display_rotation"), reason="this PyAV cannot write such a file")
@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("flip", ["", "hflip", "vflip"])
def test_turns_and_mirrors_are_applied(tmp_path, turns, flip):
    def prepare(stream):
        stream.set_display_rotation(90 * turns, **{flip: True} if flip else {})

    stored = np.rot90(np.flip(EIGHT, {"": (), "hflip": 2, "vflip": 1}[flip]), -turns, (1, 2))
    assert error(encode(tmp_path / "a.mov", stored, "png", prepare=prepare)) < 0.002


def with_sound(path, codec, seconds=1.44, video=True, cover=False, **options):
    with av.open(path, "w", options=options) as file:
        if cover:
            art = file.add_stream("png", width=8, height=8, pix_fmt="gray")
            art.disposition = av.stream.Disposition.attached_pic
        stream = file.add_stream(codec, rate=25, width=42, height=30, pix_fmt="yuv420p") if video else None
        audio = file.add_stream("aac", rate=8000, layout="mono")
        if cover:
            file.mux(art.encode(av.VideoFrame.from_ndarray(np.zeros((8, 8), "u1"), "gray")) + art.encode())
        for t in range(round(25 * seconds)):
            if video and t < len(LONG):
                file.mux(stream.encode(av.VideoFrame.from_ndarray(LONG[t], "gray")))
            samples = av.AudioFrame.from_ndarray(np.zeros((1, 320), "f4"), "fltp", "mono")
            samples.sample_rate, samples.pts = 8000, 320 * t
            file.mux(audio.encode(samples))
        file.mux((stream.encode() if video else []) + audio.encode())
    return path


def test_cover_art_is_not_the_video(tmp_path):
    assert dtmp.read_video(with_sound(tmp_path / "a.mp4", "mpeg4", cover=True)).shape == LONG.shape
    with pytest.raises(ValueError, match="only cover art"):
        dtmp.read_video(with_sound(tmp_path / "b.mp4", None, video=False, cover=True))


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.mkv", "ffv1", {}),
        ("a.mkv", "ffv1", {"live": "1"}),
        ("a.mp4", "mpeg4", {"movflags": "faststart"}),
        ("a.mp4", "mpeg4", {"movflags": "frag_keyframe+empty_moov"}),
        ("a.avi", "mpeg4", {}),
        ("a.flv", "flv", {}),
        ("a.wmv", "wmv2", {}),
    ],
)
def test_longer_sound_is_no_fault_and_a_cut_is(tmp_path, name, codec, options):
    assert len(dtmp.read_video(with_sound(tmp_path / name, codec, seconds=3, **options))) == len(LONG)
    path = with_sound(tmp_path / name, codec, **options)
    whole = path.read_bytes()
    for percent in range(55, 90, 8):  # a later cut may take only an index
        path.write_bytes(whole[: len(whole) * percent // 100])
        with pytest.raises(ValueError, match=f"{name} is truncated"):
            dtmp.read_video(path)


@pytest.mark.parametrize(("name", "codec"), [("a.y4m", "rawvideo"), ("a.gif", "gif")])
def test_cuts_in_formats_without_a_length(tmp_path, name, codec):
    path = encode(tmp_path / name, LONG, codec)
    assert len(dtmp.read_video(path)) == len(LONG)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        dtmp.read_video(path)
    assert len(dtmp.read_video(path, stop=5)) == 5


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
@pytest.mark.parametrize(
    "times", [range(-20, 16), range(500, 536), [*range(35), 400]], ids=["trimmed", "late", "pause"]
)
def test_odd_clocks_are_not_taken_for_cuts(tmp_path, name, times):
    with av.open(tmp_path / name, "w") as file:
        stream = file.add_stream("mpeg4", rate=25, width=42, height=30)
        for time, pixels in zip(times, LONG, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "gray")
            frame.pts, frame.time_base = time, Fraction(1, 25)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    assert len(dtmp.read_video(tmp_path / name)) == (16 if times[0] < 0 and name == "a.mp4" else 36)


@pytest.mark.parametrize("codec", ["h264", "mpeg2video"])
def test_transport_streams_may_be_joined_and_a_tear_is_warned_of(tmp_path, codec):
    path = encode(tmp_path / "a.ts", LONG.repeat(4, 1).repeat(4, 2), codec, "yuv420p", g="1")
    once, data = dtmp.read_video(path), path.read_bytes()
    path.write_bytes(3 * data)
    assert torch.equal(dtmp.read_video(path), once.repeat(3, 1, 1))
    path.write_bytes(data[: 188 * 60] + data[188 * 105 :])
    with pytest.warns(UserWarning, match=r"damaged|lacks about"):
        assert torch.equal(dtmp.read_video(path)[-3:], once[-3:])


def damaged(path, codec, packet, size):
    """A video of 60 frames, each like no other, as it is read before `size` bytes from a packet's start are zeroed."""
    frames = (255 * GeneratedVideo((48, 64)).clip(60)[0]).byte().numpy()
    pix_fmt = "gray" if codec == "png" else "yuv420p"
    whole = dtmp.read_video(encode(path, frames, codec, pix_fmt, g="10", **{"x265-params": "log-level=0"}))
    with av.open(path) as file:
        at = [each.pos for each in file.demux(video=0) if each.size][packet]
    data = bytearray(path.read_bytes())
    data[at : at + size] = bytes(size)
    path.write_bytes(data)
    return whole


@pytest.mark.parametrize("packet", [20, 25], ids=["key frame", "between"])
@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.mp4", "h264"), ("a.mp4", "hevc"), ("a.mp4", "mpeg4"), ("a.mov", "png"), ("a.mkv", "h264"), ("a.mkv", "ffv1")],
)
def test_damage_in_the_middle_is_named_and_the_later_frames_keep_their_numbers(tmp_path, name, codec, packet):
    whole = damaged(tmp_path / name, codec, packet, 100)
    with pytest.warns(UserWarning, match=rf"{name} is damaged") as told:
        found = dtmp.read_video(tmp_path / name)
    assert found.shape == whole.shape
    wrong = [t for t in range(60) if not torch.equal(found[t], whole[t])]
    named = [int(t) for warning in told for t in re.findall(r"frames? (\d+)", str(warning.message))]
    assert set(named) <= set(wrong) <= set(range(16, 40))


def test_an_avi_says_how_many_frames_it_has_lost(tmp_path):
    whole = damaged(tmp_path / "a.avi", "mpeg4", 25, 600)
    with pytest.warns(UserWarning, match="a.avi") as told:
        found = dtmp.read_video(tmp_path / "a.avi")
    assert f"lacks {60 - len(found)} frames near frame 25" in str(told[-1].message)
    assert torch.equal(found[-10:], whole[-10:])


def test_a_last_packet_that_is_broken_is_a_cut(tmp_path):
    damaged(tmp_path / "a.mov", "png", 59, 100)
    with pytest.raises(ValueError, match="truncated or damaged at frame 59; stop=59"):
        dtmp.read_video(tmp_path / "a.mov")


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        ("color_trc", 16, r"HDR \(PQ\)"),
        ("color_trc", 18, "HLG"),
        ("sample_aspect_ratio", Fraction(4, 3), "--size 56x30"),
    ],
)
def test_what_a_player_would_change_is_said(tmp_path, setting, value, message):
    def prepare(stream):
        setattr(stream.codec_context, setting, value)

    with pytest.warns(UserWarning, match=message):
        assert error(encode(tmp_path / "a.mp4", EIGHT, "h264", "yuv420p", prepare=prepare, qp="0")) < 0.01


@pytest.mark.parametrize(
    ("name", "codec", "rate", "stamps"),
    [
        ("a.avi", "mjpeg", 25, [*range(15), *range(90, 105)]),
        ("a.avi", "mpeg4", 25, range(30)),
        ("a.h264", "libx264", 10, range(30)),
        ("a.ts", "libx264", 10, [*range(15), *range(40, 55)]),
        ("a.mkv", "libx264", 10, [*range(15), *range(40, 55)]),
    ],
)
def test_frames_have_their_containers_times(tmp_path, name, codec, rate, stamps):
    with av.open(tmp_path / name, "w") as file:
        stream = file.add_stream(
            codec, rate, width=42, height=30, pix_fmt="yuvj420p" if codec == "mjpeg" else "yuv420p"
        )
        for stamp, pixels in zip(stamps, LONG, strict=False):
            frame = av.VideoFrame.from_ndarray(pixels, "gray")
            frame.pts, frame.time_base = stamp, Fraction(1, rate)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    footage = Footage(tmp_path / name)
    with pytest.warns(UserWarning, match="lacks 75 frames") if codec == "mjpeg" else contextlib.nullcontext():
        assert [footage.time for _ in footage] == pytest.approx([stamp / rate for stamp in stamps])


@pytest.mark.parametrize(("stated", "wanted"), [("LIMITED", [0, 0.5, 1]), ("FULL", [16 / 255, 126 / 255, 235 / 255])])
def test_grey_of_limited_range_is_widened(tmp_path, stated, wanted):
    header = f"YUV4MPEG2 W3 H1 F25:1 Ip A1:1 Cmono XCOLORRANGE={stated}\nFRAME\n"
    (tmp_path / "a.y4m").write_bytes(header.encode() + bytes([16, 126, 235]))
    assert dtmp.read_video(tmp_path / "a.y4m")[0, 0].tolist() == pytest.approx(wanted, abs=0.003)
