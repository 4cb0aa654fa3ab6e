"""Tensor helpers that every layer shares."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from dtmp_torch._support import private
from dtmp_torch._support.entry_points import full_precision

Builder = TypeVar("Builder", bound=Callable[..., Any])
Tree = TypeVar("Tree")

# Pixels worked on at once. On a CPU the temporaries of one piece stay in cache; a GPU needs enough to fill it.
PIECE_PIXELS = {"cpu": 240_000}
PIECE_PIXELS_ELSEWHERE = 8_000_000
WITHOUT_FLOAT64 = ("mps",)
HOST = torch.device("cpu")  # where constants are worked out in float64
KERNELS = "DTMP_KERNELS"


def kernels_wanted() -> str:
    """The kernels that the environment asks for."""
    return os.environ.get(KERNELS, "").strip().lower() or "auto"


# Whether Triton's interpreter takes CPU tensors. The CPU then goes wherever a GPU would.
EMULATES_GPU = kernels_wanted() == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
CHEAP_TO_ASK = () if EMULATES_GPU else ("cpu",)  # the devices whose values Python can read without waiting


def is_tracing() -> bool:
    """Whether tensors have shapes but no values, as under `torch.compile` or `FakeTensorMode`."""
    return torch.compiler.is_compiling() or private.in_fake_mode()


def has_values(x: Tensor) -> bool:
    """Whether Python can branch on the values of `x` at all, if need be by waiting for its device."""
    return not (x.is_meta or is_tracing())


def readable_without_sync(x: Tensor) -> bool:
    """Whether Python can branch on the values of `x` without stalling a device or breaking a graph."""
    return ("cpu" if x.is_cpu else x.device.type) in CHEAP_TO_ASK and not is_tracing()


def map_tensors(change: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Replace each tensor in nested tuples by `change` of it, and of what the other trees have in its place."""
    if isinstance(tree, Tensor):
        return cast(Tree, change(tree, *others))
    if not isinstance(tree, tuple) or isinstance(tree, torch.Size):
        return tree
    parts = [map_tensors(change, *same) for same in zip(tree, *cast(Any, others), strict=True)]
    return cast(Tree, tuple(parts) if type(tree) is tuple else type(tree)(*parts))


def select(which: Tensor, first: Tree, second: Tree) -> Tree:
    """Of two such trees, `first` where `which` holds, and else `second`. Its axes are their leading ones."""
    if which.numel() == 1 and readable_without_sync(which):
        return first if which else second

    def choose(a: Tensor, b: Tensor) -> Tensor:
        return a if a is b else a.where(which.view((*which.shape, 1, 1, 1, 1)[: a.ndim]), b)

    return map_tensors(choose, first, second)


def leaves(tree: object) -> list[Tensor]:
    """The tensors in nested tuples, in order."""
    found: list[Tensor] = []
    for part in tree if isinstance(tree, tuple) else (tree,):
        if isinstance(part, tuple):
            found += leaves(part)
        elif type(part) is Tensor or isinstance(part, Tensor):  # the first test is far quicker
            found.append(part)
    return found


def wide(x: Tensor) -> Tensor:
    """In float64: where it is, or on the CPU if its device has no such type."""
    return (x.cpu() if x.device.type in WITHOUT_FLOAT64 else x).double()


def constant(build: Builder) -> Builder:
    """Cache a function that builds constant tensors from hashable arguments.

    None of them may be a named tuple: `torch.compile` hands over an empty one if it was made during the trace.
    """

    @functools.lru_cache(maxsize=64, typed=True)
    def cached(*args: Any) -> Any:
        # A tensor made in inference mode could never join an autograd graph later.
        with torch.inference_mode(False), torch.no_grad(), full_precision(), private.unobserved():
            return build(*args)

    def baked(*args: Any) -> Any:
        return (cached(*args),)  # the compiler would name bare tensors after this function, all alike

    private.mark_constant(baked)

    @functools.wraps(build)
    def lookup(*args: Any) -> Any:
        if torch.compiler.is_compiling():
            return baked(*args)[0]
        return build(*args) if private.in_fake_mode() else cached(*args)

    return cast(Builder, lookup)


@constant
def _scalar(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((1,), value, dtype=dtype, device=device)  # torch.compile cannot hold a constant without axes


def scalar(value: float, like: Tensor) -> Tensor:
    """A constant as a tensor, for the fused operations that take no plain number."""
    return _scalar(value, like.dtype, like.device)


def piece_pixels(device: torch.device) -> int:
    """How many pixels a device works on at once."""
    return PIECE_PIXELS.get(device.type, PIECE_PIXELS_ELSEWHERE)


def pieces(count: int, pixels_each: int, device: torch.device) -> list[slice]:
    """Split `count` items into runs that suit the device."""
    size = max(1, piece_pixels(device) // max(1, pixels_each))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def frame_runs(clip: Tensor, copies: int = 1) -> list[slice]:
    """`pieces` of the frames of a clip (..., T, H, W), for work that holds this many copies of each."""
    return pieces(clip.shape[-3], copies * clip.numel() // clip.shape[-3], clip.device)


def assemble(part: Callable[[slice], Tensor], runs: list[slice], dim: int) -> Tensor:
    """Concatenate `part(run)` over the runs, holding one part at a time where autograd allows."""
    return assemble_each(lambda run: (part(run),), runs, dim)[0]


def assemble_each(part: Callable[[slice], tuple[Tensor, ...]], runs: list[slice], dim: int) -> tuple[Tensor, ...]:
    """`assemble` for a function that gives several tensors."""
    first = part(runs[0])
    if len(runs) == 1:
        return first
    if any(x.requires_grad for x in first):
        return tuple(torch.cat(parts, dim) for parts in zip(first, *map(part, runs[1:]), strict=True))
    wholes = tuple(x.new_empty(*x.shape[:dim], runs[-1].stop, *x.shape[dim:][1:]) for x in first)
    for run in runs:
        for whole, x in zip(wholes, first if run is runs[0] else part(run), strict=True):
            whole.narrow(dim, run.start, run.stop - run.start).copy_(x)
    return wholes


def adjacent(x: Tensor, run: slice) -> tuple[Tensor, Tensor]:
    """For each frame of `x` (..., T, H, W) in `run`, the frames before and after it, mirrored at the clip's ends."""
    count = x.shape[-3]
    if run.start > 0 and run.stop < count:
        return x[..., run.start - 1 : run.stop - 1, :, :], x[..., run.start + 1 : run.stop + 1, :, :]
    t = torch.arange(run.start, run.stop, device=x.device)
    before, after = (t - 1).abs().clamp_max(count - 1), (count - 1 - (count - 2 - t).abs()).clamp_min(0)
    return x.index_select(-3, before), x.index_select(-3, after)


def neighbours(x: Tensor, run: slice) -> Tensor:
    """The mean of the `adjacent` frames."""
    return torch.lerp(*adjacent(x, run), 0.5)


def power(x: Tensor) -> Tensor:
    """Mean square over the last axis."""
    return x.square().mean(-1)


def frame_mean(x: Tensor) -> Tensor:
    """Mean over the last two axes, which are kept."""
    return x.mean((-2, -1), keepdim=True)


def tiny(like: Tensor) -> float:
    """A floor for variances of unit-power signals: rounding error, squared."""
    return torch.finfo(like.dtype).eps ** 2


@functools.cache
def keep_heap() -> None:
    """Stop glibc from handing a solver's temporaries back to the kernel, only to fault them in again.

    It keeps blocks up to the size of the largest that it has seen freed, within 32 MB, so free one such block.
    Its pages are never touched. In a fresh process this alone can halve the time of an iteration.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
