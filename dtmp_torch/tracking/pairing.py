"""Which target goes with which blob, in time that grows only with their number."""

import collections
import math
from typing import NamedTuple

import scipy

from dtmp_torch.tracking import blobs
from dtmp_torch.tracking.blobs import Blob, Box, Grid

LEAP = 3.5  # lengths: how far an object whose speed is not known may have gone
_SWERVE = 1.6  # times its last step: how far any other may have, whichever way
_ALIKE = 3.0  # the largest ratio of an object's areas in two frames, unless the picture's edge cuts it
_CLEARLY = 1.5  # any other candidate must be so many times as far


def best_pairs(scores: dict[tuple[int, int], float]) -> dict[int, int]:
    """The matching of rows to columns with the largest sum of these scores, which are in (0, 1]."""
    if len(pairs := dict(scores.keys())) == len(scores) == len(set(pairs.values())):
        return pairs
    count, spare = (1 + max(side) for side in zip(*scores, strict=True))
    costs = {pair: 2 - score for pair, score in scores.items()} | {(i, spare + i): 2.0 for i in range(count)}
    graph = scipy.sparse.csr_matrix((list(costs.values()), tuple(zip(*costs, strict=True))))
    rows, columns = scipy.sparse.csgraph.min_weight_full_bipartite_matching(graph)
    return {i: j for i, j in zip(rows.tolist(), columns.tolist(), strict=True) if j < spare}


class Stray(NamedTuple):
    """A target that was seen in the last frame, and is not where it was expected."""

    box: Box  # then
    step: float | None  # in pixels a frame, if its speed is known
    is_cut: bool  # by the picture's edge


def leaps(strays: dict[int, Stray], loose: dict[int, Blob], shape: tuple[int, int]) -> dict[int, int]:
    """The blob of each stray that has a like one within its reach, where nothing else could be it."""
    numbers, grid = list(loose), Grid([blob.box for blob in loose.values()])
    options: dict[int, list[tuple[float, int]]] = collections.defaultdict(
        list
    )  # of stray i under i, of blob j under ~j
    for i, (box, step, is_cut) in strays.items():
        reach = LEAP * blobs.length_of(box) if step is None else _SWERVE * step + blobs.length_of(box) / 2
        for j in (numbers[k] for k in grid.near(box, reach * (1 + (is_cut and step is None)))):
            other = loose[j].box
            ratio, distance = blobs.area_of(other) / blobs.area_of(box), math.dist(*map(blobs.centre_of, (box, other)))
            alike = (is_cut or ratio < _ALIKE) and (blobs.is_cut(other, shape) or ratio > 1 / _ALIKE)
            if alike and distance <= max(reach, LEAP * blobs.length_of(other) * (step is None)):
                options[i].append((distance, ~j))
                options[~j].append((distance, i))
    ranked = {key: sorted(found) for key, found in options.items()}
    sure = {key: found[0][1] for key, found in ranked.items() if not found[1:] or found[1][0] > _CLEARLY * found[0][0]}
    return {i: ~j for i, j in sure.items() if i >= 0 and sure.get(j) == i}
