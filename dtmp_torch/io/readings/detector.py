"""From the readings of a single-pixel camera's detector to measurements."""

import io
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dtmp_torch._support import checks, files
from dtmp_torch._support.entry_points import on_host, public
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.links import Link
from dtmp_torch.io.footage import arrays
from dtmp_torch.io.readings import cleaning, flicker, framing, response, tables
from dtmp_torch.io.readings.displays import Display, OwnPatterns, read_patterns
from dtmp_torch.operators import DenseOperator, FrameHadamard

_BRIGHTNESS = 0.45  # the root mean square that a clip is given when the gain is unknown
_ALIKE = 0.02**0.5  # columns that differ by less than this share of their spread are samples of one reading
_LAG_FRAMES = 32  # for so many frames of a pipe, its lag is estimated again
_INVERTED = -5.0  # standard deviations by which the readings must fall as the light rises


class Readings(NamedTuple):
    """A detector's readings, ready for `separate(y, op, lost=lost)`."""

    y: Tensor
    op: FrameHadamard | DenseOperator
    lost: Tensor | None


class Choices(NamedTuple):
    """What a file may leave open. `read_readings` describes them."""

    gain: float | None = None
    decimal: str | None = None
    variable: str | None = None
    column: int | None = None
    samples: int | None = None
    saturation: float | None = None
    lag: float | None = None
    calibrate: bool = True
    link: Link | None = None


class _Notes:
    """What was found in the readings. Each kind is one warning: at the end of a file, and when first seen live."""

    def __init__(self, name: str, live: bool) -> None:
        self._name, self._live = name, live
        self._frames: dict[str, list[int]] = {}

    def __call__(self, finding: str, frame: int) -> None:
        if self._live and finding not in self._frames:
            warnings.warn(f"{self._name}, first in frame {frame}: {finding}", stacklevel=2)
        self._frames.setdefault(finding, []).extend([] if self._live else [frame])

    def tell(self) -> None:
        for finding, frames in self._frames.items():
            warnings.warn(f"{self._name}, {checks.frames_named(frames)}: {finding}", stacklevel=4)


def _array_table(array: np.ndarray, path: Path, widths: tuple[int, ...], column: int | None) -> tables.Table:
    if array.dtype.kind not in "uif" or array.size == 0 or array.ndim not in (1, 2, 3):
        raise ValueError(f"{path} must hold real readings; it is {array.dtype} of shape {array.shape}")
    table = np.array(array, float)
    table = np.where(abs(table) < tables.OVERLOAD, table, np.nan).reshape(len(table), -1)
    if column is not None:
        return tables.Table(iter(table[:, [checks.integer("column", column, 1, table.shape[1]) - 1]]), False)
    # MATLAB has a frame in each column.
    for rows in (table.T, table) if path.suffix.lower() == ".mat" and len(table) in widths else (table,):
        if any(rows.shape[1] % width == 0 for width in widths) and len(rows) > 1:
            return tables.Table(iter(rows), True)
    table = table.T if len(table) <= 2 else table
    kept = [i for i, values in enumerate(table.T) if len(table) <= 16 or not tables.is_axis(values)]
    return tables.Table(iter(table[:, kept or [-1]]), False)


def _lines(pipe: io.FileIO) -> Iterator[str]:
    with io.TextIOWrapper(io.BufferedReader(pipe), "utf-8-sig", "replace") as text:
        yield from text


def _table(path: Path, widths: tuple[int, ...], choices: Choices) -> tables.Table:
    lines: Iterable[str]
    if live := files.is_live(path):
        link = choices.link or Link()
        lines = link.lasting(path, lambda: _lines(link.opened(path)))
    elif path.suffix.lower() in arrays.SUFFIXES:
        advice = "name the readings with variable= or --variable"
        array = arrays.load(path, choices.variable, lambda shape: math.prod(shape) >= min(widths), advice)
        return _array_table(array, path, widths, choices.column)
    else:  # only the numbers matter, whatever the header's code page
        lines = files.read_text(path, errors="replace").removesuffix("\n").split("\n")
    return tables.read_table(lines, files.name_of(path), widths, choices.decimal, choices.column, live)


def _narrowed(rows: Iterator[np.ndarray], name: str, widths: tuple[int, ...]) -> tables.Table:
    """Make sense of several columns that are not frames: one long row, a frame in each, or samples side by side."""
    table = np.array([row for row in rows if not (row == tables.BLANK).all()])
    if len(table) == 1:
        return tables.Table(iter(table.T), False)
    if len(table) in widths:
        return tables.Table(iter(table.T.copy()), True)
    whole = table[np.isfinite(table).all(1)]
    if len(whole) > 2 * table.shape[1] and np.abs(whole - whole[:, :1]).mean() < _ALIKE * whole[:, 0].std():
        return tables.Table((framing.averaged(row, len(row)) for row in table), False)
    raise ValueError(
        f"{name} has {table.shape[1]} numbers in each row, but a frame has {widths[0]} readings; if one column holds "
        "them all, name it with column= or --column"
    )


