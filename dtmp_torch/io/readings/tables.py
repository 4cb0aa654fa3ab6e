"""Tables of numbers, as instruments and spreadsheets save them.

The first lines settle the layout, and the rest are read as they come.
"""

import contextlib
import csv
import itertools
import math
import re
import statistics
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

BLANK = -math.inf  # stands for a row with nothing in it, which may be a lost value or only a gap in the layout
OVERLOAD = 9e37  # from here up, an instrument's code for an overload or for no value

_MISSING = re.compile(
    r"|-+|[+-]?(nan|inf|infinity|∞)|n/?a|null|none|err(or)?|ovld|overload|over|ol|#[\w/]+[!?]|#n/?[av]|#+"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})?")
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_CLOCK = re.compile(rf"{_DATE}|({_DATE}[ t])?\d\d?:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m|z|[+-]\d\d:?\d\d)?")
_DELIMITERS = "\t;, |"
_SKIPPED = "#header"  # in place of a line that is known not to be a row
_SAMPLE = 50_000  # characters of numbers in a file that settle its layout
_FEW = 16  # rows: so few can rise by chance
_MOST_EXTRA = 3  # columns beside a frame's readings: its number, the date and the time


def _number(cell: str, decimal: str) -> float | None:
    """The cell's value; NaN if it is marked as missing, and None if it is text."""
    if "," in cell or decimal == "," or not _NUMBER.fullmatch(cell):
        if _MISSING.fullmatch(cell):
            return math.nan
        grouping = re.escape("." if decimal == "," else ",")
        if re.fullmatch(rf"[+-]?\d{{1,3}}([{grouping}\s']\d{{3}})+({re.escape(decimal)}\d*)?", cell):
            cell = re.sub(rf"[{grouping}\s']", "", cell)
        if decimal == ",":
            cell = cell.translate(str.maketrans(",.", ".,"))
        if not _NUMBER.fullmatch(cell):
            return None
    return value if abs(value := float(cell)) < OVERLOAD else math.nan


def _numeric(cell: str) -> bool:
    return not _MISSING.fullmatch(cell) and any(_number(cell, mark) is not None for mark in ".,")


def _is_word(cell: str) -> bool:
    return not (_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell) or _numeric(cell) or _CLOCK.fullmatch(cell))


def _split(line: str, delimiter: str) -> list[str]:
    line = unicodedata.normalize("NFKC", line.strip() if delimiter == " " else line.rstrip("\r\n"))
    cells = line.split(None if delimiter == " " else delimiter) if line else []
    if '"' in line:
        with contextlib.suppress(csv.Error):  # with the wrong delimiter, a long row is too large a cell
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().lower().replace("\N{MINUS SIGN}", "-") for cell in cells]


def _is_data(cells: list[str]) -> bool:
    """Whether a row is mostly values, lost ones included. A comment, a title or a row of units is not."""
    if not cells or (cells[0].startswith("#") and _is_word(cells[0])):
        return False
    words = sum(map(_is_word, cells))
    return sum(bool(cell.strip("-")) and not _CLOCK.fullmatch(cell) for cell in cells) > 2 * words


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and cells[0] in ("0", "1") and cells == [str(int(cells[0]) + i) for i in range(len(cells))]


class _Layout(NamedTuple):
    delimiter: str
    first: int  # the number of the first line of values
    width: int  # of a row, in cells, up to the last that is ever filled
    rows: list[list[str]]  # of the sample, at that width


def _layout(sample: list[str], delimiter: str) -> _Layout | None:
    data = [(number, cells) for number, line in enumerate(sample, 1) if _is_data(cells := _split(line, delimiter))]
    numbered = data and _counts_up([cell for cell in data[0][1] if cell and not _is_word(cell)])  # it names the columns
    if not (data := data[bool(numbered) :]):
        return None
    usual = statistics.mode(len(cells) for _, cells in data)
    # A header may have numbers in it. A line that is nearly a frame is no part of one.
    rowlike = [
        len(cells) > max(usual / 2, _FEW) or (len(cells) == usual and not _is_word(cells[0])) for _, cells in data
    ]
    data = data[np.argmax(rowlike) :]
    width = max(i + 1 for _, cells in data for i, cell in enumerate(cells[:usual]) if cell)
    return _Layout(delimiter, data[0][0], width, [(cells + [""] * width)[:width] for _, cells in data])


