"""From rows to tables: means over a category's videos and then over the categories, as CDnet takes them."""

import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from dtmp_torch.bench import catalogue
from dtmp_torch.bench.cells import FIGURES, Row
from dtmp_torch.bench.entrants import PEERS

OVERALL = "Overall"
TITLES = {
    "recall": "Recall",
    "specificity": "Specificity",
    "fpr": "FPR",
    "fnr": "FNR",
    "pwc": "PWC",
    "precision": "Precision",
    "f_measure": "F-measure",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "fps": "FPS",
    "p99_ms": "p99 (ms)",
    "peak_mb": "Peak (MB)",
}
_DIGITS = {"specificity": 4, "fpr": 4, "pwc": 2, "psnr": 2, "p99_ms": 1, "peak_mb": 0}
_TIMES = "fps", "p99_ms", "peak_mb"
NOTES = (
    "* The category has a video that is not CDnet's. † From a part of a video, so not comparable with the rest.",
    "Published figures are from other machines. Those of F-measure are over all of CDnet's videos in full colour, and "
    "those of FPS are for one video of each category.",
)


def _mean(rows: Sequence[Row]) -> Row:
    """A figure that a video does not define is left out. If a video failed, there is none."""
    first, real = rows[0], [row for row in rows if not row["generated"]]
    mean = {name: first[name] for name in ("category", "method", "rate")} | {"generated": not real}
    mean |= {"whole": all(row["whole"] for row in rows), "stands_in": any(row["stands_in"] for row in rows)}
    mean["error"] = next((row["error"] for row in rows if row["error"]), None)
    for name in FIGURES:
        values = [row[name] for row in real or rows if row[name] is not None]
        mean[name] = (max if name == "peak_mb" else statistics.fmean)(values) if values and not mean["error"] else None
    return mean


def _groups(rows: Sequence[Row], *keys: str) -> list[list[Row]]:
    found: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        found.setdefault(tuple(row[key] for key in keys), []).append(row)
    return list(found.values())


def summary(rows: Sequence[Row]) -> list[Row]:
    """Each category's means, and then those over CDnet's categories, or over all if none of them is there."""
    categories = list(map(_mean, _groups(rows, "category", "method", "rate")))
    counted = [row for row in categories if row["category"] in catalogue.VIDEOS and not row["generated"]]
    counted = counted or [row for row in categories if not row["generated"]] or categories
    return categories + [_mean(group) | {"category": OVERALL} for group in _groups(counted, "method", "rate")]


def comparable(means: Sequence[Row]) -> list[Row]:
    """Without the quality of what ran on a part of its videos, wherever another method had the whole."""
    whole, quality = {row["category"] for row in means if row["whole"]}, set(FIGURES) - set(_TIMES)
    return [row if row["whole"] or row["category"] not in whole else row | dict.fromkeys(quality) for row in means]


class Table(NamedTuple):
    """Text in cells. The first row is the head."""

    title: str
    rows: list[list[str]]


def _shown(row: Row | None, name: str) -> str:
    if row is None or row[name] is None:
        return "failed" if row and row["error"] else "†" if row and not row["whole"] else "–"
    digits = (row[name] < 100) + (row[name] < 10) if name == "fps" else _DIGITS.get(name, 3)
    return f"{row[name]:.{digits}f}" + "†" * (not row["whole"])


def _published(name: str, rate: float) -> dict[str, dict[str, float]]:
    """By method and by category."""
    if name == "f_measure":
        names = *catalogue.VIDEOS, OVERALL
        return {method: dict(zip(names, each, strict=True)) for method, each in catalogue.F_MEASURES.items()}
    if name != "fps" or rate not in catalogue.TIMED_RATES:
        return {}
    place, timed = catalogue.TIMED_RATES.index(rate), catalogue.TABLE_I.items()
    return {method: {c: row.fps[i][place] for c, row in timed} for i, method in enumerate(catalogue.TIMED_METHODS)}


