"""Whether a result can be trusted, and if not, what is likely to be wrong."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.tensors import frame_mean, has_values, is_tracing, power, scalar
from dtmp_torch.camera.status import Status
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.results import Result
from dtmp_torch.turbo import admm
from dtmp_torch.turbo.linear import LinearStep, rounding

FAILED = 3.0  # dB: a frame with a lower fit has failed. Readings that have nothing to do with the patterns give 0
_SUSPECT = 15.0  # dB: where each reading sees few pixels, even wrong patterns predict their brightness this well
_NO_BETTER = 1.3  # right patterns predict the readings at least this many times better than shifted ones
_SURE = 5.0  # standard deviations by which an explanation must stand out from chance


class FitWarning(UserWarning):
    """The readings do not fit the patterns, so the pictures are likely to be wrong."""

    def __init__(self, message: str, frames: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.frames = list(frames)  # the numbers of those that failed


def fit(linear: LinearStep, misfit: Tensor, frames: Tensor) -> Tensor:
    """In dB for each frame (..., T), from the size (..., runs of frames) of the error on readings left out."""
    count, y, floor = frames.shape[-3], linear.y, linear.floor
    if linear.sensing.rate > 0.9 and linear.well_mixing and min(frames.shape[-2:]) > 2:
        # Next to nothing is missing, so even wrong patterns fit. But then no pixel is like the next.
        rough = linear.sensing.pooled(frame_mean(frames.detach().diff(2).square()))[..., 0, 0].sqrt() / 2
        misfit = rough.where(rough.square() * 10 ** (FAILED / 10) > power(y.detach()).view(rough.shape), misfit)
    if misfit.shape[-1] != y.shape[-2]:
        floor = rounding(y.detach().view(*misfit.shape, -1))
    # The floor is the readings' power times the square of the rounding error, and gives black frames a power too.
    floor = floor.view(misfit.shape)
    decibels = torch.rsub((torch.addcmul(floor, misfit, misfit) / floor).log10(), _precision(y.dtype), alpha=10)
    return decibels if misfit.shape[-1] == count else decibels.repeat_interleave(count // misfit.shape[-1], -1)


def is_sound(result: Result, linear: LinearStep) -> Tensor:
    """False if the frames may not be finite, or may not fit the readings."""
    total = result.frames.detach().sum()
    fit = scalar(math.inf, total) if result.fit is None else result.fit.detach().flatten()
    sound = torch.addcmul(fit, total, scalar(0, total)) >= (_SUSPECT if linear.sensing.local else FAILED)  # or is NaN
    return sound if len(sound) == 1 else sound.all()


def _precision(dtype: torch.dtype) -> float:
    return -20 * math.log10(torch.finfo(dtype).eps)


def _explanations(op: Framewise, y: Tensor, number: int) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each with the readings, and what a flat picture would give if it held."""
    flat = y.new_ones(op.shape)
    for shift in (1, -1, 2, -2, 3, -3, 4, -4):
        when = f"{abs(shift)} {'late' if shift > 0 else 'early'}"
        yield f"the readings are shifted against the patterns: they come {when}", y.roll(-shift, -1), op.A(flat, number)
    for other in {0, *range(max(number - 4, 0), number + 5)} - {number}:
        advice = "give both sides the same start" + ", as in op.A(frame, start=stream.next_frame)" * (other == 0)
        yield f"frame {number} was measured as frame {other}: {advice}", y, op.A(flat, other)
    for seed in {*range(16), op.seed + 1, max(op.seed - 1, 0)} - {op.seed}:
        reseeded = copy.copy(op)
        reseeded.seed = seed
        yield f"the seed is wrong: the readings fit seed {seed}, and not {op.seed}", y, reseeded.A(flat, number)


def _cause(op: object, y: Tensor, place: list[int], number: int) -> str:
    if isinstance(op, Framewise):
        op, y = op.only(None), y[tuple(place)].nan_to_num()
        scores = {
            cause: abs(float(torch.cosine_similarity(seen.flatten(), flat.flatten(), 0, 1e-30))) * y.numel() ** 0.5
            for cause, seen, flat in _explanations(op, y, number)
        }
        likeliest = max(scores, key=scores.__getitem__)
        if scores[likeliest] > _SURE:
            return likeliest
    return "the seed or the patterns are wrong, the readings are shifted against them, or they are mostly noise"


def _no_better_than_shifted(linear: LinearStep) -> bool:
    shifted = type(linear)(linear.y.detach().roll(1, -1), linear.sensing)
    return bool(admm.start_error(shifted) < _NO_BETTER * admm.start_error(linear))


def check_fit(
    fits: Tensor | None, op: object, y: Tensor, linear: LinearStep | None, start: int, warned: bool = False
) -> list[int]:
    """The numbers of the frames that failed. They are warned of, unless the user has just been `warned`."""
    if fits is None or is_tracing() or fits.is_meta:
        return []
    worst = float(fits if fits.numel() == 1 else fits.min())
    if worst >= (_SUSPECT if linear is not None and linear.sensing.local else FAILED):
        return []
    with torch.no_grad():
        least = _SUSPECT if linear is not None and linear.sensing.local and _no_better_than_shifted(linear) else FAILED
        places = (fits < least).nonzero().tolist()
        numbers = [_number(op, start, t) for t in sorted({place[-1] for place in places})]
        if places and not warned:
            cause = _cause(op, y, places[0], _number(op, start, places[0][-1]))
            finding = f"the readings of {checks.frames_named(numbers)} do not fit the patterns (fit {worst:.1f} dB)"
            warnings.warn(FitWarning(f"{finding}. Most likely {cause}", numbers), stacklevel=4)
    return numbers


def _number(op: object, start: int, t: int) -> int:
    return start + (op.numbers[t] if isinstance(op, Framewise) and op.numbers is not None else t)


def tell_findings(linear: LinearStep, told: frozenset[str] = frozenset()) -> frozenset[str]:
    """Warn of what the readings say of the camera, but for the kinds that have been `told`. Gives those kinds now."""
    for kind, finding in linear.sensing.findings.items():
        if kind not in told:
            warnings.warn(finding, FitWarning, stacklevel=4)
    return told.union(linear.sensing.findings)


def check_camera(status: Tensor, fits: Tensor | None, before: Tensor | None = None) -> None:
    """Warn of cameras that are lost and were not `before`, unless the readings are at fault."""
    lost = status == Status.LOST
    lost = lost if before is None else lost & (before.view(lost.shape) != Status.LOST)
    if not (has_values(lost) and lost.any()) or (fits is not None and fits.min() < FAILED):
        return
    warnings.warn(
        "the camera is lost: no frame is like the one before, so there is no mask until it rests. It may pan too fast, "
        "or over too little detail; try a slower pan, more frames a second, a higher rate or method 'best'",
        stacklevel=5,
    )


@torch.no_grad()
def check_sign(frames: Tensor) -> None:
    """Warn of pictures that are negative nearly everywhere."""
    some = frames[..., ::3, ::3].contiguous()
    if not (is_tracing() or frames.is_meta) and some.mean() < -some.std(correction=0):
        message = "the pictures are negative. Most likely the detector is inverted, or the patterns are: negate y"
        warnings.warn(message, FitWarning, stacklevel=4)
