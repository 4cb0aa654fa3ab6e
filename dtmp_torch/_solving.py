"""The steps that the offline and the online entry point share."""

import contextlib
import math

import torch
from torch import Tensor

from dtmp_torch import _checks, _memory, kernels, masks
from dtmp_torch._peers import ALONE, Peers
from dtmp_torch._tensors import assemble, frame_runs, is_tracing, keep_heap, scalar
from dtmp_torch.methods.base import Method
from dtmp_torch.operators import VideoDCT
from dtmp_torch.operators.binding import Bindable
from dtmp_torch.operators.colour import to_rgb
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.operators.partial import PartialSensing
from dtmp_torch.results import Callback, Result
from dtmp_torch.turbo.linear import GeneralLinearStep, LinearStep
from dtmp_torch.turbo.loop import Solution, Task

# Pixels in a frame, up to which torch's threads gain a stream little, and cost it much on a busy machine.
_SMALL = 2**17


def threads_for(method: Method, y: Tensor, pixels: int | None = None) -> contextlib.AbstractContextManager[None]:
    """Keep torch to one thread where the kernels do the heavy work, or a stream's frames have few `pixels`."""
    if not (method._on_kernels and y.device.type == "cpu") or is_tracing():
        return contextlib.nullcontext()
    compiled = kernels.serve(y, method._parameters())
    return kernels.threads.torch_alone(compiled or (pixels is not None and pixels <= _SMALL))


def suited(op: Bindable, y: Tensor) -> Bindable:
    """The operator in its colour form, if `y` is (T, 3, m)."""
    return op._suited(_checks.floating("y", y).shape[:-1]) if isinstance(op, Framewise) else op


def linear_step(y: Tensor, op: Bindable, start: int, lost: Tensor | None = None) -> LinearStep:
    """Check that `y` holds a clip's measurements by `op`, and pair the two."""
    if lost is None:
        y, sensing = op._bind(_checks.finite("y", y), start)
        return (LinearStep if sensing.orthonormal else GeneralLinearStep)(y, sensing)
    if (
        not isinstance(op, Framewise)
        or not isinstance(lost, Tensor)
        or (lost.dtype, lost.shape) != (torch.bool, y.shape)
    ):
        raise ValueError(f"lost must be a boolean tensor of y's shape {tuple(y.shape)}, for FrameDCT or FrameHadamard")
    y, sensing = op._bind(_checks.finite("y", y.masked_fill(lost.to(y.device), 0)), start)
    partial = PartialSensing(sensing, (~lost).to(y).reshape(y.shape))
    if not _checks.is_finite(partial.weight):
        raise ValueError("every reading of a frame is lost; pass over it with OnlineSeparator.skip")
    return LinearStep(y * partial.weight, partial)


def check_memory(shape: tuple[int, ...], element_size: int, device: torch.device, method: Method) -> None:
    """Refuse a clip that is too large to solve at once."""
    needed = method._clip_copies * element_size * math.prod(shape)
    advice = "solve it as a stream, with --online or OnlineSeparator"
    _memory.require(needed, device, f"solving a clip of {tuple(shape)} offline", advice)


def clip_step(method: Method, y: Tensor, op: Bindable, start: int, lost: Tensor | None) -> LinearStep:
    """`linear_step` for a clip that is to be solved offline, once it is known to fit."""
    if isinstance(op, (Framewise, VideoDCT)):
        op._check_clip(_checks.floating("y", y))
        axes, picture = y.shape[:-1], op.shape if isinstance(op, VideoDCT) else op.shape[-2:]
        check_memory((*axes, *picture), y.element_size(), y.device, method)
    linear = linear_step(y, op, start, lost)
    check_rank(method, linear)
    return linear


def presented(result: Result, linear: LinearStep) -> Result:
    """A result as users get it: for colour, in RGB and with one mask."""
    if not linear.sensing.colour:
        return result
    frames, background, foreground = map(to_rgb, (result.frames, result.background, result.foreground))
    return Result(
        frames, background, foreground, result.mask.squeeze(-4), result.history, result.probability.squeeze(-4)
    )


def watching(callback: Callback | None, linear: LinearStep) -> Callback | None:
    """The callback, given RGB frames where they are in colour."""
    if callback is None or not linear.sensing.colour:
        return callback
    return lambda told: callback(told._replace(frames=to_rgb(told.frames), observed=to_rgb(told.observed)))


def given_noise(method: Method, linear: LinearStep) -> Tensor:
    """The noise variance (..., 1, 1, 1) that the settings state, or zero."""
    return (linear.y.new_full((*linear.y.shape[:-2], 1, 1, 1), method.noise_std or 0.0) / linear.sensing.scale).square()


def fits_noise(method: Method, linear: LinearStep) -> bool:
    """Whether to estimate the noise. At rate 1 nothing is missing, and `y` is taken at its word."""
    return method._passes_messages and method.noise_std is None and linear.sensing.rate < 1


def solve_clip(
    method: Method, linear: LinearStep, callback: Callback | None, peers: Peers = ALONE
) -> tuple[Solution, Result, Tensor]:
    """Solve a clip and find its mask. Also gives the spread of its background."""
    check_batch(method, linear)
    keep_heap()
    noise = given_noise(method, linear)
    task = Task(
        linear,
        noise,
        fits_noise(method, linear),
        method.iterations,
        method.tolerance,
        watching(callback, linear),
        peers,
    )
    with threads_for(method, linear.y):
        solution = method._solve_clip(task)
        check_solved(solution.frames, method)
        chance, spread = masks.clip_probability(solution.denoised, solution.background, doubt(method, solution, linear))
        return solution, result_of(solution, chance, method), spread


def doubt(method: Method, solution: Solution, linear: LinearStep) -> Tensor:
    """The variance by which the mask is to distrust a solution."""
    variance = solution.observed.variance
    return masks.doubted(variance, solution.noise, linear.sensing.rate) if method._passes_messages else variance


def check_batch(method: Method, linear: LinearStep) -> None:
    """Refuse a batch that a method cannot take."""
    if linear.y.ndim > 2 and not method._batches:
        raise ValueError(f"method {method.name!r} takes one grey stream at a time, not colour or a batch")


def check_rank(method: Method, linear: LinearStep) -> None:
    """Refuse a rank that a clip is too short for."""
    frames = linear.sensing.shape[-3]
    if method.rank > frames and not getattr(method, "choose_rank", False):
        raise ValueError(f"rank {method.rank} is above the frame count, {frames}")


def check_solved(frames: Tensor, method: Method) -> None:
    """Refuse to hand back NaN."""
    if not _checks.is_finite(frames):
        raise FloatingPointError(
            f"the solver reached NaN or infinity: either a denoiser returned it, or y is too large to square in "
            f"{frames.dtype}. The settings were {method}"
        )


def result_of(solution: Solution, chance: Tensor, method: Method) -> Result:
    """Split solved frames by their foreground probability, which is on fine cells."""
    frames, background, foreground = solution.frames, solution.background, solution.foreground
    probability = masks.per_pixel(chance, frames.shape)
    if foreground is None:

        def part(run: slice) -> Tensor:
            change, share = frames[..., run, :, :] - background[..., run, :, :], probability[..., run, :, :]
            return torch.addcmul(scalar(0, change), change, share.clamp_max(0.5), value=2)

        foreground = assemble(part, frame_runs(frames), -3)
    return Result(frames, background, foreground, probability > method.mask_threshold, solution.history, probability)
