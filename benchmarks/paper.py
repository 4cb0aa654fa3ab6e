"""Draw the paper's figures from any clips, each as a PDF with its data beside it."""

import csv
import dataclasses
import itertools
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch import methods
from dtmp_torch.training.videos import GeneratedVideo

OFFLINE = {method.name: method for method in (methods.Fast(), methods.Paper(), methods.TMP(), methods.SpaRCS())}
# Every stream starts from the same warm-up, so that only the online algorithms are compared.
ONLINE = {
    method.name: method
    for method in (methods.Fast(), methods.Paper(warm_up_method=methods.Fast()), methods.CORPCA(), methods.CORPCAOF())
}
EVOLVING = ("fast", "paper")


class Run(NamedTuple):
    """One method on one clip. The curves and the pictures are of the last solve: the clip, or a stream's last frame."""

    psnr: float
    fps: float
    curve: list[float]
    predicted: float | None  # the PSNR, by state evolution
    predicted_curve: list[float]
    errors: list[Tensor]  # of the prior's input, in stated standard deviations, at each iteration
    pictures: tuple[Tensor, ...]


def run(video: Tensor, method: Any, rate: float, warm_up: int | None) -> Run:
    """Solve a clip offline, or as a stream after `warm_up` frames."""
    op, curve, errors, truth = dtmp.FrameDCT(video.shape[1:], rate), [], [], video[:warm_up]
    y = op.A(video)

    def note(progress: dtmp.Progress) -> None:
        curve[progress.iteration - 1 :] = [dtmp.psnr(progress.frames, truth)]
        if method.name == "paper":
            error = (progress.observed - truth) / progress.statistics.variance[:, None, None].sqrt()
            errors[progress.iteration - 1 :] = [error.flatten().cpu()]

    if warm_up is None:
        result, seconds = common.timed(lambda: dtmp.separate(y, op, method, callback=note), video.device)
        frames, last = result.frames, result[-1]
    else:
        stream, steps = dtmp.OnlineSeparator(op, method), []
        stream.warm_up(y[:warm_up])
        for t in range(warm_up, len(video)):
            if t == len(video) - 1:  # only the last frame is watched, and it is left out of the time
                with tempfile.TemporaryDirectory() as folder:
                    stream.save(Path(folder, "state.npz"))
                    truth, stream = video[t:], dtmp.OnlineSeparator(op, method, callback=note)
                    stream.load(Path(folder, "state.npz"), video.device)
            last, taken = common.timed(lambda t=t, stream=stream: stream.step(y[t]), video.device)
            steps.append((last.frames, taken))
        frames = torch.stack([frame for frame, _ in steps])
        seconds = sum(taken for _, taken in steps[:-1]) * len(steps) / (len(steps) - 1)
    predicted, expected = None, []
    if method.name in EVOLVING:  # for its curve it runs as many iterations as the solver did
        names = ("frame_iterations", "frame_tolerance") if warm_up else ("iterations", "tolerance")
        same = dataclasses.replace(method, **dict(zip(names, (len(curve), 0), strict=True)))
        predicted, expected = dtmp.predict(video, rate, same, warm_up=warm_up)
        predicted = dtmp.predict(video, rate, method, warm_up=warm_up).psnr if warm_up else predicted
    pictures = (last.frames, last.background, last.foreground / 2 + 0.5)
    psnr = dtmp.psnr(frames, video[-len(frames) :])
    return Run(psnr, len(frames) / seconds, curve, predicted, expected, errors, pictures)


