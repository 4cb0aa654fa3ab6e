"""BM3D's closed-form divergence over that of a random probe, on a folder of test pictures."""

import statistics

import torch

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.denoisers.base import probed


@torch.no_grad()
def main() -> None:
    args = common.parser(__doc__, clips=False, pictures=True).parse_args()
    denoiser, rng = dtmp.denoisers.BM3D(), torch.Generator().manual_seed(0)
    pictures = common.load_pictures(args.pictures)
    print(common.header("σ", "Least ratio", "Mean", "Largest"))
    for sigma in (0.003, 0.01, 0.03, 0.1, 0.3, 1.0):
        level, ratios = torch.full((1,), sigma, device=args.device), []
        for picture in pictures:
            noisy = (picture + sigma * torch.randn(picture.shape, generator=rng)).to(args.device)
            ratios.append(float(denoiser.with_divergence(noisy, level)[1] / probed(denoiser, noisy, level)[1]))
        print(common.row([sigma, *(f"{of(ratios):.2f}" for of in (min, statistics.mean, max))]), flush=True)


if __name__ == "__main__":
    main()