def _frames(path: Path, display: Display | OwnPatterns, choices: Choices, note: _Notes) -> Iterator[np.ndarray]:
    """A row of readings for each frame."""
    width, name, live = display.patterns_a_frame, files.name_of(path), files.is_live(path)
    widths = (width, width - 1) if display.scheme == "single" else (width,)  # it may leave out its all-off reading
    samples = None if choices.samples is None else checks.integer("samples", choices.samples, 1)
    rows, wide = _table(path, widths, choices)
    rows = itertools.chain([first := next(rows)], rows)
    if not wide and len(first) > 1:
        rows, wide = _narrowed(rows, name, widths)
        rows = itertools.chain([first := next(rows)], rows)

    def flat(frame: int) -> np.ndarray:
        return display.flat(frame)[-width:] * (1 if choices.calibrate else np.nan)  # with no guide, nothing is moved

    if wide:
        width = next(each for each in widths if len(first) % each == 0)
        frames = framing.from_rows(rows, flat, width, None if display.repeat else display.frames, note)
    else:
        values: Iterator[float] = (row[0] for row in rows)
        likely = 1
        if not live and display.frames:
            held = list(values)
            values, sizes = iter(held), (sum(value != tables.BLANK for value in held), len(held))
            fitting = [(each, size) for each in widths for size in sizes if size % (each * display.frames) == 0]
            width, size = fitting[0] if fitting else (width, 0)
            likely = 1 if display.repeat else max(1, size // (width * display.frames))
        frames = framing.from_column(values, flat, width, samples, likely, live, note)
    for number, row in enumerate(frames):
        if number == display.frames and not display.repeat:
            if np.isfinite(row).mean() > 0.5:
                raise ValueError(
                    f"{name} has more frames than the {display.frames} that patterns were made for; if each pattern "
                    "has several samples, give samples= or --samples"
                )
            note("what comes after the last pattern was left out", number - 1)
            return
        yield np.pad(row, (display.patterns_a_frame - width, 0), constant_values=np.nan)


def _mended(row: np.ndarray, display: Display | OwnPatterns, frame: int, note: _Notes) -> np.ndarray:
    scattered, skipped = not isinstance(display, OwnPatterns) or display.scattered, 2 * (display.scheme == "single")
    lost = np.isnan(row[skipped:])
    if display.scheme == "pairs":
        row, faulty = cleaning.mended_pairs(row, scattered)
    else:
        exposed = cleaning.without_spikes(row[skipped:]) if scattered else row[skipped:]
        row, faulty = np.append(row[:skipped], exposed), bool((np.isnan(exposed) != lost).any())
    if faulty:
        note("a spike or a dead reading was left out", frame)
    return row


def _bridged(rows: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """Under the same patterns in every frame, a lost reading is like those of the frames around it."""
    joined = rows.copy() if before is None else np.vstack([before, rows])
    time = np.arange(len(joined))
    for series in (joined[:, j] for j in np.flatnonzero(np.isnan(joined).any(0) & np.isfinite(joined).any(0))):
        series[:] = np.interp(time, time[np.isfinite(series)], series[np.isfinite(series)])
    return np.where(np.isnan(rows).all(1, keepdims=True), np.nan, joined[-len(rows) :])


class _Converter:
    """Turns rows of readings into `y`: a whole file at once, or live, a row at a time."""

    def __init__(self, display: Display | OwnPatterns, choices: Choices, name: str, note: _Notes) -> None:
        gain, ceiling, lag, self.calibrate = choices.gain, choices.saturation, choices.lag, choices.calibrate
        if gain is not None and not (math.isfinite(gain) and gain):
            raise ValueError(f"gain must be finite and not zero, got {gain}")
        self.display, self.gain, self.name, self.note, self.done = display, gain, name, note, 0
        self.ceiling = None if ceiling is None else checks.number("saturation", ceiling, -math.inf)
        self.lag, self.seeks_lag = checks.number("lag", lag or 0, 0, 0.95), lag is None and self.calibrate
        self.early: list[np.ndarray] = []  # the rows from which the lag is found
        self.last: np.ndarray | None = None
        self.latest = math.nan  # the last reading, as it came

    def _as_if_ideal(self, rows: np.ndarray) -> np.ndarray:
        """Readings as a quick detector would have given them, and lost where they were clipped."""
        display, skipped = self.display, 2 * (self.display.scheme == "single")
        for number, lost in enumerate(np.isnan(rows[:, skipped:]), self.done):
            if lost.any():
                self.note("all the readings are lost" if lost.all() else "some readings are lost", number)
        if self.calibrate and self.ceiling is None and (not isinstance(display, OwnPatterns) or display.scattered):
            self.ceiling = response.ceiling(rows[:, skipped:])
        if self.ceiling is not None:
            for t in np.flatnonzero((rows >= self.ceiling).any(1)).tolist():
                self.note(f"readings are clipped at {self.ceiling:g}, and were not taken as values", self.done + t)
            rows = np.where(rows >= self.ceiling, np.nan, rows)
        if self.seeks_lag and self.done < _LAG_FRAMES and display.scheme in ("pairs", "single"):
            self.early += list(rows)
            known, early = self.lag, np.stack(self.early)
            self.lag = response.lag_of_singles(early, display.flat) if skipped else response.lag_of_pairs(early)
            if self.lag and not known:
                slow = f"the detector is slow: each reading keeps {self.lag:.1%} of the last. That was undone"
                self.note(slow, self.done)
        before, self.latest = self.latest, rows[-1, -1]
        return response.without_lag(rows, self.lag, before) if self.lag else rows

    def _fit_gain(self, y: Tensor) -> float:
        op, known = self.display.op, y.isfinite()
        flat = op.A(torch.ones(len(y), *op.shape, dtype=y.dtype, device="cpu"), self.done)[known]
        y = y[known]
        size, likeness = float(y.square().mean().sqrt()), float(torch.cosine_similarity(y, flat, 0, 1e-300))
        if not size > 0:
            raise ValueError(f"the readings in {self.name} do not change with the patterns")
        if isinstance(op, DenseOperator) and abs(likeness) > 0.5:  # a few patterns may have nearly all the light
            size = float(y.norm() / flat.norm())
        if self.calibrate and likeness * len(y) ** 0.5 < _INVERTED:
            self.note(
                "the detector is inverted: its readings fall as the light rises. They were turned over", self.done
            )
            size = -size
        return size / _BRIGHTNESS

    def __call__(self, table: list[np.ndarray]) -> Tensor:
        display, first, rows = self.display, self.done, self._as_if_ideal(np.stack(table))
        if self.calibrate:
            rows = np.stack([_mended(row, display, number, self.note) for number, row in enumerate(rows, first)])
        if isinstance(display, OwnPatterns):
            rows = _bridged(rows, self.last) if display.repeat and self.calibrate else rows
            sums, self.last = display.combined(torch.from_numpy(rows)), rows[-1]
        elif display.scheme == "pairs":
            sums = torch.from_numpy(rows[:, ::2] - rows[:, 1::2])
        else:
            sums = flicker.signed_sums(rows, display, first, self.note, self.calibrate)
        y = sums / math.sqrt(math.prod(display.op.shape))
        if self.gain is None and (len(y) > 1 or y.nan_to_num().any()):
            self.gain = self._fit_gain(y)
        self.done += len(y)
        return (y / (self.gain or 1)).float()


def read_measurements(path: Path, display: Display | OwnPatterns, choices: Choices) -> Tensor:
    """Turn a detector's readings into `y` (T, m) for `display.op`, with NaN where a reading is missing."""
    note = _Notes(name := files.name_of(path), live=False)
    convert, rows = _Converter(display, choices, name, note), list(_frames(path, display, choices, note))
    if not any(np.isfinite(row).any() for row in rows):
        raise ValueError(f"every reading in {name} is lost")
    if len(rows[0]) > 16 and (np.diff(np.concatenate(rows)) > 0).mean() > 0.99:
        raise ValueError(f"the values in {name} only ever rise: they are times or a count, and not readings")
    y = convert(rows)
    if display.frames and not display.repeat and len(rows) < display.frames:
        note(f"the recording ends here, and patterns were made for {display.frames} frames", len(rows) - 1)
    note.tell()
    return y


def follow_measurements(path: Path, display: Display | OwnPatterns, choices: Choices) -> Iterator[Tensor]:
    """The same, a frame at a time as a pipe gives them. An unknown gain is fitted to the first frame."""
    note = _Notes(files.name_of(path), live=True)
    convert = _Converter(display, choices, files.name_of(path), note)
    return (convert([row])[0] for row in _frames(path, display, choices, note))


@on_host
@public
def read_readings(
    path: PathLike,
    patterns: PathLike,
    *,
    gain: float | None = None,
    decimal: str | None = None,
    variable: str | None = None,
    column: int | None = None,
    samples: int | None = None,
    saturation: float | None = None,
    lag: float | None = None,
    calibrate: bool = True,
) -> Readings:
    """Read what a single-pixel camera's detector recorded. All that was lost, left out or moved is warned of.

    Args:
        path: a table as text, or a `.npy`, `.npz` or `.mat`: a row for each frame, or one long column.
        patterns: the folder from `dtmp patterns`, or patterns of your own, as an array or a folder of pictures.
        gain: what one white pixel adds to a reading. By default the frames get a root mean square of about 0.45.
        decimal: "." or ",", where a table leaves it unclear.
        variable: the readings' name in a `.mat` or `.npz`.
        column: which column holds the readings, counted from 1.
        samples: how many values in a long column belong to each pattern. By default it is found from them.
        saturation: the reading at which the detector clips. By default it is where the readings pile up, if they do.
        lag: the share that each reading keeps of the one before. By default it is found from them.
        calibrate: whether to look for faults and correct them. If not, only a given `saturation` or `lag` is applied.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    choices = Choices(gain, decimal, variable, column, samples, saturation, lag, checks.boolean("calibrate", calibrate))
    y = read_measurements(Path(path), display := read_patterns(Path(patterns)), choices)
    return Readings(y.nan_to_num(), display.op, y.isnan() if y.isnan().any() else None)
