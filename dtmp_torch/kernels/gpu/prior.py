"""The bindings to src/prior.py."""

from torch import Tensor

from dtmp_torch.kernels import constants as K
from dtmp_torch.kernels.gpu.choice import MOST_PIXELS
from dtmp_torch.kernels.gpu.launching import Given, blocks, launch, programs_for

_BANDS, _WIDTH = 16, K.PRIOR_WIDTH
_TABLES = (64, 64), (64, _BANDS), (_BANDS, 64), (64, 64), (_BANDS,)  # analysis, average, repeat, synthesis, share
_BLOCK = (_WIDTH, 1, 3, 3), (_WIDTH,), (_WIDTH, _WIDTH)
_WEIGHTS = (_WIDTH, 6 * _BANDS), (_WIDTH,), *_BLOCK, *_BLOCK, (3 * _BANDS + 1, _WIDTH), (3 * _BANDS + 1,), (_BANDS,)
_NONE_QUIET = -1.0, 0.0, 0.0, 0.0


def takes(shape: tuple[int, ...]) -> bool:
    """Whether pictures are large enough to be reflected at their edges, and not too large."""
    return min(shape[-2:]) >= 8 and shape[-2] * shape[-1] <= MOST_PIXELS


def shrink(
    tables: tuple[Tensor, ...],
    weights: tuple[Tensor, ...],
    noisy: Tensor,
    variance: Tensor,
    background: Tensor,
    prediction: Tensor,
    excess: Tensor,
    limits: tuple[float, ...] | None,
    memory: float,
) -> tuple[Tensor, ...]:
    """The frames, their excess, alpha and `removed`."""
    if not takes(noisy.shape):
        raise ValueError(f"the prior's kernels cannot take pictures of {tuple(noisy.shape)}")
    (items, patches), clip, size = blocks(), noisy.shape[:-2], noisy.shape[-2:]
    grid, each, pictures = (*clip, *(-(-side // 4) + 1 for side in size)), (*clip, 1, 1), clip.numel()
    count, limits = grid[-2] * grid[-1], _NONE_QUIET if limits is None else tuple(map(float, limits))
    transform, net = list(zip(tables, _TABLES, strict=True)), list(zip(weights, _WEIGHTS, strict=True))
    given: list[Given] = [(x.expand(noisy.shape), noisy.shape) for x in (noisy, background, prediction)]
    given += [(excess, (*grid, _BANDS)), (variance.expand(each).contiguous(), each)]
    programs, layer = pictures * programs_for(count, patches), (*grid, _WIDTH)

    inputs, numbers = [*given, *transform[:2], *net[:2]], [*size, *limits, patches]
    hidden, loud, totals = launch("prior.first_layer", programs, inputs, [layer, grid, grid], numbers)

    tiles = programs_for(count, items)
    inputs, outputs = [(loud, grid), (totals, grid)], [grid, (2, pictures, tiles)]
    busy, sums = launch("prior.find_tiles", pictures * tiles, inputs, outputs, [*size, items])

    inputs = [(hidden, layer), (busy, grid), *net[2:5]]
    (hidden,) = launch("prior.middle_layer", programs, inputs, [layer], [*size, patches])

    runs = programs_for(count, patches - 1)
    inputs = [*given, *transform, (hidden, layer), (busy, grid), (totals, grid), (sums, sums.shape), *net[5:]]
    outputs = [(*grid, 32), (*grid, _BANDS), (2, pictures, runs)]
    numbers = [*size, pictures, tiles, limits[3], float(memory), patches]
    strips, excess, slopes = launch("prior.last_layer", pictures * runs, inputs, outputs, numbers)

    programs, inputs = pictures * programs_for(size.numel(), items), [(strips, strips.shape), (slopes, slopes.shape)]
    numbers = [*size, pictures, runs, items]
    frames, alpha, removed = launch("prior.overlap", programs, inputs, [noisy.shape, each, each], numbers)
    return frames, excess, alpha, removed
