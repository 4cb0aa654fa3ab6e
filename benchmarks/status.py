"""On generated scenes: the confusion matrix of `Result.status`, how many parked objects stay, and how many ghosts heal.

Each scene follows from its seed, and is streamed at rate 0.1 after a warm-up of 30 frames.
"""

import random
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch import Status
from dtmp_torch._support.pictures import dead_leaves, texture
from dtmp_torch.kernels import filters

H, W, WARM_UP, ONSET, FRAMES = 96, 128, 30, 40, 80
_GRACE = 15  # frames after its onset from which a lasting state is scored


def _world(rng: torch.Generator, dice: random.Random) -> Tensor:
    """Four views across and down: shapes of all sizes, with a grain that is faint or, at this rate, past recovery."""
    shapes = dead_leaves((4 * H, 4 * W), rng, leaves=dice.randint(300, 2500), smallest=dice.uniform(3, 10))
    grain = 0.005 * 12 ** dice.random() * texture((4 * H, 4 * W), rng)
    return (0.5 + dice.uniform(0.25, 0.7) * (shapes - 0.5) + grain)[None, None]


def _view(world: Tensor, x: float, y: float, zoom: float = 1) -> Tensor:
    pose = torch.tensor([[[zoom / 4, 0, x / (2 * W)], [0, zoom / 4, y / (2 * H)]]])
    return F.grid_sample(world, F.affine_grid(pose, [1, 1, H, W], False), "bicubic", "reflection", False)[0, 0]


def _body(rng: torch.Generator, dice: random.Random, largest: float) -> tuple[Tensor, int, int]:
    """Its paint, which is plain for half of them, its height and its width."""
    paint = dice.choice((0.08, 0.2, 0.8, 0.92)) + dice.choice((0, dice.uniform(0.02, 0.1))) * texture((H, W), rng, 1.5)
    return paint, round(H * dice.uniform(0.12, largest)), round(W * dice.uniform(0.08, largest))


def _box(left: float, top: int, height: int, width: int) -> Tensor:
    rows, columns = torch.arange(H)[:, None] - top, torch.arange(W) - round(left)
    return (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)


def filmed(seed: int, status: Status) -> Tensor:
    """Up to five objects cross before a camera that may shake, and that has this status from frame `ONSET`."""
    rng, dice = torch.Generator().manual_seed(seed), random.Random(seed)
    world, other, shake = _world(rng, dice), _world(rng, dice), dice.choice((0, 0, dice.uniform(0.3, 2)))
    objects = [
        (*_body(rng, dice, 0.35), dice.randrange(H - 12), dice.uniform(0, 2 * W), dice.uniform(-4, 4))
        for _ in range(dice.randint(0, 5))
    ]
    zooms, speed, angle = dice.random() < 0.25, dice.choice((-1, 1)) * 0.7 * 8 ** dice.random(), dice.uniform(-0.4, 0.4)
    cover, radius, grain, frames = dice.uniform(0, 0.9), dice.randint(2, 5), dice.uniform(0.002, 0.01), []
    for t in range(FRAMES):
        since, (x, y) = max(t - ONSET + 1, 0), (dice.gauss(0, shake) for _ in range(2))
        now, zoom = status if since else Status.STILL, 1.0
        if now is Status.MOVING:
            x, y, zoom = (
                (x, y, (1 + speed / 500) ** since) if zooms else (x + speed * since, y + angle * speed * since, 1)
            )
        elif now is Status.LOST:
            x, y = (1.3 * W * since) % (3 * W) - 1.5 * W, dice.uniform(-1.5, 1.5) * H
        frame = _view(other if now is Status.CUT else world, x, y, zoom)
        for paint, height, width, top, start, pace in objects:
            left = (start + pace * t) % (W + width) - width
            frame = paint.roll(round(left), 1).where(_box(left, top, height, width), frame)
        frame = filters.blur(filters.blur(frame, radius), radius) if now is Status.BLURRED else frame
        frames.append(torch.full_like(frame, cover) if now is Status.BLANK else frame)
    return (torch.stack(frames) + grain * torch.randn(FRAMES, H, W, generator=rng)).clamp(0, 1)


def streamed(frames: Iterator[Tensor]) -> Iterator[dtmp.Result]:
    """The results after the warm-up."""
    op = dtmp.FrameDCT((H, W), 0.1)
    stream = dtmp.OnlineSeparator(op)
    stream.warm_up(op.A(torch.stack([next(frames) for _ in range(WARM_UP)])))
    for frame in frames:
        yield stream.step(op.A(frame, stream.next_frame))


