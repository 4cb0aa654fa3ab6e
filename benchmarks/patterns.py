"""Learn the binary masks of a snapshot camera on generated clips, and compare them with random ones on real clips.

One tile of 8×8 pixels is learnt for each of 8 frames, and repeated across the picture.
"""

import statistics

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.training import clips

_FRAMES, _TILE, _SIDE, _BATCH = 8, 8, 32, 4


class Binary(nn.Module):
    """Tiles of 0 and 1, through which a gradient passes as if they were the logits' sigmoid."""

    def forward(self, logits: Tensor) -> Tensor:
        soft = logits.sigmoid()
        return (soft + ((logits > 0).to(soft) - soft).detach()).tile(_SIDE // _TILE, _SIDE // _TILE)


def learnt(start: Tensor, steps: int) -> Tensor:
    model = dtmp.Separator(dtmp.CodedExposure(nn.Parameter(torch.ones(_FRAMES, _SIDE, _SIDE)), calibrate=False))
    model.masks = nn.Parameter(start.clone())
    parametrize.register_parametrization(model, "masks", Binary(), unsafe=True)
    optimiser, source = torch.optim.Adam(model.parameters(), 0.05), clips.generated()
    schedule, rng = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), torch.Generator().manual_seed(0)
    for _ in range(steps):
        truth = source(rng).frames[:_BATCH, :_FRAMES, _SIDE // 2 :, _SIDE // 2 :][..., :_SIDE, :_SIDE]
        errors = (model(model.op.A(truth)).frames - truth).square().mean((1, 2, 3))
        optimiser.zero_grad()
        (errors + 1e-5).log().mean().backward()
        optimiser.step()
        schedule.step()
    return model.masks.detach()[:, :_TILE, :_TILE].round()


def psnr(video: Tensor, masks: Tensor) -> float:
    height, width = video.shape[-2:]
    op = dtmp.CodedExposure(masks.tile(height // masks.shape[1], width // masks.shape[2]).to(video), calibrate=False)
    return dtmp.psnr(dtmp.separate(op.A(video), op).frames, video)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--steps", type=int, default=200)
    args, rng = parser.parse_args(), torch.Generator().manual_seed(0)
    start = 0.3 * torch.randn(_FRAMES, _TILE, _TILE, generator=rng)
    tile, seconds = common.timed(lambda: learnt(start, args.steps), torch.device("cpu"))
    print(f"{args.steps} steps took {seconds:.0f} s, and left {tile.mean():.0%} of the masks open")
    videos = [common.load_clip(path, _FRAMES, (240, 320), 60).frames.to(args.device) for path in args.clips]
    noise = torch.rand(_FRAMES, 240, 320, generator=rng)
    rows = {"Random": noise < 0.5, "Random, as open as the learnt": noise < tile.mean(), "The first tile": start > 0}
    print(common.header("Masks", *(path.stem for path in args.clips), "Mean"))
    for name, masks in (rows | {"Learnt": tile}).items():
        found = [psnr(video, masks) for video in videos]
        print(common.row([name, *(f"{x:.2f}" for x in (*found, statistics.mean(found)))]), flush=True)


if __name__ == "__main__":
    main()