def _decimal_mark(cells: list[str], name: str) -> str:
    cells = list(filter(_numeric, cells))
    comma = next((cell for cell in cells if "," in cell), None)
    fitting = [mark for mark in ".," if comma and all(_number(cell, mark) is not None for cell in cells)]
    if len(fitting) == 2 and any(_GROUPED.fullmatch(cell) and "," not in cell for cell in cells):
        raise ValueError(
            f"in {name}, the comma of {comma!r} could mark decimals or thousands; say which with --decimal"
        )
    return fitting[-1] if fitting else "."


def is_axis(values: np.ndarray) -> bool:
    """Whether a column counts or tells the time: it rises, but for starting again now and then, or never changes."""
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps < 0).sum() <= len(steps) // 16)


def _axes(layout: _Layout) -> list[bool]:
    def column(cells: tuple[str, ...]) -> bool:
        mark = "," if any("," in cell and _number(cell, ".") is None for cell in cells) else "."
        values = np.array([_number(cell, mark) for cell in cells], float)
        return any(map(_CLOCK.fullmatch, cells)) or is_axis(values)

    return list(map(column, zip(*layout.rows, strict=True)))


def _frame_columns(layout: _Layout, widths: tuple[int, ...]) -> range | None:
    """Where a frame's readings are, if each row holds one. It may have several samples of each."""
    rows = layout.rows
    empty = next(i for i in range(layout.width) if any(row[i] for row in rows))
    start = empty + _counts_up([row[empty] for row in rows])
    for size in (each * samples for samples in range(1, layout.width // min(widths) + 1) for each in widths):
        extra = layout.width - start - size
        if extra == 0:
            return range(start, layout.width)
        if 0 < extra <= _MOST_EXTRA and all((axes := _axes(layout))[start : start + extra]):
            return range(start + extra, layout.width)
        if 0 < extra <= _MOST_EXTRA and all(axes[-extra:]):
            return range(start, start + size)
    return None


def _is_counted(layout: _Layout) -> bool:
    """Whether the first of two columns counts or tells the time, or the second numbers each frame's patterns.

    Then "10,53" and "20,48" are not two decimals.
    """
    first, second = ([row[i] for row in layout.rows] for i in (0, 1))
    rise, step = (np.diff(np.array(x, float)) if all(map(str.isdecimal, x)) else np.zeros(1) for x in (first, second))
    patterns = (step == 1).mean() > 0.4 and np.isin(step, (0, 1)).mean() > 0.85 if len(first) > _FEW else False
    return bool(_counts_up(first) or patterns or (len(first) > _FEW and (rise > 0).all()))


def _chosen(layouts: list[_Layout], widths: tuple[int, ...]) -> _Layout:
    """The delimiter that gives rows of frames, or else one that reads the most lines in the fewest cells."""
    clean = [layout for layout in layouts if not any(map(_is_word, layout.rows[0]))] or layouts
    whole = [layout for layout in clean if 2 * len(layout.rows) > max(len(other.rows) for other in clean)]
    wide, counted = [x for x in clean if x.width >= min(widths)], [x for x in whole if x.width == 2 and _is_counted(x)]
    single = [x for x in whole if x.width == 1 and not any(_is_word(row[0]) for row in x.rows)]  # "0,53" is one number
    return (wide or counted or single or [x for x in whole if x.width <= 3] or whole)[0]


def _sampled(lines: Iterator[str], wanted: int, live: bool) -> list[str]:
    """The first lines: enough to settle the layout, or if they come `live`, those of the first frame."""
    sample: list[str] = []
    size = count = 0
    for line in lines:
        sample.append(line)
        cells = max((len(cells) for each in _DELIMITERS if _is_data(cells := _split(line, each))), default=0)
        size, count = size + len(line) * bool(cells), count + (cells if cells >= wanted else bool(cells))
        if count >= wanted if live else size > _SAMPLE and len(sample) > 40:
            break
    return sample


def _without_labview_headers(lines: Iterable[str]) -> Iterator[str]:
    """LabVIEW repeats its header before each segment, and numbers can outnumber the words in it."""
    labview = False
    for line in lines:
        labview = labview or line.lstrip("\ufeff").startswith("LabVIEW Measurement")
        header = line[:1] == "*" or not line.strip("\t,\r\n") or _is_word(re.split("[\t,]", line.lower().rstrip())[0])
        yield _SKIPPED if labview and header else line


class Table(NamedTuple):
    """The rows of values that a text holds. NaN is a lost value, and a row of `BLANK` had nothing in it."""

    rows: Iterator[np.ndarray]
    frames: bool  # whether each row is a frame


def read_table(
    lines: Iterable[str], name: str, widths: tuple[int, ...], decimal: str | None, column: int | None, live: bool
) -> Table:
    """Read a table whose rows are frames of one of these `widths`, or which lists readings beside their times."""
    pending = _without_labview_headers(lines)
    sample = _sampled(pending, min(widths), live)
    layouts = [layout for delimiter in _DELIMITERS if (layout := _layout(sample, delimiter))]
    if not layouts:
        raise ValueError(f"{name} has no row of numbers")
    layout = _chosen(layouts, widths)
    alone = len(layout.rows) == 1 and not live  # one long row
    frames = None if column is not None or alone else _frame_columns(layout, widths)
    if column is not None:
        if not 1 <= column <= layout.width:
            raise ValueError(f"{name} has columns 1 to {layout.width}, and no column {column}")
        kept = [column - 1]
    elif frames is not None:
        kept, heads = list(frames), _split(sample[layout.first - 2], layout.delimiter)[frames.start : frames.stop]
        numbers = [int(found[1]) for head in heads if (found := re.fullmatch(r"[a-z_ ]+(\d{1,9})", head))]
        if len(set(numbers)) == len(kept) and numbers != sorted(numbers):
            raise ValueError(f"the numbered columns of {name} are out of order; put them in the order of the patterns")
    else:
        counts = [_counts_up(list(cells)) for cells in zip(*layout.rows, strict=True)]
        axes = _axes(layout) if len(layout.rows) > _FEW else counts
        kept = [i for i, axis in enumerate(axes) if not axis] or [layout.width - 1]
    mark = decimal or _decimal_mark([row[i] for row in layout.rows for i in kept], name)
    return Table(_rows(itertools.chain(sample, pending), name, layout, kept, mark), frames is not None)


def _rows(lines: Iterable[str], name: str, layout: _Layout, kept: list[int], mark: str) -> Iterator[np.ndarray]:
    """A line that is not a whole row is held back: it is an error if more rows follow, and otherwise the end."""
    blanks, trouble, cut = 0, "", None
    for number, line in enumerate(lines, 1):
        cells = _split(line, layout.delimiter)
        if not any(cells):
            blanks += bool(cells) or len(kept) == 1
            continue
        if number < layout.first or (cells[0].startswith("#") and _is_word(cells[0])):
            blanks *= number >= layout.first
            continue
        values = [_number(cells[i], mark) if i < len(cells) else math.nan for i in kept]
        ragged = any(cells[layout.width :]) or (len(kept) > 1 and len(cells) < layout.width)
        if None in values or _is_word(cells[0]) or ragged:
            unread = [cells[i] for i, value in zip(kept, values, strict=True) if value is None]
            word = cells[0] if _is_word(cells[0]) else next(iter(unread), "")
            found = f"{word!r} where a number should be" if word else f"{len(cells)} values, and not {layout.width}"
            if not (trouble or word) and len(cells) < layout.width:
                cut = np.array(values[: max(len(cells) - 1 - kept[0], 0)], float)  # its last number may be cut short
            trouble = trouble or f"line {number} of {name} has {found}"
            if _is_data(cells) and (word != cells[0]) and (word or len(cells) > layout.width):
                raise ValueError(trouble)
            if word and any(map(_numeric, cells)):
                warnings.warn(f"line {number} of {name} has {word!r}, and is taken for a footer", stacklevel=2)
            continue
        if trouble:
            raise ValueError(trouble)
        yield from itertools.repeat(np.full(len(kept), BLANK), blanks)
        blanks = 0
        yield np.array(values)
    if cut is not None:
        yield np.pad(cut, (0, len(kept) - len(cut)), constant_values=math.nan)
    elif not trouble:
        yield from itertools.repeat(np.full(len(kept), BLANK), blanks)
