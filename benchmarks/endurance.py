"""Stream a clip back and forth for many frames, and watch PSNR and memory."""

import torch

import dtmp_torch as dtmp
from benchmarks import cell, common
from dtmp_torch.metrics import decibels


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--method", default="fast")
    args = parser.parse_args()
    print(common.header("Clip", "Up to frame", "dB", "Worst frame, dB", "Peak MB"))
    for path in args.clips:
        video = common.load_clip(path, 250).frames.to(args.device)
        video = torch.cat([video, video.flip(0)])
        op = dtmp.FrameDCT(video.shape[1:])
        stream, errors = dtmp.OnlineSeparator(op, args.method), []
        stream.warm_up(op.A(video[: common.WARM_UP]))
        cell.reset_peak(args.device)
        for t in range(stream.next_frame, args.frames):
            frame = video[t % len(video)]
            errors.append(float((stream.step(op.A(frame, start=t)).frames - frame).square().mean()))
            if (t + 1) % max(1, args.frames // 5) == 0:
                figures = decibels(sum(errors) / len(errors)), decibels(max(errors)), cell.peak_megabytes(args.device)
                print(common.row([path.stem, t + 1, *map(common.rounded, figures, (2, 2, 0))]), flush=True)
                errors.clear()


if __name__ == "__main__":
    main()
