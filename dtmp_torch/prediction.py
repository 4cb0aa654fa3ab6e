"""Predict from a sample clip what a rate will give, by state evolution."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch import methods
from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch.metrics import decibels, psnr
from dtmp_torch.pipeline import clip, problem
from dtmp_torch.pipeline.stream import begin, step, upkeep
from dtmp_torch.results import Progress
from dtmp_torch.turbo.evolution import SimulatedStep

_LEAST_RATE, _HALVINGS = 0.005, 7  # where `rate_for` starts, and how often it halves its range: to about 4%


class Prediction(NamedTuple):
    """What state evolution expects."""

    psnr: float  # of the result, in dB; for a stream, pooled over the frames after the warm-up
    by_iteration: list[float]  # were the solver to stop after each iteration; for a stream, of its last frame


@torch.no_grad()
@public
def predict(
    video: Tensor,
    rate: float = 0.1,
    method: methods.Choice = "fast",
    *,
    noise_std: float = 0.0,
    warm_up: int | None = None,
    whole_clip: bool = False,
) -> Prediction:
    """Predict the PSNR of recovering a clip. The method's prior is fed Gaussian noise; nothing is measured.

    Args:
        video: the sample, (T, H, W) in [0, 1].
        rate: measurements per pixel.
        method: one that passes messages, as `separate` takes it.
        noise_std: of the noise on the measurements.
        warm_up: predict a stream that solves this many frames offline first. When None, predict `separate`.
        whole_clip: predict for `VideoDCT`, and not for an operator with a new pattern each frame.
    """
    video = checks.pixels("video", video)
    if video.ndim != 3:
        raise ValueError(f"video must have shape (T, H, W), got {tuple(video.shape)}")
    rate = checks.number("rate", rate, 0, 1, above=True)
    chosen = methods.resolve(method, {"noise_std": noise_std}, "offline" if warm_up is None else "online")
    if not chosen.traits.passes_messages:
        raise ValueError(f"method {chosen.name!r} passes no messages, so it has no state evolution")
    curve: list[float] = []
    truth = video

    def note(progress: Progress) -> None:
        curve[progress.iteration - 1 :] = [psnr(progress.frames, truth)]

    if warm_up is None:
        linear = SimulatedStep(video, 1 if whole_clip else len(video), rate)
        problem.check_rank(chosen, linear)
        clip.solve_clip(chosen, linear, note)
        return Prediction(curve[-1], curve)
    if whole_clip:
        raise ValueError("a stream measures each frame on its own, so whole_clip cannot go with warm_up")
    first = max(1, checks.integer("warm_up", warm_up, 0, len(video) - 1))
    state, _ = begin(chosen, SimulatedStep(video[:first], first, rate), None)
    errors = []
    for t in range(first, len(video)):
        truth = video[t : t + 1]
        state, result, _ = step(chosen, upkeep(chosen, state, t), SimulatedStep(truth, 1, rate, t), note)
        errors.append((result.frames - truth).square().mean())
    return Prediction(decibels(float(torch.stack(errors).mean())), curve)


@public
def rate_for(
    video: Tensor, psnr: float, method: methods.Choice = "fast", *, noise_std: float = 0.0, warm_up: int | None = None
) -> float:
    """The least rate, to about 4% and from 0.005 up, at which `predict` reaches the given PSNR in dB."""
    wanted = checks.number("psnr", psnr)

    def reached(rate: float) -> float:
        return predict(video, rate, method, noise_std=noise_std, warm_up=warm_up).psnr

    low, high = _LEAST_RATE, 1.0
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if reached(middle) >= wanted else (middle, high)
    if high == 1 and (best := reached(1.0)) < wanted:
        raise ValueError(f"no rate reaches {wanted:g} dB: rate 1 is predicted to give {best:.1f} dB")
    return high
