"""The figures that the benchmarks draw."""

import statistics
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor


def curves(runs: dict[str, Any], title: str, path: str) -> None:
    """PSNR by iteration, with state evolution dashed."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, run in runs.items():
        (line,) = axes.plot(range(1, len(run.curve) + 1), run.curve, marker=".", label=name)
        if run.predicted:
            predicted = run.predicted.by_iteration
            label = f"{name}, state evolution"
            axes.plot(range(1, len(predicted) + 1), predicted, "--x", color=line.get_color(), label=label)
    axes.set(title=title, xlabel="iteration", ylabel="PSNR (dB)", xscale="log")
    axes.legend(loc="center right", fontsize=8)
    figure.savefig(path)


def quantiles(errors: list[Tensor], title: str, path: str) -> None:
    """QQ plots of the prior's input error at the first and the tenth iteration, or the last if it came sooner."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    normal = torch.linspace(-4, 4, 81)
    for axes, index in zip(figure.subplots(1, 2), (0, min(9, len(errors) - 1)), strict=True):
        ordered = errors[index].sort().values
        axes.plot(normal, ordered[(torch.special.ndtr(normal) * (len(ordered) - 1)).round().long()], "+")
        axes.axline((0, 0), slope=1, color="grey", linewidth=1)
        axes.set(title=f"iteration {index + 1}", xlabel="normal quantile", ylabel="error / stated deviation")
    figure.suptitle(title)
    figure.savefig(path)


def pictures(truth: Tensor, runs: dict[str, Any], title: str, path: str) -> None:
    """One row for each method: the original, its frame, its background and its foreground."""
    figure = Figure(figsize=(10, 0.4 + 2.5 * len(runs) * truth.shape[0] / truth.shape[1]), layout="constrained")
    for row, (name, run) in zip(figure.subplots(len(runs), 4, squeeze=False), runs.items(), strict=True):
        labels = ("original", f"{name}, {run.psnr:.1f} dB", "background", "foreground")
        for axes, label, picture in zip(row, labels, (truth, *run.pictures), strict=True):
            axes.imshow(picture.cpu(), cmap="gray", vmin=0, vmax=1)
            axes.set_title(label, fontsize=9)
            axes.set_axis_off()
    figure.suptitle(title)
    figure.savefig(path)


def trade_off(cells: list[dict[str, Any]], path: str) -> None:
    """PSNR against FPS, as means over the real videos, with a line through each method's rates."""
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes, real = figure.subplots(), [cell for cell in cells if not cell["generated"]]
    for method in dict.fromkeys(cell["method"] for cell in real):
        rates = sorted({cell["rate"] for cell in real if cell["method"] == method})
        groups = [[cell for cell in real if (cell["method"], cell["rate"]) == (method, rate)] for rate in rates]
        fps = [statistics.geometric_mean(cell["fps"] for cell in group) for group in groups]
        psnr = [statistics.mean(cell["psnr"] for cell in group) for group in groups]
        (line,) = axes.plot(fps, psnr, marker="o", label=method)
        shift = (-16 if method == "corpca-of" else 5, -3)  # it lies next to CORPCA
        for rate, *place in zip(rates, fps, psnr, strict=True):
            axes.annotate(rate, place, shift, textcoords="offset points", fontsize=7, color=line.get_color())
    count = len({cell["video"] for cell in real})
    title = f"Means over {count} videos at their own size; the labels are rates" if real else "No real video was given"
    axes.set(title=title, xlabel="frames per second", ylabel="PSNR (dB)", xscale="log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    if real:
        axes.legend(loc="lower center", ncols=2)
    figure.savefig(path, dpi=110)
