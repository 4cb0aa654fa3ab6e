"""The smallest object that the mask finds: a black square crosses the first frame of a clip, at 160×120."""

import torch

import dtmp_torch as dtmp
from benchmarks import common

SIZE, FRAMES, WARM_UP = (120, 160), 90, 30
SIDES, RATES = (2, 3, 4, 6, 8), (0.03, 0.1, 1.0)


def found(room: torch.Tensor, side: int, rate: float) -> float:
    """The share of a stream's frames in which the mask touches the square."""
    truth = torch.zeros(FRAMES, *SIZE, dtype=torch.bool, device=room.device)
    for t in range(FRAMES):
        truth[t, 81 : 81 + side, 30 + t : 30 + t + side] = True
    grain = 0.004 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0)).to(room)
    op = dtmp.FrameDCT(SIZE, rate)
    y, stream = op.A(room * ~truth + grain), dtmp.OnlineSeparator(op)
    stream.warm_up(y[:WARM_UP])
    return sum(bool((stream.step(y[t]).mask & truth[t]).any()) for t in range(WARM_UP, FRAMES)) / (FRAMES - WARM_UP)


@torch.no_grad()
def main() -> None:
    args = common.parser(__doc__).parse_args()
    rooms = [common.load_clip(path, 1, SIZE).frames[0].to(args.device) for path in args.clips]
    print(common.header("Rate", *(f"{side}×{side}" for side in SIDES)))
    for rate in RATES:
        shares = [sum(found(room, side, rate) for room in rooms) / len(rooms) for side in SIDES]
        print(common.row([rate, *(f"{share:.0%}" for share in shares)]), flush=True)


if __name__ == "__main__":
    main()