def confusion(seeds: range) -> Tensor:
    """The frames of each true status (rows) by the status that they were given. A cut is scored in its first frame."""
    counts = torch.zeros(len(Status), len(Status))
    for seed in seeds:
        status = Status(seed % len(Status))
        given = torch.stack([result.status for result in streamed(iter(filmed(seed, status)))])[ONSET - WARM_UP :]
        scored = {Status.STILL: given, Status.CUT: given[:1]}.get(status, given[_GRACE : 2 * _GRACE])
        counts[status] += scored.bincount(minlength=len(Status))
    return counts


def masked_at_the_end(seed: int, frames: int, leaves: bool) -> float:
    """The masked share of an object's place, some frames after it has arrived there, or has left it."""
    rng, dice = torch.Generator().manual_seed(seed), random.Random(seed)
    ground, (paint, height, width) = _view(_world(rng, dice), 0, 0), _body(rng, dice, 0.7)
    top, place, pace = dice.randint(0, H - height), dice.randint(0, W - width), dice.uniform(0.7, 4)
    way, grain = round((place + width) / pace) + 1, dice.uniform(0.002, 0.01)

    def frame(t: int) -> Tensor:
        left = place - pace * max(t - ONSET if leaves else ONSET + way - t, 0)
        return paint.roll(round(left), 1).where(_box(left, top, height, width), ground) + grain * torch.randn(
            H, W, generator=rng
        )

    for result in streamed(map(frame, range(ONSET + way + frames))):
        mask = result.mask
    return float(mask[_box(place, top, height, width)].float().mean())


def touched(room: Tensor, side: int, rate: float) -> float:
    """The share of a stream's frames in which the mask touches a black square that crosses a still picture."""
    truth = torch.zeros(90, *room.shape, dtype=torch.bool)
    for t, frame in enumerate(truth):
        frame[81 : 81 + side, 30 + t : 30 + t + side] = True
    grain, op = (
        0.004 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0)),
        dtmp.FrameDCT(room.shape, rate),
    )
    y, stream = op.A(room * ~truth + grain), dtmp.OnlineSeparator(op)
    stream.warm_up(y[:WARM_UP])
    return statistics.mean(bool((stream.step(y[t]).mask & truth[t]).any()) for t in range(WARM_UP, len(y)))


def smallest(clips: list[Path]) -> None:
    rooms, sides = [common.load_clip(path, 1, (120, 160)).frames[0] for path in clips], (2, 3, 4, 6, 8)
    print(common.header("Rate", *(f"{side}×{side}" for side in sides)))
    for rate in (0.03, 0.1, 1.0):
        shares = (statistics.mean(touched(room, side, rate) for room in rooms) for side in sides)
        print(common.row([rate, *(f"{share:.0%}" for share in shares)]), flush=True)


def main() -> None:
    parser = common.parser(__doc__, clips=False)
    parser.add_argument("--scenes", type=int, default=300, help="for the status")
    parser.add_argument("--objects", type=int, default=100, help="that park, and as many that leave a ghost")
    parser.add_argument("--frames", type=int, default=1500, help="for which they stand")
    parser.add_argument("--seed", type=int, default=10**6, help="of the first scene")
    parser.add_argument("--smallest", nargs="+", type=Path, help="instead, find the smallest object before these clips")
    args = parser.parse_args()
    if args.smallest:
        smallest(args.smallest)
        return
    warnings.filterwarnings("ignore", "the camera is lost")
    print(common.header("True status, and % of its frames given", *(status.name for status in Status)))
    for status, row in zip(Status, confusion(range(args.seed, args.seed + args.scenes)), strict=True):
        print(common.row([status.name, *(f"{100 * share:.1f}" for share in row / row.sum())]), flush=True)
    seeds = range(args.seed, args.seed + args.objects)
    stay = sum(masked_at_the_end(seed, args.frames, False) > 0.5 for seed in seeds)
    print(f"{stay} of {len(seeds)} parked objects are over half masked after {args.frames} frames", flush=True)
    healed = sum(masked_at_the_end(seed, 100, True) < 0.05 for seed in seeds)
    print(f"{healed} of {len(seeds)} ghosts are under 5% masked after 100 frames")


if __name__ == "__main__":
    main()
