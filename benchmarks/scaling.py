"""How time and memory grow with frame size and frame count."""

import multiprocessing

import torch
import torch.nn.functional as F

import dtmp_torch as dtmp
from benchmarks import cell, common
from dtmp_torch.training.videos import GeneratedVideo

BASE = (240, 320)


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
    cell.reset_peak(device)
    before = cell.peak_megabytes(device) or 0
    seconds = common.timed(lambda: dtmp.separate(y, op, iterations=6, tolerance=0), device)[1]
    return seconds / frames, ((cell.peak_megabytes(device) or 0) - before) / (4e-6 * frames * BASE[0] * BASE[1])


def main() -> None:
    device = common.parser(__doc__, clips=False).parse_args().device
    print(common.machine(device))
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


if __name__ == "__main__":
    main()
