"""Train a small 3-D network on generated clips, and measure it as a `video_denoiser`.

The network corrects SmallNet's picture of each frame from the frames around it, so the row of SmallNet shows what
time adds. Streams and clips are as in `benchmarks.learned`, and of each file of snapshots the first is solved.
"""

import statistics
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dtmp_torch as dtmp
from benchmarks import common, learned
from dtmp_torch.io.readings.snapshots import read_snapshots
from dtmp_torch.training import clips
from dtmp_torch.training.trainer import Trainer

_WIDTH, _FRAMES, _BATCH = 32, 5, 6


class Small3D(nn.Module):
    """Four 3-D convolutions at half resolution, in units of the strongest noise."""

    def __init__(self) -> None:
        super().__init__()
        self.pictures, rng = dtmp.denoisers.SmallNet(), torch.Generator().manual_seed(0)
        widths = (9, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, 12)
        self.layers = nn.ModuleList(nn.Conv3d(*each, 3, padding=1, padding_mode="replicate") for each in widths)
        for layer in self.layers:
            weight = torch.randn(layer.weight.shape, generator=rng) / layer.weight[0].numel() ** 0.5
            layer.weight.data, layer.bias.data = weight * (0.1 if layer is self.layers[-1] else 1), 0 * layer.bias.data

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        (batch, channels, count, height, width), shape = x.shape, x.shape
        x, sigma = x.flatten(0, 1), sigma.repeat_interleave(channels, 0)[..., None, None]
        x = F.pad(x, (0, width % 2, 0, height % 2), "replicate")
        alone, unit = self.pictures(x.flatten(0, 1)[:, None], sigma.flatten()).view_as(x), sigma.amax(1, keepdim=True)

        # The network says where each frame should take the frame before, or after, or keep its own noisy detail.
        before, after = torch.cat([x[:, :1], x[:, :-1]], 1), torch.cat([x[:, 1:], x[:, -1:]], 1)
        offers = torch.stack([before, after, x], 2) - alone[:, :, None]
        cells = F.pixel_unshuffle((offers[:, :, :2] / unit[:, None]).asinh(), 2)
        hidden = torch.cat([cells, (sigma / unit)[:, :, None].expand_as(cells[:, :, :1])], 2).transpose(1, 2)
        for layer in self.layers[:-1]:
            hidden = layer(hidden).relu()
        weights = F.pixel_shuffle(self.layers[-1](hidden).transpose(1, 2), 2)
        weights = F.pad(weights - 2, (0, 0, 0, 0, 0, 1)).softmax(2)[:, :, :3]
        return (alone + (weights * offers).sum(2))[..., :height, :width].reshape(batch, channels, count, *shape[-2:])


def trained(steps: int) -> Small3D:
    """Half of the examples are a stream's, whose earlier frames are nearly clean."""
    net, source = Small3D(), clips.generated()

    def loss(rng: torch.Generator) -> Tensor:
        clean, dice = source(rng).frames[:_BATCH, :_FRAMES], clips.Dice(rng, _BATCH)
        is_past = dice.coin(0.5) * (torch.arange(_FRAMES) < _FRAMES - 1).view(-1, 1, 1)
        sigma = dice.scale(0.01, 0.2) * (1 - is_past * dice.uniform(0.5, 0.8))
        noisy = clean + sigma * torch.randn(clean.shape, generator=rng)
        error = (net(noisy[:, None], sigma[..., 0, 0])[:, 0] - clean).square() * (1 - is_past)
        return error.mean((1, 2, 3)).log().mean()

    trainer = Trainer(net, loss, steps, 0.01, 0, "layers")
    for _ in range(steps):
        trainer.step()
    return net.requires_grad_(False)


def snapshot(path: Path, **denoiser: nn.Module) -> float:
    y, op, truth = read_snapshots(path, None)
    return dtmp.psnr(dtmp.separate(y[0], op, **denoiser).frames, truth[: len(op.masks)])


def main() -> None:
    parser = learned.parser(__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--snapshots", nargs="*", type=Path, default=[], help="files with their masks and true frames")
    args = parser.parse_args()
    net, seconds = common.timed(lambda: trained(args.steps), torch.device("cpu"))
    print(f"{args.steps} steps took {seconds:.0f} s")
    print(common.header("Denoiser", "Online dB", "Offline dB", *(f"{path.stem} dB" for path in args.snapshots)))
    rows, cells = {"None": {}, "SmallNet": {"image_denoiser": net.pictures}}, learned.cells(args)
    for name, given in (rows | {"3-D": {"video_denoiser": net.to(args.device)}}).items():
        with torch.no_grad():
            modes = learned.online, learned.offline
            found = [statistics.mean(mode(*cell, args.method, given)[0] for cell in cells) for mode in modes]
            found += [snapshot(path, **given) for path in args.snapshots]
        print(common.row([name, *(f"{x:.2f}" for x in found)]), flush=True)


if __name__ == "__main__":
    main()
