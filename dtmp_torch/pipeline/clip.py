"""Solving a whole clip. A stream begins in the same way."""

import warnings

from dtmp_torch._support.peers import ALONE, Peers
from dtmp_torch._support.tensors import keep_heap
from dtmp_torch.background import masks
from dtmp_torch.background.segmenter import SegmenterSettings, SegmenterState
from dtmp_torch.methods.base import AnyMethod, Solved
from dtmp_torch.pipeline import output, problem, trust
from dtmp_torch.results import Callback, Result
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Task


def solve_clip(
    method: AnyMethod,
    linear: LinearStep,
    callback: Callback | None,
    peers: Peers = ALONE,
    settings: SegmenterSettings | None = None,
) -> tuple[Solved, Result, SegmenterState]:
    """Solve a clip and find its mask. Also gives what the mask then remembers."""
    problem.check_batch(method, linear)
    problem.check_scale(linear)
    if not (linear.well_mixing or method.traits.anneals):
        finding = f"this operator does not spread errors as white noise, which method {method.name!r} needs"
        warnings.warn(trust.FitWarning(f"{finding}; use 'fast' or 'best'"), stacklevel=4)
    keep_heap()
    noise = linear.noise_of(linear.least_noise_std if method.noise_std is None else method.noise_std)
    tolerance, callback = problem.scale_tolerance(method.tolerance, linear), problem.wrap_callback(callback, linear)
    task = Task(linear, noise, problem.fits_noise(method, linear), method.iterations, tolerance, callback, peers)
    with problem.threads_for(method, linear.y):
        solution = method.solve_clip(task)
        output.check_solved(solution.frames, method)
        settings = settings or method.segmenter_settings()
        noisy = solution.observed.mean if method.traits.passes_messages and linear.well_mixing else None
        found = masks.segment_clip(solution.denoised, linear.y.shape[:-2], settings, noisy)
        solution = method.keeper().refit(task, solution, found.clear)
        if (follower := method.follower()) and found.backgrounds is not None:
            solution = follower.follow_clip(solution, found)
        result = output.build_result(solution, found.logit, found.status, method)
        result = output.attach_fit(result, solution, linear, method)
        trust.check_camera(found.status, result.fit)
        return solution, result, found.segmenter
