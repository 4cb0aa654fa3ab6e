"""PSNR and speed of the image denoisers on a folder of test pictures, at sigma 25 of 255."""

import importlib.util
import statistics
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.denoisers.base import probed

SIGMA = 25 / 255


def reference_bm3d(x: Tensor, sigma: float) -> Tensor:
    """The `bm3d` package, which has a non-commercial licence and is never required."""
    import bm3d

    return torch.from_numpy(bm3d.bm3d(x[0, 0].cpu().numpy(), sigma)).to(x)[None, None]


def divergences(pictures: list[Tensor], device: torch.device) -> None:
    """BM3D's closed-form divergence over that of a random probe."""
    denoiser, rng = dtmp.denoisers.BM3D(), torch.Generator().manual_seed(0)
    print(common.header("σ", "Least ratio", "Mean", "Largest"))
    for sigma in (0.003, 0.01, 0.03, 0.1, 0.3, 1.0):
        level, ratios = torch.full((1,), sigma, device=device), []
        for picture in pictures:
            noisy = (picture + sigma * torch.randn(picture.shape, generator=rng)).to(device)
            ratios.append(float(denoiser.with_divergence(noisy, level)[1] / probed(denoiser, noisy, level)[1]))
        print(common.row([sigma, *(f"{of(ratios):.2f}" for of in (min, statistics.mean, max))]), flush=True)


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__, clips=False, pictures=True)
    parser.add_argument("--reference", action="store_true", help="also run the bm3d package")
    parser.add_argument("--dncnn", nargs="*", type=Path, default=[], help="checkpoints to include")
    parser.add_argument("--divergence", action="store_true", help="check BM3D's divergence instead")
    args = parser.parse_args()
    if args.divergence:
        divergences(common.load_pictures(args.pictures), args.device)
        return
    denoisers: dict[str, Callable[[Tensor, float], Tensor]] = {
        name: getattr(dtmp.denoisers, name)().to(args.device) for name in ("Wavelet", "SlidingDCT", "BM3D", "SmallNet")
    }
    denoisers |= {path.stem: dtmp.denoisers.DnCNN.from_checkpoint(path).to(args.device) for path in args.dncnn}
    if args.reference:
        if importlib.util.find_spec("bm3d") is None:
            raise SystemExit("--reference needs `pip install bm3d`")
        denoisers["bm3d package"] = reference_bm3d
    rng = torch.Generator().manual_seed(0)
    clean = common.load_pictures(args.pictures)
    noisy = [(x + SIGMA * torch.randn(x.shape, generator=rng)).to(args.device) for x in clean]
    frame = torch.nn.functional.interpolate(noisy[-1], (240, 320))
    print(common.machine(args.device))
    print(common.header("Denoiser", "Mean dB", "ms for 320×240"))
    for name, denoiser in denoisers.items():
        score = statistics.mean(
            dtmp.psnr(denoiser(x, SIGMA).cpu(), truth) for x, truth in zip(noisy, clean, strict=True)
        )
        seconds = common.typical_seconds(lambda denoiser=denoiser: denoiser(frame, SIGMA), args.device, 1, 5)
        print(common.row([name, f"{score:.2f}", f"{1000 * seconds:.1f}"]), flush=True)


if __name__ == "__main__":
    main()
