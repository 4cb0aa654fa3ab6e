"""Tables of numbers, as instruments and spreadsheets save them."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from dtmp_torch._support.files import read_text

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})?")
Row = tuple[int, list[str]]


def _number(cell: str, decimal: str) -> float | None:
    """The cell's value; NaN if it is marked as missing, and None if it is text."""
    if cell in _MISSING:
        return math.nan
    grouping = re.escape("." if decimal == "," else ",")
    if re.fullmatch(rf"[+-]?\d{{1,3}}([{grouping}\s']\d{{3}})+({re.escape(decimal)}\d*)?", cell):
        cell = re.sub(rf"[{grouping}\s']", "", cell)
    if decimal == ",":
        cell = cell.translate(str.maketrans(",.", ".,"))
    return float(cell) if _NUMBER.fullmatch(cell) else None


def _numeric(cell: str) -> bool:
    return cell not in _MISSING and any(_number(cell, mark) is not None for mark in ".,")


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    """The rows from the first that is mostly numbers on, without blank ones."""
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        line = line.strip() if delimiter == " " else line
        split = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip().lower().replace("\N{MINUS SIGN}", "-") for cell in split]
        numbers = sum(_numeric(cell) or cell == "nan" for cell in cells)
        words = sum(cell not in _MISSING and not _numeric(cell) for cell in cells)
        if any(cells) and (rows or (numbers > words and not line.startswith("#"))):
            rows.append((number, cells))
    return rows


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 1 and cells[0] in ("0", "1") and cells == [str(int(cells[0]) + i) for i in range(len(cells))]


def _trimmed(rows: list[Row]) -> list[Row]:
    """Without empty columns at either side, a header of column numbers, or a column of row numbers."""
    while rows and all(cells[-1] == "" for _, cells in rows):
        rows = [(number, cells[:-1]) for number, cells in rows]
    if rows and _counts_up([cell for cell in rows[0][1] if cell]) and len(rows[0][1]) > 2:
        rows = rows[1:]
    while rows and all(cells[0] == "" for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    if _counts_up([cells[0] for _, cells in rows]) and all(len(cells) > 1 for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _decimal_mark(cells: list[str], path: Path) -> str:
    commas = [cell for cell in cells if "," in cell]
    if not commas:
        return "."
    fitting = [mark for mark in ".," if all(_number(cell, mark) is not None for cell in cells if _numeric(cell))]
    if len(fitting) == 2 and any(_GROUPED.fullmatch(cell) and "," not in cell for cell in cells):
        raise ValueError(
            f"in {path}, the comma of {commas[0]!r} could mark decimals or thousands; say which with --decimal"
        )
    return fitting[-1] if fitting else "."


def read_table(path: Path, widths: tuple[int, ...], decimal: str | None = None) -> np.ndarray:
    """The numbers in a CSV file whose rows have one of these widths, or which is one column. NaN marks a gap."""
    lines = read_text(path, errors="replace").split("\n")  # only the numbers matter, whatever the header's code page
    readings = [_trimmed(_rows(lines, delimiter)) for delimiter in "\t;, |"]
    wide = [rows for rows in readings if rows and len(rows[0][1]) in widths]
    column = [
        rows
        for rows in readings
        if rows and all(len(cells) == 1 and (_numeric(cells[0]) or cells[0] in _MISSING) for _, cells in rows)
    ]
    if not wide and not column:
        found = max((len(rows[0][1]) for rows in readings if rows), default=0)
        raise ValueError(
            f"{path} must have {widths[0]} numbers in each row, or one; its first row of numbers has {found}"
        )
    rows = (wide or column)[0]
    mark = decimal or _decimal_mark([cell for _, cells in rows for cell in cells], path)
    table = np.empty((len(rows), len(rows[0][1])))
    for i, (line, cells) in enumerate(rows):
        values = [_number(cell, mark) for cell in cells]
        if len(values) != table.shape[1]:
            raise ValueError(f"line {line} of {path} has {len(values)} values, and the first row has {table.shape[1]}")
        if None in values:
            raise ValueError(f"line {line} of {path} has {cells[values.index(None)]!r} where a number should be")
        table[i] = values
    return table
