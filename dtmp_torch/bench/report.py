"""What a benchmark gives, and its files."""

import csv
import dataclasses
import importlib.util
import json
import warnings
from pathlib import Path
from typing import Any

from dtmp_torch._support import files
from dtmp_torch.bench import plots, tables
from dtmp_torch.bench.cells import Row


def write_text(path: Path, text: str) -> None:
    with files.atomic(path) as scratch:
        scratch.write_text(text, "utf-8", "backslashreplace")


def _as_text(value: object) -> object:
    """A name that a spreadsheet would run as a formula gets an apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _write_csv(path: Path, rows: list[Row]) -> None:
    with (
        files.atomic(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The figures of a benchmark. It prints as Markdown tables.

    Attributes:
        rows: a dict for each video, method and rate, with the columns of `bench.csv`.
        setup: the machine, the versions and the settings.
    """

    rows: list[Row]
    setup: dict[str, Any]

    @property
    def categories(self) -> list[Row]:
        """A dict of means for each category, method and rate, and then those of the category "Overall"."""
        return tables.summary(self.rows)

    def __repr__(self) -> str:
        return f"Report({len(self.rows)} rows, of which {sum(bool(row['error']) for row in self.rows)} failed)"

    def __str__(self) -> str:
        machine = ", ".join(f"{name} {value}" for name, value in self.setup["machine"].items())
        notes = (note.replace("*", r"\*") + "\n" for note in tables.NOTES)
        return "\n".join([f"{machine}\n", *notes, *map(tables.markdown, tables.tables(self.rows))])

    _repr_markdown_ = __str__


def write(report: Report, folder: Path) -> None:
    """The tables and the plots."""
    _write_csv(folder / "bench.csv", report.rows)
    _write_csv(folder / "categories.csv", report.categories)
    write_text(folder / "bench.json", json.dumps(report.setup | {"cells": report.rows}, indent=1))
    write_text(folder / "bench.md", str(report))
    write_text(folder / "bench.tex", "\n".join(map(tables.latex, tables.tables(report.rows))))
    if importlib.util.find_spec("matplotlib") is None:
        warnings.warn("there are no plots without matplotlib; install it, and run this again", stacklevel=4)
        return
    for name, figure in plots.figures(report.rows):
        for kind in ("pdf", "png"):
            with files.atomic(folder / f"{name}.{kind}") as scratch:
                figure.savefig(scratch, format=kind, dpi=150)