def save(figure: Figure, stem: str, head: list[str], rows: list[tuple[object, ...]]) -> None:
    figure.savefig(f"{stem}.pdf")
    with open(f"{stem}.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([head, *rows])


def curves(runs: dict[str, Run], title: str, stem: str) -> None:
    """PSNR by iteration, with state evolution dashed."""
    figure, rows = Figure(figsize=(7, 3.6), layout="constrained"), []
    axes = figure.subplots()
    for name, run in runs.items():
        steps = range(1, len(run.curve) + 1)
        (line,) = axes.plot(steps, run.curve, marker=".", label=name)
        if run.predicted_curve:
            axes.plot(steps, run.predicted_curve, "--x", color=line.get_color(), label=f"{name}, state evolution")
        rows += [(name, *each) for each in itertools.zip_longest(steps, run.curve, run.predicted_curve)]
    axes.set(title=title, xlabel="Iteration", ylabel="PSNR (dB)")
    axes.locator_params("x", integer=True)
    figure.legend(loc="outside right center", fontsize=8, frameon=False)
    save(figure, stem, ["method", "iteration", "psnr", "predicted_psnr"], rows)


def quantiles(errors: list[Tensor], title: str, stem: str) -> None:
    """QQ plots of the prior's input error at the first and the tenth iteration, or the last if it came sooner."""
    figure, normal, rows = Figure(figsize=(7, 3.6), layout="constrained"), torch.linspace(-4, 4, 81), []
    for axes, index in zip(figure.subplots(1, 2), (0, min(9, len(errors) - 1)), strict=True):
        ordered = errors[index].sort().values
        found = ordered[(torch.special.ndtr(normal) * (len(ordered) - 1)).round().long()]
        axes.plot(normal, found, "+")
        axes.axline((0, 0), slope=1, color="grey", linewidth=1)
        axes.set(title=f"Iteration {index + 1}", xlabel="Normal quantile", ylabel="Error / stated deviation")
        rows += [(index + 1, *pair) for pair in zip(normal.tolist(), found.tolist(), strict=True)]
    figure.suptitle(title)
    save(figure, stem, ["iteration", "normal_quantile", "error_quantile"], rows)


def pictures(truth: Tensor, runs: dict[str, Run], title: str, stem: str) -> None:
    """One row for each method: the original, its frame, its background and its foreground."""
    figure = Figure(figsize=(10, 0.4 + 2.5 * len(runs) * truth.shape[0] / truth.shape[1]), layout="constrained")
    for row, (name, run) in zip(figure.subplots(len(runs), 4, squeeze=False), runs.items(), strict=True):
        labels = ("Original", f"{name}, {run.psnr:.1f} dB", "Background", "Foreground")
        for axes, label, picture in zip(row, labels, (truth, *run.pictures), strict=True):
            axes.imshow(picture.cpu(), cmap="gray", vmin=0, vmax=1, interpolation="none")
            axes.set_title(label, fontsize=9)
            axes.set_axis_off()
    figure.suptitle(title)
    figure.savefig(f"{stem}.pdf")
    shown = {name: torch.stack(run.pictures).cpu().numpy() for name, run in runs.items()}
    np.savez_compressed(f"{stem}.npz", original=truth.cpu().numpy(), **shown)


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__, clips=False)
    parser.add_argument("clips", nargs="*", type=Path, default=[Path("generated")], help="default: a generated scene")
    parser.add_argument("--output", type=Path, default=Path("results/paper"))
    parser.add_argument("--size", nargs=2, type=int, default=(96, 128), metavar=("H", "W"))
    parser.add_argument("--start", type=int, default=40, help="the first frame")
    parser.add_argument("--frames", type=int, default=30, help="solved offline, and as each stream's warm-up")
    parser.add_argument("--streamed", type=int, default=12, help="frames solved online; at least 2")
    parser.add_argument("--methods", nargs="+", default=[*OFFLINE, *ONLINE])
    parser.add_argument("--modes", nargs="+", choices=("offline", "online"), default=["offline", "online"])
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    print(common.machine(args.device))
    print(common.header("Clip", "Mode", "Rate", "Method", "dB", "FPS", "Predicted dB", "Largest gap on the curve"))
    for path in args.clips:
        count = args.frames + args.streamed
        if path == Path("generated") and not path.exists():
            video = GeneratedVideo(tuple(args.size)).clip(count, args.start)[0].to(args.device)
        else:
            video = common.load_clip(path, count, args.size, args.start).frames.to(args.device)
        for mode, rate in (("offline", 0.1), ("online", 0.1), ("online", 0.3)):
            chosen, warm_up, clip = (
                (OFFLINE, None, video[: args.frames]) if mode == "offline" else (ONLINE, args.frames, video)
            )
            runs = {
                name: run(clip, method, rate, warm_up)
                for name, method in chosen.items()
                if name in args.methods and mode in args.modes
            }
            for name, found in runs.items():
                gap = max((abs(a - b) for a, b in zip(found.curve, found.predicted_curve, strict=False)), default=None)
                figures = map(common.rounded, (found.psnr, found.fps, found.predicted, gap), (2, 1, 2, 2))
                print(common.row([path.stem, mode, rate, name, *figures]), flush=True)
            stem, title = args.output / f"{path.stem}_{mode}_{rate}", f"{path.stem}, {mode}, rate {rate}"
            if runs:
                curves(runs, title, f"{stem}_psnr")
                pictures(clip[-1], runs, title, f"{stem}_pictures")
            if mode == "offline" and "paper" in runs:
                quantiles(runs["paper"].errors, title, f"{stem}_qq")


if __name__ == "__main__":
    main()