def rates_of(means: Sequence[Row]) -> list[float]:
    """Those of the methods. The peers have rate 1, and appear beside each."""
    return sorted({row["rate"] for row in means if row["method"] not in PEERS}) or [1.0]


def at_rate(means: Sequence[Row], name: str, rate: float) -> tuple[list[str], dict[str, dict[str, Row]]]:
    """The categories in order, and the rows of each method that has a figure, by category."""
    own = [row for row in means if row["rate"] == rate or row["method"] in PEERS]
    found = {group[0]["method"]: {row["category"]: row for row in group} for group in _groups(own, "method")}
    found = {method: rows for method, rows in found.items() if any(x[name] is not None for x in rows.values())}
    every = [row for rows in found.values() for row in rows.values()]
    categories = [c for c in dict.fromkeys(row["category"] for row in own) if c != OVERALL] + [OVERALL]
    return [c for c in categories if any(x["category"] == c and x[name] is not None for x in every)], found


def label(row: Row) -> str:
    """A category, with its marks."""
    return row["category"] + (" (generated)" if row["generated"] else "*" * row["stands_in"])


def _by_category(means: Sequence[Row], name: str, rate: float) -> Table:
    categories, found = at_rate(means, name, rate)
    published = _published(name, rate) if set(categories) & set(catalogue.VIDEOS) else {}
    rows = [["Category", *found, *(f"{method} (published)" for method in published)]]
    for category in categories:
        own = [each.get(category) for each in found.values()]
        others = [
            f"{each[category]:#.{2 + (name == 'fps' or category == OVERALL)}g}" if category in each else "–"
            for each in published.values()
        ]
        others = ["–"] * len(others) if category == OVERALL and not set(catalogue.VIDEOS) <= set(categories) else others
        rows.append([label(next(filter(None, own))), *(_shown(row, name) for row in own), *others])
    return Table(f"{TITLES[name]} at rate {rate:g}", rows)


def tables(rows: Sequence[Row]) -> Iterator[Table]:
    """All that a report shows."""
    means = comparable(summary(rows))
    found = (
        _by_category(means, name, rate) for name in ("f_measure", "fps", "psnr", "ssim") for rate in rates_of(means)
    )
    yield from (table for table in found if len(table.rows) > 1)
    overall = [row for row in means if row["category"] == OVERALL]
    body = [[row["method"], f"{row['rate']:g}", *(_shown(row, name) for name in FIGURES)] for row in overall]
    yield Table("Overall", [["Method", "Rate", *(TITLES[name] for name in FIGURES)], *body])
    names = "f_measure", "psnr", *_TIMES
    body = [
        [
            *(
                label(row),
                row["video"],
                row["method"],
                f"{row['rate']:g}",
                str(row["frames"]),
                str(row["video_frames"]),
            ),
            *(_shown(row, name) for name in names),
        ]
        for row in rows
    ]
    yield Table(
        "Every video",
        [["Category", "Video", "Method", "Rate", "Frames", "Of", *(TITLES[name] for name in names)], *body],
    )


def _escaper(special: str, others: dict[str, str]) -> Callable[[str], str]:
    table = {ord(sign): f"\\{sign}" for sign in special} | {ord(sign): text for sign, text in others.items()}
    return lambda text: re.sub(r"\s+", " ", text).translate(table)


_for_markdown = _escaper("\\|*<[`", {})
_for_latex = _escaper(
    "&%$#_{}",
    {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "†": r"$^\dagger$", "–": "--"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"},
)


def markdown(table: Table) -> str:
    head, *body = (f"| {' | '.join(map(_for_markdown, row))} |" for row in table.rows)
    return "\n".join([f"## {table.title}", "", head, "|---" * len(table.rows[0]) + "|", *body, ""])


def latex(table: Table) -> str:
    """It needs the package booktabs."""
    head, *body = (" & ".join(map(_for_latex, row)) + r" \\" for row in table.rows)
    lines = [f"% {table.title}", r"\begin{tabular}{l" + "r" * (len(table.rows[0]) - 1) + "}", r"\toprule", head]
    return "\n".join([*lines, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])
