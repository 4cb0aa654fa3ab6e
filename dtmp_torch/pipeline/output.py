"""From a solver's solution to the `Result` that users get."""

import dataclasses

from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch.background import masks
from dtmp_torch.methods.base import AnyMethod, Solved
from dtmp_torch.operators.colour import to_rgb
from dtmp_torch.pipeline import trust
from dtmp_torch.results import Result
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution
from dtmp_torch.turbo.messages import Memory


def check_solved(frames: Tensor, method: AnyMethod) -> None:
    """Refuse to hand back NaN."""
    if not checks.is_finite(frames):
        raise FloatingPointError(
            f"the solver reached NaN or infinity: either a denoiser returned it, or y is too large to square in "
            f"{frames.dtype}. The settings were {method}"
        )


def build_result(solution: Solution[Memory] | Solved, logit: Tensor, status: Tensor, method: AnyMethod) -> Result:
    """Split solved frames by the mask's log odds."""
    background = solution.background if solution.shown_background is None else solution.shown_background
    probability, mask, foreground = masks.split(logit, solution.frames, background, method.mask_threshold)
    foreground = foreground if solution.foreground is None else solution.foreground
    return Result(solution.frames, background, foreground, mask, solution.history, probability, status=status)


def attach_fit(result: Result, solution: Solution[Memory] | Solved, linear: LinearStep, method: AnyMethod) -> Result:
    """A result with the history and the fit of the solution that it came from."""
    fit = None
    if method.traits.passes_messages and (linear.well_mixing or method.traits.anneals):
        misfit = solution.history[-1].residual if solution.misfit is None else solution.misfit
        fit = trust.fit(linear, misfit, solution.frames)
    return dataclasses.replace(result, history=solution.history, fit=fit)


def as_given(pictures: Tensor, linear: LinearStep) -> Tensor:
    """A solver's pictures in their own brightness, and for colour in RGB."""
    pictures = pictures if linear.sensing.brightness is None else pictures * linear.sensing.brightness
    return to_rgb(pictures) if linear.sensing.colour else pictures


def to_user_layout(result: Result, linear: LinearStep) -> Result:
    """A result as users get it: its pictures `as_given`, and for colour with one mask."""
    if not linear.sensing.colour and linear.sensing.brightness is None:
        return result
    pictures = (as_given(x, linear) for x in (result.frames, result.background, result.foreground))
    frames, background, foreground = pictures
    mask, probability, fit, status = result.mask, result.probability, result.fit, result.status
    if linear.sensing.colour:
        mask, probability, status = mask.squeeze(-4), probability.squeeze(-4), status.squeeze(-2)
        fit = None if fit is None else fit.squeeze(-2)
    return Result(frames, background, foreground, mask, result.history, probability, fit, status=status)
