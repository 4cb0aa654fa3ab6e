"""The steps that the offline and the online entry point share."""

from torch import Tensor

from dtmp_torch import _checks, masks
from dtmp_torch._tensors import assemble, keep_heap, pieces
from dtmp_torch.methods.base import Method
from dtmp_torch.operators.binding import Bindable
from dtmp_torch.results import Callback, Result
from dtmp_torch.turbo.linear import GeneralLinearStep, LinearStep
from dtmp_torch.turbo.loop import Solution, Task


def linear_step(y: Tensor, op: Bindable, start: int) -> LinearStep:
    """Check that `y` holds a clip's measurements by `op`, and pair the two."""
    y, sensing = op._bind(_checks.finite("y", y), start)
    return (LinearStep if sensing.orthonormal else GeneralLinearStep)(y, sensing)


def given_noise(method: Method, linear: LinearStep) -> Tensor:
    """The noise variance (..., 1, 1, 1) that the settings state, or zero."""
    return (linear.y.new_full((*linear.y.shape[:-2], 1, 1, 1), method.noise_std or 0.0) / linear.sensing.scale).square()


def fits_noise(method: Method, linear: LinearStep) -> bool:
    """Whether to estimate the noise. At rate 1 nothing is missing, and `y` is taken at its word."""
    return method._passes_messages and method.noise_std is None and linear.sensing.rate < 1


def solve_clip(method: Method, linear: LinearStep, callback: Callback | None) -> tuple[Solution, Result, Tensor]:
    """Solve a clip and find its mask. Also gives the spread of its background."""
    check_batch(method, linear)
    keep_heap()
    noise = given_noise(method, linear)
    task = Task(linear, noise, fits_noise(method, linear), method.iterations, method.tolerance, callback)
    solution = method._solve_clip(task)
    check_solved(solution.frames, method)
    chance, spread = masks.clip_probability(solution.denoised, solution.background, solution.observed.variance)
    return solution, result_of(solution, chance, method), spread


def check_batch(method: Method, linear: LinearStep) -> None:
    """Refuse a batch that a method cannot take."""
    if linear.y.ndim > 2 and not method._batches:
        raise ValueError(
            f"method {method.name!r} takes one grey stream at a time, not a batch of {tuple(linear.y.shape[:-2])}"
        )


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
        foreground = assemble(
            lambda run: (
                (frames[..., run, :, :] - background[..., run, :, :]) * (2 * probability[..., run, :, :]).clamp_max(1)
            ),
            pieces(frames.shape[-3], frames.numel() // frames.shape[-3], frames.device),
            -3,
        )
    return Result(frames, background, foreground, probability > method.mask_threshold, solution.history, probability)
