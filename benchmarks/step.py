"""The time of a stream's step, and how much of its speed it keeps in a user's loop and beside a busy process.

A user's loop copies each result into a large tensor, which is a parallel operation of torch's.
"""

import contextlib
import functools
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.training.videos import GeneratedVideo

CPU, BASE = torch.device("cpu"), (240, 320)


@contextlib.contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def seconds(stream: dtmp.OnlineSeparator, state: Path, rows: Tensor, frames: Tensor | None = None) -> float:
    """The mean time of a step, going on from a saved state."""
    stream.load(state)

    def loop() -> None:
        for t, row in enumerate(rows):
            result = stream.step(row)
            if frames is not None:
                frames[t] = result.frames

    return common.timed(loop, CPU)[1] / len(rows)


def in_grey_steps(still: Path, pan: Path, rounds: int) -> dict[str, float]:
    """What other streams cost against one still, grey camera. They take turns, so that the machine's pace cancels."""
    count = common.WARM_UP + common.ONLINE
    grey, moving = dtmp.read_video(still, stop=count + 150), dtmp.read_video(pan, start=160, stop=160 + count)
    videos = {"Grey": grey[:count], "Colour": dtmp.read_video(still, stop=count, color=True), "A pan": moving}
    videos["Four cameras"], loops = torch.stack([grey[first : first + count] for first in (0, 50, 100, 150)]), []
    for name, video in videos.items():
        op = dtmp.FrameDCT(video.shape[1 if name == "Colour" else -2 :])
        stream, axis = dtmp.OnlineSeparator(op), int(name == "Four cameras")
        head, rows = op.A(video).tensor_split([common.WARM_UP], axis)
        stream.warm_up(head)
        loops.append((stream, iter(rows.movedim(axis, 0).tensor_split(rounds))))
    times = torch.tensor([[_mean_step(stream, next(parts)) for stream, parts in loops] for _ in range(rounds)])
    return dict(zip(videos, (times / times[:, :1]).median(0).values.tolist(), strict=True))


def _mean_step(stream: dtmp.OnlineSeparator, rows: Tensor) -> float:
    return common.timed(lambda: [stream.step(row).fit for row in rows], CPU)[1] / len(rows)


def whole_frames(path: Path, rounds: int) -> None:
    """`Subtractor` beside OpenCV's MOG2 on colour 720p. They take turns."""
    import cv2

    video = dtmp.read_video(path, color=True, stop=140, size=(720, 1280))
    frames = (255 * video).byte().permute(0, 2, 3, 1).contiguous().numpy()

    def times(subtractor: object) -> list[float]:
        return [common.timed(functools.partial(subtractor.apply, frame), CPU)[1] for frame in frames]

    makers = dtmp.Subtractor, cv2.createBackgroundSubtractorMOG2
    ours, theirs = torch.tensor([[times(make()) for make in makers] for _ in range(rounds)]).median(0).values
    own, other = (1e3 * float(x[common.WARM_UP :].mean()) for x in (ours, theirs))
    print(common.header("ms a frame", "MOG2", "Ratio", "Slowest step, in usual ones"))
    print(common.row([f"{x:.1f}" for x in (own, other, own / other, ours.max() / ours.median())]))


def by_size(shape: tuple[int, int], device: torch.device) -> tuple[float, float]:
    """Seconds for a step of two iterations, and for an FFT pair."""
    video = F.interpolate(GeneratedVideo(BASE).clip(42)[0][:, None], shape)[:, 0].to(device)
    op = dtmp.FrameDCT(shape)
    y, stream = op.A(video), dtmp.OnlineSeparator(op, dtmp.methods.Fast(iterations=2), iterations=2, tolerance=0)
    stream.warm_up(y[:33])  # past the extra upkeep of a young stream
    return common.typical_seconds(lambda: stream.step(y[stream.next_frame]), device, 1, 8), common.fft_pair(
        shape, device
    )


def by_count(frames: int, device: torch.device) -> tuple[float, float]:
    """Seconds a frame for six offline iterations, and the peak memory in clips. Run it in a fresh process."""
    op, scene = dtmp.FrameDCT(BASE), GeneratedVideo(BASE).clip(10)[0].to(device)
    y = torch.cat([op.A(scene.flip(0) if t % 20 else scene, start=t) for t in range(0, frames, 10)])
    dtmp.separate(y[:2], op)
    before = psutil.Process().memory_info().rss
    seconds = common.timed(lambda: dtmp.separate(y, op, iterations=6, tolerance=0), device)[1]
    return seconds / frames, (
        1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) - before
    ) / (4 * frames * BASE[0] * BASE[1])


def scaling(device: torch.device) -> None:
    """How time and memory grow with the frames' size and their count."""
    print(common.header("Size", "ms a step", "FFT pairs", "ns a pixel"))
    for height, width in (BASE, (576, 720), (1080, 1920)):
        step, pair = by_size((height, width), device)
        print(
            common.row(
                [f"{width}×{height}", f"{1e3 * step:.1f}", f"{step / pair:.0f}", f"{1e9 * step / height / width:.0f}"]
            )
        )
    print(common.header("Frames", "ms a frame", "Peak, in float32 clips"))
    for frames in (70, 700):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, peak = pool.apply(by_count, (frames, device))
        print(common.row([frames, f"{1e3 * seconds:.1f}", f"{peak:.1f}"]))


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__, clips=False)
    parser.add_argument("clips", nargs="*", type=Path, help="without any, show how a generated scene scales, on Linux")
    parser.add_argument("--methods", nargs="+", default=["fast"])
    parser.add_argument("--rounds", type=int, default=9, help="each times all three loops; the medians are printed")
    parser.add_argument("--pan", type=Path, help="compare colour, four cameras and this clip with the first, in grey")
    parser.add_argument("--whole", action="store_true", help="time Subtractor and MOG2 on the first clip")
    args = parser.parse_args()
    print(common.machine(CPU))
    if not args.clips:
        scaling(CPU)
        return
    if args.whole:
        whole_frames(args.clips[0], args.rounds)
        return
    if args.pan:
        costs = in_grey_steps(args.clips[0], args.pan, args.rounds)
        print(common.header(*costs), common.row([f"{cost:.1f}" for cost in costs.values()]), sep="\n")
        return
    print(common.header("Clip", "Method", "ms a step", "FFT pairs", "Kept in a user's loop", "Kept when busy"))
    folder = tempfile.TemporaryDirectory()
    for path in args.clips:
        clip = common.load_clip(path)
        op, frames = dtmp.FrameDCT(clip.frames.shape[-2:]), torch.zeros_like(clip.frames)
        head, rows = op.A(clip.frames).tensor_split([common.WARM_UP])
        for method in args.methods:
            stream, rounds = dtmp.OnlineSeparator(op, method), []
            stream.warm_up(head)
            stream.save(state := Path(folder.name, "state.npz"))
            for _ in range(args.rounds):
                bare, copying, pair = (
                    seconds(stream, state, rows),
                    seconds(stream, state, rows, frames),
                    common.fft_pair(op.shape, CPU),
                )
                with busy_process():
                    rounds.append((1e3 * bare, bare / pair, bare / copying, bare / seconds(stream, state, rows)))
                time.sleep(1.5)  # until the kernels try all their threads again
            figures = map(statistics.median, zip(*rounds, strict=True))
            print(common.row([clip.name, method, *map(format, figures, (".1f", ".0f", ".0%", ".0%"))]), flush=True)


if __name__ == "__main__":
    main()
