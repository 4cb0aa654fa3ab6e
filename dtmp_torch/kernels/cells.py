"""The doors to src/cells.cpp."""

from torch import Tensor

from dtmp_torch.kernels.library import fresh, given, run

_KINDS = {"mean": 0, "max": 1, "min": 2}


def _side(size: int) -> int:
    if size not in (2, 4):
        raise ValueError(f"cells have a side of 2 or 4, got {size}")
    return size


def pool(x: Tensor, size: int) -> Tensor:
    *axes, height, width = x.shape
    out = fresh((*axes, -(-height // _side(size)), -(-width // size)))
    run("pool", x.shape[:-2].numel(), height, width, size, given(x, x.shape), out)
    return out.tensor


def enlarge(cells: Tensor, shape: tuple[int, ...], size: int) -> Tensor:
    *axes, rows, columns = cells.shape
    height, width = min(shape[-2], rows * _side(size)), min(shape[-1], columns * size)
    out = fresh((*axes, height, width))
    run("enlarge", cells.shape[:-2].numel(), rows, columns, size, height, width, given(cells, cells.shape), out)
    return out.tensor


def slide(x: Tensor, kind: str, radius: int, margin: int) -> Tensor:
    if radius < 1 or margin < 0:
        raise ValueError(f"a window needs a radius from 1 and a margin from 0, got {radius} and {margin}")
    *axes, height, width = x.shape
    out = fresh((*axes, height + 2 * (margin - radius), width + 2 * (margin - radius)))
    run("slide", x.shape[:-2].numel(), height, width, _KINDS[kind], radius, margin, given(x, x.shape), out)
    return out.tensor


def weighted_sum(weights: Tensor, clip: Tensor) -> Tensor:
    *axes, frames, height, width = clip.shape
    rank = weights.shape[-4]
    cells, out = (*axes, rank, frames, -(-height // 4), -(-width // 4)), fresh((*axes, rank, height, width))
    sizes = clip.shape[:-3].numel(), rank, frames, height, width
    run("weighted_sum", *sizes, given(weights, cells), given(clip, clip.shape), out)
    return out.tensor
