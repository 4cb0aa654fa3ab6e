"""Separate a whole clip at once. A stream begins in the same way, and shares the helpers at the end."""

import contextlib
import warnings

from torch import Tensor

from dtmp_torch import footprint, gaps, kernels, methods, trust
from dtmp_torch._support import checks, threads
from dtmp_torch._support.doors import public
from dtmp_torch._support.peers import ALONE, Peers
from dtmp_torch._support.tensors import is_tracing, keep_heap
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.io.region import Region, region_of
from dtmp_torch.methods.base import AnyMethod, Solved
from dtmp_torch.operators import VideoDCT
from dtmp_torch.operators.binding import Bindable, bindable
from dtmp_torch.operators.colour import to_rgb
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.priors import BandNet
from dtmp_torch.results import Callback, Result, confined
from dtmp_torch.scene import masks
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Memory
from dtmp_torch.turbo.pairing import linear_step

__all__ = ["separate"]

# Pixels in a frame, up to which torch's threads gain a stream little, and cost it much on a busy machine.
_SMALL = 2**17
_LOW_RATE = 0.04


@public
def separate(
    y: Tensor,
    op: object,
    method: str | AnyMethod = "fast",
    *,
    rank: int | None = None,
    noise_std: float | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    image_denoiser: Denoiser | None = None,
    prior: BandNet | None = None,
    callback: Callback | None = None,
    start: int = 0,
    mask_threshold: float | None = None,
    lost: Tensor | None = None,
    roi: Region | None = None,
) -> Result:
    """Recover a clip, its background, its foreground and a mask from `y = op.A(background + foreground) + noise`.

    It runs on the device and in the dtype of `y`. A keyword that is left out keeps the method's own setting.

    Args:
        y: the measurements, as `op.A` gives them.
        op: the operator that took them: one of ours, or any object with `A` and `A_adjoint`.
        method: a name, or the dataclass of settings from `dtmp_torch.methods` that a name stands for.
        rank: how many pictures the backgrounds are combined from.
        noise_std: the standard deviation of the noise on `y`; estimated when absent.
        iterations: the most iterations to run.
        tolerance: stop once an iteration lowers the residual's power by less than this share; 0 never stops early.
        image_denoiser: any `denoiser(x, sigma)`.
        prior: a `priors.BandNet` of your own, for "fast" and "best".
        callback: called with a `Progress` after each iteration.
        start: the number of the first frame, as it was given to `op.A`.
        mask_threshold: the foreground probability above which a pixel is in the mask.
        lost: True where a reading of `y` is missing. Its value there is ignored, and may be NaN.
        roi: the region of interest, outside which nothing is foreground: a box (left, top, right, bottom), or a
            picture (H, W) or its file, in which it is white.
    """
    settings = {"rank": rank, "noise_std": noise_std, "iterations": iterations, "tolerance": tolerance}
    chosen = methods.resolve(
        method,
        settings | {"image_denoiser": image_denoiser, "prior": prior, "mask_threshold": mask_threshold},
        "offline",
    )
    start, callback = checks.integer("start", start, 0), checks.function("callback", callback)
    present, own, lost, kept = gaps.without(y, suited(bindable(op), y), lost)
    linear = clip_step(chosen, present, own, start, lost)
    region = None if roi is None else region_of(roi, linear.sensing.shape)
    result = presented(solve_clip(chosen, linear, callback)[1], linear)
    if not trust.check_fit(result.fit, own, present, linear, start):
        trust.check_sign(result.frames)
    if kept is not None:
        result = gaps.filled(result, kept, y.shape[-2 - linear.sensing.colour], start, chosen.mask_threshold)
    return confined(result, region)


def solve_clip(
    method: AnyMethod,
    linear: LinearStep,
    callback: Callback | None,
    peers: Peers = ALONE,
    look: masks.Look | None = None,
) -> tuple[Solved, Result, masks.Lookout]:
    """Solve a clip and find its mask. Also gives what the mask then remembers."""
    check_batch(method, linear)
    if not (linear.white or method.traits.anneals):
        finding = f"this operator does not spread errors as white noise, which method {method.name!r} needs"
        warnings.warn(trust.FitWarning(f"{finding}; use 'fast' or 'best'"), stacklevel=4)
    keep_heap()
    noise = given_noise(method, linear)
    task = Task(
        linear,
        noise,
        fits_noise(method, linear),
        method.iterations,
        patient(method.tolerance, linear),
        watching(callback, linear),
        peers,
    )
    with threads_for(method, linear.y):
        solution = method.solve_clip(task)
        check_solved(solution.frames, method)
        logit, clear, lookout = masks.of_clip(solution.denoised, linear.y.shape[:-2], look or method.look())
        solution = method.cleared(task, solution, clear)
        return solution, scored(result_of(solution, logit, method), solution, linear, method), lookout


def patient(tolerance: float, linear: LinearStep) -> float:
    """At a low rate an iteration gains little, however far the end is, so less is asked of it."""
    return tolerance * min(1, linear.sensing.rate / _LOW_RATE)


