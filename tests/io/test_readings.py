"""Readings as instruments save them give the true measurements, or a message with the true cause."""

import re
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.signal
import torch
from hypothesis import given, settings, strategies as st
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch.io.readings import detector, displays
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand

GAIN, OFFSET, FRAMES = 0.03, 0.2, 12
VIDEO = torch.nn.functional.avg_pool2d(GeneratedVideo((48, 64)).clip(FRAMES)[0], 4)
OP = dtmp.FrameHadamard((12, 16), 0.25)
Y = OP.A(VIDEO)


def film(scheme, video=VIDEO, op=OP):
    display = displays.Display(op, scheme, len(video))
    light = [(torch.cat(list(display.patterns(t))) * frame.double()).sum((1, 2)) for t, frame in enumerate(video)]
    return display, (torch.stack(light) * GAIN + OFFSET).numpy().round(7)


PAIRS, TABLE = film("pairs")
COLUMN = [str(value) for value in TABLE.ravel()]
ROWS = [",".join(map(str, row)) for row in TABLE]


def read(folder, content, display=PAIRS, name="r.csv", gain=GAIN, **keywords):
    """The readings, and what was said of them."""
    (folder / "patterns.json").write_text(display.manifest(), "utf-8")
    if isinstance(content, list):
        (folder / name).write_text("\n".join(content) + "\n", "utf-8")
    elif name.endswith(".npy"):
        np.save(folder / name, content)
    else:
        scipy.io.savemat(folder / name, content) if name.endswith(".mat") else np.savez(folder / name, **content)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        found = dtmp.read_readings(folder / name, folder, gain=gain, **keywords)
    return found, " ".join(str(warning.message) for warning in told)


def check(found, lost=0, y=Y):
    present = torch.ones_like(y, dtype=torch.bool) if found.lost is None else ~found.lost
    assert int((~present).sum()) <= lost
    torch.testing.assert_close(found.y[present], y[present], atol=2e-4, rtol=0)


def at(place, cell, cells=COLUMN):
    return [*cells[:place], cell, *cells[place + 1 :]]


