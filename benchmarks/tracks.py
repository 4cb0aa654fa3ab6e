"""IDF1 and MOTA on generated scenes, crossings of a line in real ones, and what tracking adds to a step."""

import collections
import copy
import statistics
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torchvision.ops import box_iou

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch.io.footage import labels
from dtmp_torch.training.crowds import crowd

_SAME = 0.5  # the least overlap of two boxes of one object, as in MOTChallenge


class Counts(NamedTuple):
    """Boxes, summed over frames."""

    true: int
    found: int
    matched: int
    switches: int
    identified: int  # matched under the one pairing of identities that is best for the whole clip

    def idf1(self) -> float:
        return 2 * self.identified / (self.true + self.found)

    def mota(self) -> float:
        return (2 * self.matched - self.found - self.switches) / self.true


def counted(truth: list[dict], tracks: list[list[dtmp.Track]]) -> Counts:
    """By the rules of CLEAR MOT, and of Ristani et al. for identities."""
    together, last, matched, switches = collections.Counter(), {}, 0, 0
    for true, found in zip(truth, tracks, strict=True):
        if not (true and found):
            continue
        names, boxes = list(true), torch.tensor([track.box for track in found]).float()
        overlap = box_iou(torch.tensor(list(true.values())).float(), boxes)
        together.update((names[i], found[j].id) for i, j in (overlap >= _SAME).nonzero().tolist())
        kept = torch.tensor([[last.get(name) == track.id for track in found] for name in names])
        for i, j in zip(*linear_sum_assignment((overlap + 1000 * kept) * (overlap >= _SAME), True), strict=True):
            if overlap[i, j] >= _SAME:
                matched, switches = matched + 1, switches + (last.get(names[i], found[j].id) != found[j].id)
                last[names[i]] = found[j].id
    table = torch.zeros(*(1 + max((pair[k] for pair in together), default=0) for k in (0, 1)))
    for pair, count in together.items():
        table[pair] = count
    identified = int(table[linear_sum_assignment(table, True)].sum())
    return Counts(sum(map(len, truth)), sum(map(len, tracks)), matched, switches, identified)


def masks_of(frames: torch.Tensor, warm_up: int) -> torch.Tensor:
    """From a tenth of the measurements, online."""
    op = dtmp.FrameDCT(frames.shape[-2:], 0.1)
    y, stream = op.A(frames), dtmp.OnlineSeparator(op)
    return torch.stack([*stream.warm_up(y[:warm_up]).mask, *(stream.step(row).mask for row in y[warm_up:])])


def generated(seeds: range, objects: int) -> Counts:
    scenes = (crowd(seed, objects=objects) for seed in seeds)
    each = [counted(scene.boxes, dtmp.Tracker().update(masks_of(scene.frames, 30))) for scene in scenes]
    return Counts(*map(sum, zip(*each, strict=True)))


def added_time(frames: torch.Tensor, line: list[float]) -> float:
    """The time of `update` over that of the steps between which it is called."""
    op, cpu, ratios = dtmp.FrameDCT(frames.shape[-2:], 0.1), torch.device("cpu"), []
    y, warm = op.A(frames), dtmp.OnlineSeparator(op)
    warm.warm_up(y[:50])
    for _ in range(3):
        stream, tracker, solving, tracking = copy.copy(warm), dtmp.Tracker(lines={"line": line}), 0.0, 0.0
        for row in y[50:]:
            result, seconds = common.timed(lambda: stream.step(row), cpu)  # noqa: B023
            solving, tracking = solving + seconds, tracking + common.timed(lambda: tracker.update(result), cpu)[1]  # noqa: B023
        ratios.append(tracking / solving)
    return statistics.median(ratios)


def real(path: Path, height: float) -> None:
    """One row. Both trackers see only the frames that have labels."""
    clip = common.load_clip(path, None)
    if clip.labels is None:
        raise SystemExit(f"{path} needs labels")
    scored, (rows, columns) = (clip.labels != labels.OUTSIDE).flatten(1).any(1), clip.frames.shape[-2:]
    line, cells = [0, height * rows, columns, height * rows], []
    fifth = masks_of(clip.frames[::5], 50)[scored[::5]]
    for masks in (masks_of(clip.frames, 50)[scored], (clip.labels == labels.MOTION)[scored], fifth):
        tracker = dtmp.Tracker(lines={"line": line})
        tracker.update(masks)
        counts = tracker.counts
        cells.append(f"{counts['appeared']}, {counts['stopped']}, {sum(counts['lines']['line'].values())}")
    print(common.row([clip.name, *cells, f"{added_time(clip.frames, line):.1%}"]), flush=True)


@torch.no_grad()
def main() -> None:
    parser = common.parser(__doc__, clips=False)
    parser.add_argument("clips", nargs="*", type=Path, help="CDnet folders, with their labels")
    parser.add_argument("--scenes", type=int, default=12, help="how many to generate")
    parser.add_argument("--seed", type=int, default=300, help="of the first")
    parser.add_argument("--objects", type=int, nargs="+", default=[3, 5, 8], help="in a scene")
    parser.add_argument("--height", type=float, default=0.6, help="of the line, as a share of the frame from its top")
    args = parser.parse_args()
    for objects in args.objects * bool(args.scenes):
        counts = generated(range(args.seed, args.seed + args.scenes), objects)
        print(f"{objects} objects: IDF1 {counts.idf1():.3f}, MOTA {counts.mota():.3f}: {counts}")
    print(
        common.header(
            "Tracks, stops, crossings", "From our masks", "From the labels", "Every fifth frame", "Added to a step"
        )
    )
    for path in args.clips:
        real(path, args.height)


if __name__ == "__main__":
    main()
