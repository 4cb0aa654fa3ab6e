"""What a fine-tuned prior gains on the frames of a clip that it has not seen."""

from pathlib import Path

import torch

import dtmp_torch as dtmp
from benchmarks import common


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--prior", type=Path, required=True, help="from dtmp train CLIP --network prior --stop START")
    parser.add_argument("--start", type=int, default=200)
    args = parser.parse_args()
    print(common.header("Clip", "Prior", "Offline dB", "Online dB"))
    for path in args.clips:
        video = common.load_clip(path, start=args.start).frames.to(args.device)
        op, split = dtmp.FrameDCT(video.shape[1:]), common.WARM_UP
        y = op.A(video)
        for name, prior in (("shipped", None), ("fine-tuned", dtmp.priors.BandNet(args.prior))):
            stream = dtmp.OnlineSeparator(op, prior=prior)
            offline = dtmp.psnr(stream.warm_up(y[:split]).frames, video[:split])
            online = dtmp.psnr(torch.stack([stream.step(row).frames for row in y[split:]]), video[split:])
            print(common.row([path.stem, name, f"{offline:.2f}", f"{online:.2f}"]), flush=True)


if __name__ == "__main__":
    main()