def threads_for(method: AnyMethod, y: Tensor, pixels: int | None = None) -> contextlib.AbstractContextManager[None]:
    """Keep torch to one thread where the kernels do the heavy work, or a stream's frames have few `pixels`."""
    if not (method.traits.on_kernels and y.device.type == "cpu") or is_tracing():
        return contextlib.nullcontext()
    compiled = kernels.serve(y, method.parameters())
    return threads.torch_alone(compiled or (pixels is not None and pixels <= _SMALL))


def suited(op: Bindable, y: Tensor) -> Bindable:
    """The operator in its colour form, if `y` is (T, 3, m)."""
    return op.suited(checks.floating("y", y).shape[:-1]) if isinstance(op, Framewise) else op


def clip_step(method: AnyMethod, y: Tensor, op: Bindable, start: int, lost: Tensor | None) -> LinearStep:
    """`linear_step` for a clip that is to be solved offline, once it is known to fit."""
    if isinstance(op, (Framewise, VideoDCT)):
        op.check_clip(checks.floating("y", y))
        axes, picture = tuple(y.shape[:-1]), op.shape if isinstance(op, VideoDCT) else op.shape[-2:]
        axes = (*axes[:-2], 3, axes[-2]) if isinstance(op, Framewise) and len(op.shape) == 3 else axes
        footprint.check_memory((*axes, *picture), y, method, op)
    linear = linear_step(y, op, start, lost)
    if isinstance(op, Framewise) and len(op.shape) == 2 and y.ndim > 2 and y.shape[-2] == 1 < y.shape[-3]:
        warnings.warn(
            f"y has shape {tuple(y.shape)}, which is read as {y.shape[-3]} cameras with one frame each. If it is one "
            "grey video (T, 1, H, W), measure video[:, 0], so that each frame has a pattern of its own",
            stacklevel=4,
        )
    if not isinstance(op, (Framewise, VideoDCT)):
        footprint.check_memory(linear.blank().shape, y, method, op)
    check_rank(method, linear)
    return linear


def presented(result: Result, linear: LinearStep) -> Result:
    """A result as users get it: for colour, in RGB and with one mask."""
    if not linear.sensing.colour:
        return result
    frames, background, foreground = map(to_rgb, (result.frames, result.background, result.foreground))
    mask, probability = result.mask.squeeze(-4), result.probability.squeeze(-4)
    fit = None if result.fit is None else result.fit.squeeze(-2)
    return Result(frames, background, foreground, mask, result.history, probability, fit)


def watching(callback: Callback | None, linear: LinearStep) -> Callback | None:
    """The callback, given RGB frames where they are in colour."""
    if callback is None or not linear.sensing.colour:
        return callback
    return lambda told: callback(told._replace(frames=to_rgb(told.frames), observed=to_rgb(told.observed)))


def given_noise(method: AnyMethod, linear: LinearStep) -> Tensor:
    """The noise variance (..., 1, 1, 1) that the settings state, or zero."""
    return (linear.y.new_full((*linear.y.shape[:-2], 1, 1, 1), method.noise_std or 0.0) / linear.sensing.scale).square()


def fits_noise(method: AnyMethod, linear: LinearStep) -> bool:
    """Whether to estimate the noise. At rate 1 nothing is missing, and `y` is taken at its word."""
    missing = linear.sensing.rate < 1 or not linear.white
    return method.traits.passes_messages and method.noise_std is None and missing


def check_batch(method: AnyMethod, linear: LinearStep) -> None:
    """Refuse a batch that a method cannot take."""
    if linear.y.ndim > 2 and not method.traits.batches:
        raise ValueError(f"method {method.name!r} takes one grey stream at a time, not colour or a batch")


def check_rank(method: AnyMethod, linear: LinearStep) -> None:
    """Refuse a rank that a clip is too short for."""
    frames = linear.sensing.shape[-3]
    if method.rank > frames and not method.lowers_rank():
        raise ValueError(f"rank {method.rank} is above the frame count, {frames}")


def check_solved(frames: Tensor, method: AnyMethod) -> None:
    """Refuse to hand back NaN."""
    if not checks.is_finite(frames):
        raise FloatingPointError(
            f"the solver reached NaN or infinity: either a denoiser returned it, or y is too large to square in "
            f"{frames.dtype}. The settings were {method}"
        )


def result_of(solution: Solution[Memory] | Solved, logit: Tensor, method: AnyMethod) -> Result:
    """Split solved frames by the mask's log odds."""
    probability, mask, foreground = masks.split(logit, solution.frames, solution.background, method.mask_threshold)
    foreground = foreground if solution.foreground is None else solution.foreground
    return Result(solution.frames, solution.background, foreground, mask, solution.history, probability)


def scored(result: Result, solution: Solution[Memory] | Solved, linear: LinearStep, method: AnyMethod) -> Result:
    """A result with the history and the fit of the solution that it came from."""
    fit = None
    if method.traits.passes_messages and (linear.white or method.traits.anneals):
        misfit = solution.history[-1].residual if solution.misfit is None else solution.misfit
        fit = trust.fit(linear, misfit, solution.frames)
    return Result(
        result.frames, result.background, result.foreground, result.mask, solution.history, result.probability, fit
    )
