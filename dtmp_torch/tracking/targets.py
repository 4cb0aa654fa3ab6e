"""Following the blobs of a mask from frame to frame, as SORT does: predict, assign, correct.

A detector gives each object a box of its own, and a mask does not. So a target may take several blobs, and several
targets may share one. An object's size is the root of its box's area.
"""

import collections
import dataclasses
import functools
import math

from dtmp_torch.tracking import blobs, pairing
from dtmp_torch.tracking.blobs import Blob, Box, Grid
from dtmp_torch.tracking.kalman import Span

_CONFIRMED = 4  # frames in a row in which something must be seen to get an identity; one fewer if it is fast
_MARGIN, _WIDEST_MARGIN = 0.12, 1.0  # sizes: added round two boxes for each deviation of the prediction, and at most
_LEAST_IOU, _GOOD_IOU = 0.1, 0.75  # of a target and its blob: to be paired at all, and to need no other blob
_LESSER = 0.55  # the weight of that overlap for a target that has no identity yet, and for one that was out of sight
_TOUCHING = 0.4  # a target is in a blob if they share this much of the smaller box
_RECENT = 8  # frames: a target that has been out of sight for longer is not sought in the blobs of others
# A target in an older one's blob is a part of that, unless it has had so many frames of its own, or their speeds differ
# by so many sizes a frame.
_MATURE, _APART = 8, 0.03
_TINY = 0.38  # of an object's size: what is smaller is a part of it, if it begins beside it or stays in its blob
_INSIDE, _NEAR = 0.7, 0.6  # a loose blob is a part of a target whose box holds this share of it, within so many sizes
_PEER = 0.07  # a part with this share of the area is an object of its own, if it stays apart for half the patience
_LEAVING = 2  # frames: the patience with what was last seen at the picture's edge
_OUT = 0.85  # a target has left once this share of its box is out of the picture


@dataclasses.dataclass
class Target:
    """Something that is being followed. The fields are stored in files."""

    across: Span
    down: Span
    id: int = 0  # until it is confirmed
    age: int = 0  # frames since it was first seen
    hits: int = 1  # frames in which it had a blob of its own
    missed: int = 0  # frames since it was last seen
    merged: int = 0  # for how many frames it has shared its blob
    split: int = 0  # or had several large ones
    at_edge: bool = False
    ended: bool = False

    @staticmethod
    def of(box: Box) -> "Target":
        across, down = (
            Span((box[k] + box[k + 2]) / 2, box[k + 2] - box[k], seen_low=box[k], seen_high=box[k + 2]) for k in (0, 1)
        )
        return Target(across, down)

    @property
    def box(self) -> Box:
        x, y, wide, tall = self.across.centre, self.down.centre, self.across.length / 2, self.down.length / 2
        return x - wide, y - tall, x + wide, y + tall

    @property
    def size(self) -> float:
        return math.sqrt(self.across.length * self.down.length)

    @property
    def speed(self) -> float:
        return math.hypot(self.across.speed, self.down.speed)

    @property
    def seen(self) -> Box:
        return self.across.seen_low, self.down.seen_low, self.across.seen_high, self.down.seen_high

    def predict(self) -> None:
        """Go on to the next frame, in which it has not been seen yet."""
        self.across.predict()
        self.down.predict()
        self.age, self.missed = self.age + 1, self.missed + 1

    def correct(self, box: Box, others: list[Box], shape: tuple[int, int]) -> None:
        """Learn the box of its blobs, in which there may be other targets."""
        (height, width), settled = shape, self.hits >= _CONFIRMED
        self.across.see(box[0], box[2], width, [other[::2] for other in others], settled)
        self.down.see(box[1], box[3], height, [other[1::2] for other in others], settled)
        self.hits, self.merged, self.missed = self.hits + (not others), self.merged + 1 if others else 0, 0
        self.at_edge = blobs.is_cut(self.box if others else box, shape)

    def leap(self, box: Box, shape: tuple[int, int]) -> None:
        """Learn the box of a blob that is far from where it was expected."""
        self.across.leap(box[0], box[2], shape[1])
        self.down.leap(box[1], box[3], shape[0])
        self.hits, self.missed, self.at_edge = self.hits + 1, 0, blobs.is_cut(box, shape)

    def is_confirmed(self) -> bool:
        return self.hits >= _CONFIRMED - (self.speed > self.size)

    def is_part_of(self, other: "Target", area: int, patience: int) -> bool:
        """Whether it is no object of its own, in a blob of this area. Nor is one that never comes out again."""
        apart = math.hypot(self.across.speed - other.across.speed, self.down.speed - other.down.speed)
        young = self.hits < _MATURE and apart < _APART * self.size
        tiny = self.size < other.size and self.size < _TINY * math.sqrt(area)
        junior = (self.hits, other.id) < (other.hits, self.id)
        return (tiny and (young or 3 * self.merged > patience)) or (junior and (young or self.merged > 3 * patience))

    def is_gone(self, patience: int) -> bool:
        return self.ended or self.missed > (min(patience, _LEAVING) if self.at_edge else patience) * bool(self.id)


