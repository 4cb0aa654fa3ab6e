"""Figures of a result, and of a solver's progress. They need matplotlib."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.libraries import need
from dtmp_torch.denoisers.base import name_of
from dtmp_torch.methods import Choice
from dtmp_torch.metrics import psnr
from dtmp_torch.offline import separate
from dtmp_torch.operators import FrameDCT
from dtmp_torch.prediction import predict
from dtmp_torch.results import Result, last_pictures

_WIDTH = 7.0  # inches: that of a journal's page
_ROWS = 3


def _figure(width: float, height: float) -> Any:
    return need("matplotlib.pyplot").figure(figsize=(width, height), layout="constrained")


@public
def plot(result: Result, truth: Tensor | None = None, *, frames: Sequence[int] | None = None) -> Any:
    """A matplotlib figure of the recovered frames, their backgrounds and their masks, for the first camera.

    Args:
        result: of a clip, or of one frame.
        truth: the true frames, which get a column of their own and give each recovered one its PSNR.
        frames: the numbers of those to show, one a row; three from all over a clip when None.
    """
    truth = None if truth is None else checks.pixels("truth", truth)
    if truth is not None and truth.shape != result.frames.shape:
        raise ValueError(f"truth has shape {tuple(truth.shape)}, but the frames have {tuple(result.frames.shape)}")
    count, (height, width) = result.mask.shape[-3] if result.is_clip else 1, result.mask.shape[-2:]
    numbers = sorted({count * (2 * row + 1) // (2 * _ROWS) for row in range(_ROWS)}) if frames is None else frames
    titles = ["Truth"] * (truth is not None) + ["Recovered", "Background", "Mask"]
    figure = _figure(_WIDTH, 0.3 + len(numbers) * (_WIDTH - 0.3) / len(titles) * height / width)
    rows = figure.subplots(len(numbers), len(titles), squeeze=False)
    for row, t in zip(rows, numbers, strict=True):
        pictures = last_pictures(result[t] if result.is_clip else result)
        if truth is not None:
            true = dataclasses.replace(result, frames=truth)
            found, wanted = ((x[t] if x.is_clip else x) for x in (result, true))
            first = (0,) * (found.mask.ndim - 2)
            score = f"{psnr(found.frames[first].detach(), wanted.frames[first].to(found.frames)):.1f} dB"
            box = {"facecolor": "black", "edgecolor": "none", "pad": 1.5}
            row[1].text(0.03, 0.04, score, color="white", size=8, bbox=box, transform=row[1].transAxes)
            pictures.insert(0, last_pictures(wanted)[0])
        for axes, picture in zip(row, pictures, strict=True):
            axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1, interpolation="none")
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(f"Frame {t}" if result.is_clip else "", size=9)
    for axes, title in zip(rows[0], titles, strict=True):
        axes.set_title(title, size=9)
    return figure


@public
def plot_convergence(video: Tensor, rate: float = 0.1, methods: Sequence[Choice] = ("fast",)) -> Any:
    """A matplotlib figure of the PSNR after each iteration, beside what state evolution predicts.

    Args:
        video: the true clip (T, H, W), which is measured with `FrameDCT` and solved offline.
        rate: measurements per pixel.
        methods: ones that pass messages, as `separate` takes them.
    """
    video = checks.pixels("video", video)
    op = FrameDCT(video.shape[-2:], rate)

    def curve(method: Choice) -> tuple[str, list[float], list[float]]:
        expected, found = predict(video, rate, method).by_iteration, list[float]()
        separate(op.A(video), op, method, callback=lambda now: found.append(psnr(now.frames, video)))
        return method if isinstance(method, str) else getattr(method, "name", name_of(method)), found, expected

    curves = list(map(curve, [methods] if isinstance(methods, str) else methods))
    figure = _figure(_WIDTH / 2, 2.8)
    axes = figure.subplots()
    for name, found, expected in curves:
        (line,) = axes.plot(range(1, len(found) + 1), found, "o-", markersize=3, label=name)
        axes.plot(range(1, len(expected) + 1), expected, "--", color=line.get_color(), label=f"{name}, state evolution")
    axes.set(xlabel="Iteration", ylabel="PSNR (dB)")
    axes.locator_params("x", integer=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=8)
    return figure
