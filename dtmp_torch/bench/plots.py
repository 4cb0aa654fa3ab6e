"""The benchmark's figures. What is from a part of a video is drawn hollow."""

from collections.abc import Iterator, Sequence
from typing import Any

from dtmp_torch._support.libraries import need
from dtmp_torch.bench import tables
from dtmp_torch.bench.cells import Row

_MARKERS = "osD^vP<>Xh"


def _axes(height: float) -> Any:
    axes = need("matplotlib.figure").Figure(figsize=(7, height), layout="constrained").subplots()
    axes.grid(alpha=0.3)
    return axes


def _text(name: str) -> str:
    return name.replace("$", r"\$")


def _draw(axes: Any, method: str, index: int, points: Sequence[tuple[float, float, bool]], joined: bool) -> Any:
    style = {"color": f"C{index % 10}", "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5, "linestyle": ""}
    axes.plot([x for x, *_ in points], [y for _, y, _ in points], "-" if joined else " ", color=style["color"])
    for x, y, whole in points:
        axes.plot(x, y, **style, markerfacecolor=style["color"] if whole else "none")
    return axes.plot([], [], **style)[0], _text(method)


def _finished(axes: Any, entries: list[tuple[Any, str]], is_speed: bool) -> Any:
    if is_speed:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(need("matplotlib.ticker").LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    axes.figure.legend(*zip(*entries, strict=True), loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    return axes.figure


def _by_category(means: Sequence[Row], name: str, rate: float, order: list[str]) -> Any:
    categories, found = tables.at_rate(means, name, rate)
    axes, entries = _axes(1.3 + 0.28 * len(categories)), []
    for method, rows in found.items():
        own = [(rows[c][name], y, rows[c]["whole"]) for y, c in enumerate(categories) if rows[c][name] is not None]
        entries.append(_draw(axes, method, order.index(method), own, False))
    labels = [_text(tables.label(next(iter(found.values()))[category])) for category in categories]
    axes.set_yticks(range(len(categories)), labels)
    axes.set(xlabel=f"{tables.TITLES[name]} at rate {rate:g}", ylim=(len(categories) - 0.5, -0.5))
    return _finished(axes, entries, name == "fps")


def _trade_off(overall: Sequence[Row], order: list[str]) -> Any:
    axes, entries = _axes(3.8), []
    for method in dict.fromkeys(row["method"] for row in overall):
        rows = sorted((row for row in overall if row["method"] == method), key=lambda row: row["rate"])
        entries.append(
            _draw(axes, method, order.index(method), [(x["fps"], x["psnr"], x["whole"]) for x in rows], True)
        )
        for row in rows:
            axes.annotate(f"{row['rate']:g}", (row["fps"], row["psnr"]), (5, -3), textcoords="offset points", size=7)
    axes.set(xlabel="Frames per second; the labels are rates", ylabel="PSNR (dB)")
    return _finished(axes, entries, True)


def figures(rows: Sequence[Row]) -> Iterator[tuple[str, Any]]:
    """Each with a name for its files."""
    means, order = tables.comparable(tables.summary(rows)), list(dict.fromkeys(row["method"] for row in rows))
    for name in ("f_measure", "fps", "psnr"):
        for rate in tables.rates_of(means):
            if tables.at_rate(means, name, rate)[0]:
                yield f"{name}_{rate:g}", _by_category(means, name, rate, order)
    if overall := [row for row in means if row["category"] == tables.OVERALL and row["psnr"] is not None]:
        yield "bench", _trade_off(overall, order)