def _assign(targets: list[Target], boxes: list[Box], found: list[Blob], grid: Grid) -> dict[int, int]:
    """The blob of each target that overlaps one."""
    scores = {}
    for i, (target, box) in enumerate(zip(targets, boxes, strict=True)):
        margin = target.size * min(_MARGIN * math.sqrt(target.across.variance), _WIDEST_MARGIN)
        weight = _LESSER ** ((not target.id) + (target.missed > 1))
        for j in () if target.ended else grid.near(box, 2 * margin):
            if (overlap := blobs.iou(box, found[j].box, margin)) > _LEAST_IOU:
                scores[i, j] = weight * overlap
    return pairing.best_pairs(scores)


def _touched(target: Target, box: Box, found: list[Blob], grid: Grid, own: int | None) -> set[int]:
    """The blobs that a target is in."""
    held = set() if own is None else {own}
    if (
        not target.id
        or target.ended
        or target.missed > _RECENT
        or (held and blobs.iou(box, found[min(held)].box) > _GOOD_IOU)
    ):
        return held
    area = blobs.area_of(box)
    return held | {
        j
        for j in grid.near(box)
        if blobs.shared(box, found[j].box) > _TOUCHING * min(area, blobs.area_of(found[j].box))
    }


def _join_parts(target: Target, box: Box, found: list[Blob], own: int, held: set[int], patience: int) -> set[int]:
    """Of the blobs that a target alone is in, those that are parts of it."""
    parts, split = {own}, False
    for j in held - parts:
        part, main = found[j], found[own]
        large = part.area > _PEER * (part.area + main.area)
        if blobs.shared(box, part.box, 1) > _INSIDE * blobs.shared(part.box, part.box, 1):
            if part.gap(main) <= _NEAR * target.size and not (large and 2 * target.split > patience):
                parts, split = parts | {j}, split or large
            elif large:  # they have parted, and its box is not to stay as long, as it would behind something
                new = Target.of(main.box)
                for span, now in ((target.across, new.across), (target.down, new.down)):
                    span.centre, span.length = now.centre, now.length
    target.split = target.split + 1 if split else 0
    return parts


def _crumbs(found: list[Blob], grid: Grid, min_area: float) -> set[int]:
    """The blobs that are likely to have broken off a much larger one."""
    return {
        j
        for blob in found
        if (most := (_TINY / 2) ** 2 * blob.area) > min_area
        for j in grid.near(blob.box, _NEAR * math.sqrt(blob.area))
        if found[j].area < most and found[j].gap(blob) < _NEAR * math.sqrt(blob.area)
    }


def associate(targets: list[Target], found: list[Blob], shape: tuple[int, int], min_area: float, patience: int) -> None:
    """Take the targets on to a frame with these blobs, and add those that it begins. None is removed."""
    boxes = []
    for target in targets:
        target.predict()
        boxes.append(box := target.box)
        if target.at_edge:
            target.ended = blobs.shared(box, (0, 0, shape[1], shape[0])) < (1 - _OUT) * blobs.area_of(box)
    grid = Grid([blob.box for blob in found])
    assigned = _assign(targets, boxes, found, grid)
    held = [_touched(target, boxes[i], found, grid, assigned.get(i)) for i, target in enumerate(targets)]
    holders, used = collections.defaultdict[int, list[int]](list), set[int]()
    for i, parts in enumerate(held):
        for j in parts if targets[i].id else ():
            holders[j].append(i)
    for i, target in enumerate(targets):
        if not (parts := held[i]):
            continue
        others = sorted({k for j in parts for k in holders[j] if k != i and not targets[k].ended})
        area = sum(found[j].area for j in parts)
        if any(target.is_part_of(targets[k], area, patience) for k in others):
            target.ended = True
            continue
        if others and not target.id:
            used |= parts
            continue
        if i in assigned and not others:
            parts = _join_parts(target, boxes[i], found, assigned[i], parts, patience)
        target.correct(functools.reduce(Blob.joined, [found[j] for j in parts]).box, [boxes[k] for k in others], shape)
        used |= parts
    used |= _crumbs(found, grid, min_area)
    if not (loose := {j: blob for j, blob in enumerate(found) if j not in used and blob.area >= min_area}):
        return
    strays = {
        i: pairing.Stray(target.seen, target.speed if target.hits > 1 else None, target.at_edge)
        for i, target in enumerate(targets)
        if target.missed == 1 and not (held[i] or target.ended or target.merged) and blobs.area_of(target.seen)
    }
    for i, j in pairing.leaps(strays, loose, shape).items():
        targets[i].leap(loose.pop(j).box, shape)
    targets += [Target.of(blob.box) for blob in loose.values()]
