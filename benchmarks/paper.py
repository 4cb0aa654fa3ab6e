"""Draw the paper's figures from any clips, and print the figures behind them."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common, plots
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
    predicted: Any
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
    predicted = None
    if method.name in EVOLVING:
        # Offline it runs as many iterations as the solver did, so that the curves can be compared point by point.
        same = method if warm_up else dataclasses.replace(method, iterations=len(curve), tolerance=0)
        predicted = dtmp.predict(video, rate, same, warm_up=warm_up)
    pictures = (last.frames, last.background, last.foreground / 2 + 0.5)
    return Run(dtmp.psnr(frames, video[-len(frames) :]), len(frames) / seconds, curve, predicted, errors, pictures)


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
                predicted = gap = None
                if found.predicted:
                    predicted = found.predicted.psnr
                    gap = max(abs(a - b) for a, b in zip(found.curve, found.predicted.by_iteration, strict=False))
                figures = map(common.rounded, (found.psnr, found.fps, predicted, gap), (2, 1, 2, 2))
                print(common.row([path.stem, mode, rate, name, *figures]), flush=True)
            stem, title = args.output / f"{path.stem}_{mode}_{rate}", f"{path.stem}, {mode}, rate {rate}"
            if runs:
                plots.curves(runs, title, f"{stem}_psnr.png")
                plots.pictures(clip[-1], runs, title, f"{stem}_pictures.png")
            if mode == "offline" and "paper" in runs:
                plots.quantiles(runs["paper"].errors, title, f"{stem}_qq.png")


if __name__ == "__main__":
    main()