def timed(form):
    return [form.format(i=i, t=i * 1e-4, s=i // 100, ms=i % 100, value=value) for i, value in enumerate(COLUMN)]


LABVIEW = [
    *(
        "LabVIEW Measurement\t",
        "Writer_Version\t2",
        "Separator\tTab",
        "Date\t2024/05/01",
        "***End_of_Header***\t",
        "\t",
    ),
    *(
        "Channels\t1\t",
        "Samples\t1152\t1152",
        "X0\t0.0000E+0\t",
        "***End_of_Header***\t\t",
        "X_Value\tVoltage\tComment",
    ),
]
QUIET = {
    "rows": ROWS,
    "column": COLUMN,
    "one long row": [",".join(COLUMN)],
    "a frame in each column": [",".join(map(str, row)) for row in TABLE.T],
    "time and value": ["Time (s),CH1 (V)", *timed("{t:.6e},{value}")],
    "whole times and values": [f"{45 * i},{round(1e7 * float(value))}e-7" for i, value in enumerate(COLUMN)],
    "numbered header": [",".join(["frame", *map(str, range(96))]), *(f"{t},{row}" for t, row in enumerate(ROWS))],
    "decimal commas, but not in the time": [f"{i * 1e-4:e};{v.replace('.', ',')}" for i, v in enumerate(COLUMN)],
    "value and time": timed("{value}\t{t:.4f}"),
    "index, clock and value": timed("{i};2024-05-01 12:00:{s:02d}.{ms:02d};{value}"),
    "decimal commas": [line.replace(".", ",") for line in timed("{t:.4f};{value}")],
    "time beside rows": [f"{0.04 * t + 3:.2f},{row}" for t, row in enumerate(ROWS)],
    "footer": [*COLUMN, "", "End of data"],
    "LabVIEW": [*LABVIEW, *timed("{t:.6f}\t{value}")],
    "LabVIEW in segments, with no time": [*LABVIEW, *timed("\t{value}")[:500], *LABVIEW[5:], *timed("\t{value}")[500:]],
    "four samples": [value for value in COLUMN for _ in range(4)],
    "samples that settle": [cell for value in COLUMN for cell in (str(float(value) * 0.8), value, value, value, value)],
    "samples in rows": [",".join(str(value) for value in row for _ in range(3)) for row in TABLE],
    "samples side by side": [f"{value},{value},{value}" for value in COLUMN],
    "gaps between frames": [cell for row in TABLE for cell in (*map(str, row), "")],
    "double spacing": [cell for value in COLUMN for cell in (value, "")],
    "empty lines between rows": [line for row in ROWS for line in (row, "")],
}


@pytest.mark.parametrize("form", QUIET)
def test_other_layouts_give_the_same_in_silence(tmp_path, form):
    found, said = read(tmp_path, QUIET[form])
    check(found)
    assert said == ""


FAULTS = {
    "row of commas": (at(4, "," * 95, ROWS), 48, "frame 4: all the readings are lost"),
    "first row of commas": (at(0, "," * 95, ROWS), 48, "frame 0: all the readings are lost"),
    "last row of commas": (at(11, "," * 95, ROWS), 48, "frame 11: all the readings are lost"),
    "row of #N/A": (at(0, ",".join(["#N/A"] * 96), ROWS), 48, "frame 0: all the readings are lost"),
    "row left out": (ROWS[:4] + ROWS[5:], 48, "frame 4: all the readings are lost"),
    "row of commas put in": ([*ROWS[:4], "," * 95, *ROWS[4:]], 0, "frame 4: an empty row was passed over"),
    "#DIV/0! first": (at(0, "#DIV/0!," + ROWS[0].partition(",")[2], ROWS), 0, "frame 0: some readings are lost"),
    "#VALUE! in a column": (at(0, "#VALUE!"), 0, "frame 0: some readings are lost"),
    "empty cell": (at(200, ""), 0, "frame 2: some readings are lost"),
    "empty cell beside its time": (at(200, "0.02,", timed("{t:.4f},{value}")), 0, "frame 2: some readings are lost"),
    "overload": (at(200, "9.9E+37"), 0, "frame 2: some readings are lost"),
    "dead": (at(201, "0"), 0, "frame 2: a spike or a dead reading"),
    "spike": (at(200, "40"), 0, "frame 2: a spike or a dead reading"),
    "small spike": (at(200, str(float(COLUMN[200]) + 0.1)), 1, "frame 2: a spike or a dead reading"),
    "late by one": (
        ["0.2", *COLUMN[:-1]],
        0,
        "shifted against the patterns, and were moved back: the recording starts 1 early",
    ),
    "long lead": (["0.2"] * 37 + COLUMN, 0, "starts 37 early"),
    "starts late": (COLUMN[3:], 1, "starts 3 late"),
    "missed trigger": (COLUMN[:520] + COLUMN[521:], 10, "frame 5: the readings slipped"),
    "stopped early": (COLUMN[:-30], 15, "frame 11: the recording stops before the frame ends"),
    "last row cut": ([*ROWS[:-1], ROWS[-1][:500]], 30, "frame 11: some readings are lost"),
    "samples, stopped early": ([value for value in COLUMN[:-30] for _ in range(4)], 15, "stops before the frame ends"),
    "footer with numbers": ([*ROWS, "Mean," + ROWS[0].partition(",")[2]], 0, "line 13 of .* taken for a footer"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_left_out_and_named(tmp_path, fault):
    lines, lost, message = FAULTS[fault]
    found, said = read(tmp_path, lines)
    check(found, lost)
    assert re.search(message, said)


@settings(max_examples=8, deadline=None)
@given(
    st.sets(st.integers(0, len(COLUMN) // 2 - 1), max_size=6), st.sampled_from(["0", "50", "NaN", "-9.9e37", "#N/A"])
)
def test_any_one_reading_of_a_pair_is_restored(tmp_path_factory, pairs, fault):
    cells = [fault if i // 2 in pairs and i % 2 == i // 2 % 2 else value for i, value in enumerate(COLUMN)]
    check(read(tmp_path_factory.mktemp("r"), cells)[0])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("r.npy", TABLE.ravel()),
        ("r.npz", {"volts": TABLE, "rate": 22e3}),
        ("r.npz", {"t": np.arange(TABLE.size), "volts": TABLE.ravel()}),
        ("r.mat", {"volts": TABLE.ravel()}),
        ("r.mat", {"volts": TABLE.T}),
        ("r.mat", {"data": np.stack([np.arange(TABLE.size) / 22e3, TABLE.ravel()], 1)}),
    ],
)
def test_arrays(tmp_path, name, content):
    check(read(tmp_path, content, name=name)[0])


def test_an_inverted_detector_is_turned_over(tmp_path):
    found, said = read(tmp_path, 5 - TABLE, name="r.npy", gain=None)
    check(found, y=Y * 0.45 / Y.square().mean().sqrt())
    assert "the detector is inverted" in said


def test_what_is_left_open_is_asked_for(tmp_path):
    lines = [f"{float(other):.4f},{value}" for other, value in zip(rand(len(COLUMN)), COLUMN, strict=True)]
    with pytest.raises(ValueError, match=r"2 numbers in each row, but a frame has 96 .* --column"):
        read(tmp_path, lines)
    check(read(tmp_path, lines, column=2)[0])
    with pytest.raises(ValueError, match=r"line 1 of .* has 95 values, and not 96"):
        read(tmp_path, [ROWS[0].partition(",")[2], *ROWS[1:]])
    with pytest.raises(ValueError, match="they are times"):
        read(tmp_path, timed("{t:.4f},"))
    with pytest.raises(ValueError, match="--variable"):
        read(tmp_path, {"a": TABLE, "b": TABLE}, name="r.mat")
    with pytest.raises(ValueError, match="more frames than the 12"):
        read(tmp_path, ROWS + ROWS[:1])


@pytest.mark.parametrize("place", [0, 1, 30])
def test_a_dead_reading_in_the_single_scheme(tmp_path, place):
    display, table = film("single")
    table[3, place] = 0
    found, _ = read(tmp_path, table, display, "r.npy")
    present = torch.ones_like(Y, dtype=torch.bool) if found.lost is None else ~found.lost
    assert int((~present).sum()) == (place == 30)
    assert (found.y - Y)[present].abs().max() < (0.2 if place == 1 else 2e-4)


@pytest.mark.parametrize("steady", [True, False])
def test_flicker_is_taken_out_or_warned_of(tmp_path, scene, steady):
    video, op = torch.nn.functional.avg_pool2d(scene[0], 2), dtmp.FrameHadamard((32, 40), 0.25)
    display, table = film("single", video, op)
    time = np.arange(table.size).reshape(table.shape)
    phase = time / 31.8 + (0 if steady else 6 * rand(len(table), 1).numpy())
    light = 1 + 0.01 * np.sin(phase) + 0.004 * np.sin(2 * phase)
    found, said = read(tmp_path, OFFSET + (table - OFFSET) * light, display, "r.npy")
    assert "the light flickers" in said
    assert ("--scheme pairs" in said) != steady
    assert not steady or (found.y - op.A(video)).std() < 0.004  # 0.13 if it is left in
    assert read(tmp_path, table, display, "r.npy")[1] == ""


RANDOM = (rand(60, 12, 16) > 0.5).numpy()
OWN = {
    "binary": RANDOM,
    "pairs": np.stack([RANDOM, ~RANDOM], 1).reshape(-1, 12, 16),
    "with a dark one": np.concatenate([RANDOM[:1] & False, RANDOM]) * np.uint8(255),
    "new in each frame": (rand(FRAMES, 60, 12, 16) > 0.5).numpy(),
}


@pytest.mark.parametrize(("kind", "form"), [*((kind, "m.npy") for kind in OWN), ("binary", "m.mat"), ("binary", "m")])
def test_masks_of_ones_own(tmp_path, kind, form):
    masks = OWN[kind]
    if form == "m":
        (tmp_path / "m").mkdir()
        for i, mask in enumerate(masks):
            Image.fromarray(mask).save(tmp_path / f"m/mask{i}.png")
    else:
        np.save(tmp_path / form, masks) if form == "m.npy" else scipy.io.savemat(
            tmp_path / form, {"m": masks.transpose(1, 2, 0)}
        )
    np.savetxt(
        tmp_path / "r.txt", (((masks > 0) * VIDEO[:, None].double().numpy()).sum((2, 3)) * GAIN + OFFSET).ravel()
    )
    y, op, lost = dtmp.read_readings(tmp_path / "r.txt", tmp_path / form, gain=GAIN)
    assert lost is None
    torch.testing.assert_close(y, op.A(VIDEO), atol=1e-4, rtol=0)
    assert dtmp.psnr(dtmp.separate(y, op).frames, VIDEO) > 22


def test_under_repeated_patterns_a_lost_reading_is_interpolated_and_a_lost_frame_stays_lost():
    rows = np.array([[np.nan, 2], [np.nan, np.nan], [4, np.nan], [5, 8]])
    found = detector._bridged(rows, np.array([1.0, 0]))  # noqa: SLF001
    np.testing.assert_array_equal(found, [[2, 2], [np.nan, np.nan], [4, 6], [5, 8]])


def test_rows_that_come_in_batches_keep_their_frame_numbers():
    table, notes = TABLE.copy(), []
    table[9, 6] += 50
    convert = detector._Converter(PAIRS, detector.Choices(GAIN), "r", lambda text, frame: notes.append(frame))  # noqa: SLF001
    y = torch.cat([convert(list(rows)) for rows in (table[:5], table[5:8], table[8:])])
    assert notes == [9]
    torch.testing.assert_close(y[:9], Y[:9], atol=1e-4, rtol=0)


def slow(table, lag):
    from scipy.signal import lfilter

    return lfilter([1 - lag], [1, -lag], table.ravel() - table.mean()).reshape(table.shape) + table.mean()


@pytest.mark.parametrize("lag", [0.02, 0.15, 0.6])
def test_a_slow_detector_is_found_from_its_pairs_and_undone(tmp_path, lag):
    found, told = read(tmp_path, slow(TABLE, lag), name="r.npy")
    check(found)
    assert f"keeps {lag:.1%} of the last" in told
    found, told = read(tmp_path, slow(TABLE, lag), name="r.npy", lag=lag)
    check(found)
    assert not told


def test_a_slow_detector_under_single_patterns(tmp_path):
    video, op = GeneratedVideo((24, 32)).clip(30)[0], dtmp.FrameHadamard((24, 32), 0.25)
    display, table = film("single", video, op)
    told = read(tmp_path, slow(table, 0.15), display, name="r.npy")[1]
    assert float(re.search(r"keeps ([\d.]+)%", told)[1]) == pytest.approx(15, abs=1)


def test_clipped_readings_come_back_from_their_complements_or_are_lost(tmp_path):
    found, told = read(tmp_path, TABLE.clip(max=np.quantile(TABLE, 0.97)), name="r.npy")
    check(found)
    assert "clipped at" in told
    display, table = film("single")
    top = np.quantile(table[:, 2:], 0.97)
    assert torch.equal(
        read(tmp_path, table.clip(max=top), display, name="r.npy")[0].lost, torch.tensor(table[:, 2:] >= top)
    )


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from(["pairs", "single"]), st.sampled_from([2, 3, 7]))
def test_noise_and_rounding_are_neither_a_lag_nor_a_ceiling(tmp_path, seed, scheme, digits):
    display, table = film(scheme)
    noisy = table + np.random.default_rng(seed).normal(0, 0.01, table.shape)
    assert not re.search("slow|clipped", read(tmp_path, noisy.round(digits), display, name="r.npy")[1])


@pytest.mark.parametrize("form", ["{v},{k}", "{v};{k}", "{t},{v},{k}", "{v},{pair}", "{counts},{k}", "{counts},{t}"])
def test_a_last_column_of_pattern_numbers_is_passed_over(tmp_path, form):
    width = TABLE.shape[1]
    cells = (
        {"v": v, "counts": round(1e7 * v), "t": t, "k": t % width + 1, "pair": t // 2} for t, v in enumerate(TABLE.flat)
    )
    check(read(tmp_path, [form.format(**each) for each in cells], gain=GAIN * (1e7 if "counts" in form else 1))[0])


def slowed(table, lag):
    return scipy.signal.lfilter([1 - lag], [1, -lag], table.ravel()).reshape(table.shape)


@pytest.fixture(scope="module")
def singles():
    video, op = GeneratedVideo((32, 32)).clip(40)[0], dtmp.FrameHadamard((32, 32), 0.25)
    return *film("single", video, op), op.A(video)


@pytest.mark.parametrize("lag", [0.03, 0.3, 0.6])
def test_a_slow_detector_is_undone_in_single(tmp_path, singles, lag):
    """An error in the lag moves all of a frame's values alike, and that would be one hot pixel."""
    display, table, y = singles
    found, said = read(tmp_path, slowed(table, lag), display, "r.npy")
    assert float(re.search(r"keeps ([\d.]+)%", said)[1]) == pytest.approx(100 * lag, abs=0.15)
    assert (found.y - y).abs().mean() < 0.02 * y.std()


def test_a_pipe_goes_on_estimating_the_lag(singles):
    display, table, y = singles
    convert = detector._Converter(display, detector.Choices(GAIN), "r", lambda *_: None)  # noqa: SLF001
    last = [convert([row]) for row in slowed(table, 0.1)][-1]
    assert (last - y[-1]).abs().mean() < 0.02 * y.std()


@pytest.mark.parametrize("scheme", ["pairs", "single"])
def test_without_calibration_the_readings_are_taken_as_they_are(tmp_path, scheme):
    display, table = film(scheme)
    table = np.roll(slowed(-table, 0.3), 1).clip(max=np.quantile(-table, 0.9))
    table[3, 20] = -40
    found, said = read(tmp_path, table.ravel(), display, "r.npy", calibrate=False)
    sums = table[:, ::2] - table[:, 1::2] if scheme == "pairs" else 2 * table[:, 2:] - table[:, :2].sum(1)[:, None]
    np.testing.assert_allclose(found.y, sums / GAIN / (12 * 16) ** 0.5, atol=1e-4)
    assert said == ""
