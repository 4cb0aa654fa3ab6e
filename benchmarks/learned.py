"""PSNR and seconds of the default method and the paper's, with each image denoiser."""

import statistics
from pathlib import Path

import torch

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch import denoisers


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--dncnn", nargs="*", type=Path, default=[], help="checkpoints to include")
    parser.add_argument("--size", nargs=2, type=int, default=(96, 128), metavar=("H", "W"))
    parser.add_argument("--frames", type=int, default=16)
    parser.add_argument("--rate", type=float, default=0.2)
    parser.add_argument("--only", nargs="+", help="run only the denoisers with these names")
    args = parser.parse_args()
    chosen = {name: getattr(denoisers, name)() for name in ("SlidingDCT", "BM3D", "SmallNet")}
    chosen |= {path.stem: denoisers.DnCNN.from_checkpoint(path) for path in args.dncnn}
    videos = [common.load_clip(path, args.frames, args.size, 40).frames.to(args.device) for path in args.clips]
    op = dtmp.FrameDCT(args.size, args.rate)

    def solve(video: torch.Tensor, method: str, denoiser: torch.nn.Module) -> tuple[float, float]:
        y = op.A(video)
        result, seconds = common.timed(lambda: dtmp.separate(y, op, method, image_denoiser=denoiser), args.device)
        return dtmp.psnr(result.frames, video), seconds

    print(common.machine(args.device))
    print(common.header("Denoiser", "fast, dB", "fast, s", "paper, dB", "paper, s"))
    for name in args.only or chosen:
        cells = []
        for method in ("fast", "paper"):
            scores, seconds = zip(
                *(solve(video, method, chosen[name].to(args.device)) for video in videos), strict=True
            )
            cells += [f"{statistics.mean(scores):.2f}", f"{statistics.mean(seconds):.1f}"]
        print(common.row([name, *cells]), flush=True)


if __name__ == "__main__":
    main()
