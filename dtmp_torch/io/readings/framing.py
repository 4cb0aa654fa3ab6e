"""Finding which reading belongs to which pattern.

Most of a picture is its mean brightness, so readings go up and down with the light that their patterns pass. That tells
how many samples each pattern has, where a recording starts, where it slips, and whether an empty row is a lost one.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy

from dtmp_torch.io.readings.tables import BLANK

Flat = Callable[[int], np.ndarray]  # what each pattern of a frame passes of a flat picture; NaN where that is no guide
Note = Callable[[str, int], None]  # takes what was found, and in which frame

_PLAIN = 0.7  # readings that are this well correlated with their patterns need no second look
_LIKELY = 0.6  # and at this, they have the right number of samples
_BETTER = 0.25  # another reading of a file must raise the correlation by this much
_SURE = 6.0  # and by this many standard deviations of chance
_SLIP = 8  # readings: the largest slip within a recording
_MOST_SAMPLES = 16  # for each pattern, unless the size of a file suggests more
_MISSED_ROWS = 2


def _standard(x: np.ndarray) -> np.ndarray:
    """About zero, with unit size and no spikes. What is missing is zero."""
    known = np.isfinite(x)
    if known.sum() < 3:
        return np.zeros(len(x))
    x = np.where(known, x - np.median(x[known]), 0)
    x = x.clip(*(np.array([-2, 2]) * np.quantile(abs(x[known]), 0.9)))
    x = np.where(known, x - x[known].mean(), 0)
    return x / (x[known].std() or 1)


def likeness(readings: np.ndarray, flat: np.ndarray) -> float:
    """The correlation of some readings with what a flat picture would give."""
    known = np.isfinite(readings) & np.isfinite(flat)
    return float(_standard(readings) @ _standard(flat) / max(known.sum(), len(flat) / 4))


def _clearly(found: float, usual: float, count: int) -> bool:
    return abs(found) > max(abs(usual) + _BETTER, min(_SURE / math.sqrt(count), _PLAIN))


def averaged(samples: np.ndarray, each: int) -> np.ndarray:
    """One reading of `each` samples. Their highest and lowest quarter are left out, with any that had not settled."""
    if each == 1:
        return samples
    groups = np.where(np.isfinite(samples), samples, np.nan)[: len(samples) // each * each].reshape(-1, each)
    count, place = np.isfinite(groups).sum(1, keepdims=True), np.arange(each)
    middle = (place >= (count + 1) // 4) & (place < count - (count + 1) // 4)
    return np.where(count[:, 0] > 0, np.where(middle, np.sort(groups), 0).sum(1) / np.maximum(middle.sum(1), 1), np.nan)


def _lost(x: np.ndarray) -> np.ndarray:
    return np.where(x == BLANK, np.nan, x)


def from_rows(
    rows: Iterable[np.ndarray], flat: Flat, width: int, frames: int | None, note: Note
) -> Iterator[np.ndarray]:
    """The frames of a table with a row for each. A lost one is a row of NaN."""
    frame, blanks, nothing = 0, 0, np.full(width, np.nan)
    for row in rows:
        if (row == BLANK).all():
            blanks += 1
            continue
        row = averaged(row, len(row) // width)
        passed = blanks if frame or frames is not None else 0
        if abs(usual := likeness(row, flat(frame + passed))) < _PLAIN:
            found = [abs(likeness(row, flat(frame + k))) for k in range(blanks + _MISSED_ROWS + 1)]
            passed = int(np.argmax(found)) if _clearly(max(found), usual, width) else passed
        if passed < blanks:
            note("an empty row was passed over, since the next one fits its patterns", frame + passed)
        yield from itertools.repeat(nothing, passed)
        yield row
        frame, blanks = frame + passed + 1, 0
    yield from itertools.repeat(nothing, min(blanks, max((frames or 0) - frame, 0)))


class _Tape:
    """Values that are read no sooner than they are needed. Before the first and after the last, they are NaN."""

    def __init__(self, values: Iterable[float]) -> None:
        self._values, self._first = iter(values), 0
        self._held: list[float] = []

    def window(self, start: int, stop: int) -> np.ndarray:
        self._held.extend(itertools.islice(self._values, max(stop - self._first - len(self._held), 0)))
        held = self._held[max(start - self._first, 0) : max(stop - self._first, 0)]
        before = min(max(self._first - start, 0), stop - start)
        return np.pad(np.array(held, float), (before, stop - start - before - len(held)), constant_values=np.nan)

    def reaches(self, place: int) -> bool:
        self.window(place, place + 1)
        return place < self._first + len(self._held)

    def forget(self, place: int) -> None:
        if place > self._first:
            del self._held[: place - self._first]
            self._first = place

    def close_up(self, start: int, count: int) -> np.ndarray:
        """The next `count` values, were the blank ones not there."""
        stop = start + count
        while (short := count - int((self.window(start, stop) != BLANK).sum())) > 0:
            stop += short
        return self.window(start, stop)

    def rest(self, start: int) -> Iterator[float]:
        missing = [math.nan] * max(self._first - start, 0)
        return itertools.chain(missing, self._held[max(start - self._first, 0) :], self._values)


def _lead(tape: _Tape, flat: np.ndarray, samples: list[int]) -> tuple[int, int]:
    """How many samples each pattern has, and how many come before the first. `samples` has the usual choice first."""

    def tried(each: int, lead: int) -> float:
        return abs(likeness(averaged(tape.window(lead, lead + each * width), each), flat))

    width, best = len(flat), (samples[0], 0)
    usual = most = tried(*best)
    if (tape.window(0, samples[0] * width) == BLANK).any():  # that is for `_without_gaps` to settle
        longer = tape.close_up(0, samples[0] * width)
        usual = most = max(usual, abs(likeness(averaged(longer[longer != BLANK], samples[0]), flat)))
    for each in samples if _standard(flat).any() else ():
        if most > (_PLAIN if each == samples[0] else _LIKELY):
            break
        size = each * width
        window = _standard(tape.window(-size // 2, 2 * size))
        match = scipy.signal.correlate(window, np.repeat(_standard(flat), each), "valid")
        lead = int(abs(match).argmax()) + -size // 2
        if (found := tried(each, lead)) > most and _clearly(found, usual, width):
            best, most = (each, lead), found
    return best


def _without_gaps(tape: _Tape, start: int, flat: np.ndarray, frame: int, note: Note) -> tuple[np.ndarray, int]:
    """The frame that starts here and where it ends, with its blank cells either as lost readings or as nothing."""
    row = tape.window(start, start + len(flat))
    if (row == BLANK).any():
        longer = tape.close_up(start, len(flat))
        closed = longer[longer != BLANK]
        layout = row[0] == BLANK or (row == BLANK).mean() > 0.4  # a gap between frames, or double spacing
        if abs(likeness(closed, flat)) > abs(likeness(row, flat)) + (-_BETTER if layout else 0.02):
            if not layout:
                note("an empty line was passed over, since the readings after it fit their patterns", frame)
            return closed, start + len(longer)
    return _lost(row), start + len(flat)


def _slip(around: np.ndarray, flat: np.ndarray) -> tuple[int, int]:
    """From where in a frame its readings come how much later. `around` has `_SLIP` more at either end."""
    width, guide = len(flat), _standard(flat)
    shifted = np.lib.stride_tricks.sliding_window_view(_standard(around), width) * guide
    tails = shifted[:, ::-1].cumsum(1)[:, ::-1]
    tails = tails * np.sign(tails.flat[abs(tails).argmax()])
    length = np.arange(width, 0, -1)
    gain = tails - tails[_SLIP]
    gain = np.where((gain > _SURE * np.sqrt(length)) & (tails > 0.5 * length), gain, 0)
    lag, place = np.unravel_index(gain.argmax(), gain.shape)
    return (int(place), int(lag) - _SLIP) if gain.max() > 0 else (0, 0)


def from_column(
    values: Iterable[float], flat: Flat, width: int, samples: int | None, likely: int, live: bool, note: Note
) -> Iterator[np.ndarray]:
    """The frames of one long run of readings. Each pattern has so many `samples`, or else `likely` so many."""
    tape = _Tape(values)
    candidates = [samples] if samples else list(dict.fromkeys([likely, *range(1, _MOST_SAMPLES + 1)]))
    each, lead = _lead(tape, flat(0), candidates)
    if lead:
        when = f"{abs(lead)} {'early' if lead > 0 else 'late'}"
        note(f"the readings are shifted against the patterns, and were moved back: the recording starts {when}", 0)
    pending = tape.rest(lead)
    if each > 1:
        groups = iter(lambda: list(itertools.islice(pending, each)), [])
        tape = _Tape(averaged(np.array(group), len(group))[0] for group in groups)
    else:
        tape = _Tape(pending)
    start = 0
    for frame in itertools.count():
        if not tape.reaches(start):
            return
        guide = flat(frame)
        row, stop = _without_gaps(tape, start, guide, frame, note)
        plain = live and abs(likeness(row, guide)) > _PLAIN  # a second look would wait for the next frame
        if stop - start == width and _standard(guide).any() and not plain:
            place, lag = _slip(tape.window(start - _SLIP, stop + _SLIP), guide)
            if lag:
                note("the readings slipped against the patterns, and were moved to fit them", frame)
                row, stop = np.append(row[:place], _lost(tape.window(start + place + lag, stop + lag))), stop + lag
                row[max(place - _SLIP, 0) : place + _SLIP] = np.nan
        if np.isfinite(row).any() or tape.reaches(stop):
            if not live and not tape.reaches(stop - 1):
                note("the recording stops before the frame ends", frame)
            yield row
        tape.forget(stop - _SLIP)
        start = stop
