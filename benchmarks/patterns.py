"""Learn the ±1 patterns of a single-pixel camera on generated clips, and compare them with random ones on real clips.

The camera takes 26 readings of a block of 16×16 pixels, with the same patterns in each of four frames.
"""

import statistics
import warnings

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.training import clips

_FRAMES, _SIDE, _READINGS, _BATCH = 4, 16, 26, 32


class Signs(nn.Module):
    """±1, through which a gradient passes as if it were a tanh."""

    def forward(self, logits: Tensor) -> Tensor:
        return logits.tanh() + (logits.sign() - logits.tanh()).detach()


def blocks(videos: Tensor) -> Tensor:
    return videos[:, :_FRAMES].unfold(2, _SIDE, _SIDE).unfold(3, _SIDE, _SIDE).movedim(1, 3).flatten(0, 2)


def learnt(start: Tensor, steps: int) -> Tensor:
    camera = dtmp.Separator(dtmp.DenseOperator(nn.Parameter(start.clone()), (_SIDE, _SIDE)), iterations=5)
    parametrize.register_parametrization(camera, "matrix", Signs())
    optimiser, source = torch.optim.Adam(camera.parameters(), 0.05), clips.generated()
    schedule, rng = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), torch.Generator().manual_seed(0)
    for _ in range(steps):
        truth = blocks(source(rng).frames)
        truth = truth[torch.randperm(len(truth), generator=rng)[:_BATCH]]
        errors = (camera(camera.op.A(truth)).frames - truth).square().mean((1, 2, 3))
        optimiser.zero_grad()
        (errors + 1e-4).log().mean().backward()
        optimiser.step()
        schedule.step()
    return camera.matrix.detach().sign()


def coarsest() -> Tensor:
    """The signs of the lowest cosines, as an engineer would choose them."""
    k = torch.arange(_SIDE)
    waves, lowest = (torch.pi * k[:, None] * (k + 0.5) / _SIDE).cos().sign(), (k[:, None] ** 2 + k**2).flatten()
    return torch.kron(waves, waves)[lowest.argsort(stable=True)[:_READINGS]]


def psnr(truth: Tensor, matrix: Tensor) -> float:
    op = dtmp.DenseOperator(matrix.to(truth), (_SIDE, _SIDE))
    return dtmp.psnr(dtmp.separate(op.A(truth), op).frames, truth)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--steps", type=int, default=150)
    args, start = parser.parse_args(), torch.randn(_READINGS, _SIDE**2, generator=torch.Generator().manual_seed(0))
    warnings.simplefilter("ignore")  # in so few readings, the fit and the camera's status are mostly chance
    patterns, seconds = common.timed(lambda: learnt(0.3 * start, args.steps), torch.device("cpu"))
    print(f"{args.steps} steps took {seconds:.0f} s")
    tests = [
        blocks(common.load_clip(path, _FRAMES, (240, 320), 60).frames[None]).to(args.device) for path in args.clips
    ]
    print(common.header("Patterns", *(path.stem for path in args.clips), "Mean"))
    for name, matrix in {"Random": start.sign(), "The coarsest waves": coarsest(), "Learnt": patterns}.items():
        found = [psnr(truth, matrix) for truth in tests]
        print(common.row([name, *(f"{x:.2f}" for x in (*found, statistics.mean(found)))]), flush=True)


if __name__ == "__main__":
    main()
