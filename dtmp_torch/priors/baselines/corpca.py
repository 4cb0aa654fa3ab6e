"""CORPCA (Van Luong, Deligiannis, Seiler, Forchhammer and Kaup), and its variant with optical flow.

For each frame it minimises, by accelerated proximal gradients with a falling `mu`,

    |A(x + v) - y|² / 2  +  lambda mu sum_j |W_j (x - z_j)|_1  +  mu |[B v]|_*

over the foreground x and the background v. B holds earlier backgrounds, z_0 is zero and the other z_j are earlier
foregrounds.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean, wide
from dtmp_torch.denoisers.spectral import spectrum
from dtmp_torch.motion.warping import Flow, estimate, warp_frames
from dtmp_torch.priors.baselines.recorder import Recorder, below
from dtmp_torch.priors.windows import Bordered, Windows
from dtmp_torch.turbo.loop import Solution, Task

_LIPSCHITZ = 2.0  # of the gradient in (x, v)
_WARM_MU = 0.03  # where a warm start begins, as a share of the authors' start


class Schedule(NamedTuple):
    """The constants of a frame's solve; `methods.CORPCA` describes them."""

    penalties: tuple[float, ...]
    stiffness: float
    softness: float
    decay: float
    least_mu: float
    warm_start: bool


def prox(point: Tensor, knots: Tensor, weights: Tensor) -> Tensor:
    """For each pixel, the u that minimises `(u - point)² / 2 + sum_j weights[j] |u - knots[j]|`. Knots must rise."""
    slope = -weights.sum(0, keepdim=True)
    best = point - slope
    for knot, weight in zip(knots.split(1), weights.split(1), strict=True):
        slope = slope.add(weight, alpha=2)
        best = best.minimum(knot.maximum(point - slope))
    return best


def _weights(distance: Tensor, softness: Tensor) -> Tensor:
    """Favour the pixels, and the priors, that the foreground is already near."""
    weight = (softness + distance).reciprocal()
    weight = weight / frame_mean(weight)
    nearness = (frame_mean(weight * distance) + 1e-12 * softness).reciprocal()
    return weight * (nearness / nearness.sum(0))


def _pass(task: Task, recorder: Recorder, windows: Windows, penalty: float, schedule: Schedule) -> tuple[Tensor, ...]:
    """One solve from a fresh start. Gives the foreground, the background, and the backgrounds to keep."""
    linear, window = task.linear, Bordered(windows.backgrounds * math.sqrt(schedule.stiffness))
    priors = F.pad(windows.foregrounds, (0, 0, 0, 0, 1, 0))
    knots, order = priors.sort(0)
    weights = F.pad(torch.ones_like(priors[:1]), (0, 0, 0, 0, 0, len(priors) - 1))
    size = linear.pseudo_inverse(linear.y).norm() + linear.floor.sqrt().sum()
    softness = schedule.softness * size / math.sqrt(linear.y.numel())
    x = x_before = torch.zeros_like(priors[:1])
    v = v_before = windows.backgrounds.mean(0, keepdim=True)
    if schedule.warm_start:
        x, x_before, weights = priors[-1:], priors[-1:], torch.full_like(priors, 1 / len(priors))
    t = t_before = 1.0
    for index in range(task.iterations):
        mu = max((_WARM_MU if schedule.warm_start else 0.99) * schedule.decay**index, schedule.least_mu)
        level = size * mu / _LIPSCHITZ
        x_ahead, v_ahead = x.lerp(x_before, (1 - t_before) / t), v.lerp(v_before, (1 - t_before) / t)
        residual = linear.residual(x_ahead + v_ahead)
        descent = linear.pseudo_inverse(residual / _LIPSCHITZ)
        x_before, v_before, t_before, t = x, v, t, (1 + math.sqrt(1 + 4 * t * t)) / 2

        stepped = v_ahead + descent
        energy, vectors = spectrum(window.gram(stepped))
        factor = 1 - wide(level) / energy.sqrt().maximum(wide(level))
        v = window.mix((vectors[-1:] * factor) @ vectors.T, stepped)

        x = prox(x_ahead + descent, knots, weights.gather(0, order) * (level * penalty / math.sqrt(x.numel())))
        weights = _weights((x - priors).abs(), softness)

        recorder.add(x_ahead + v_ahead, residual)
        # With a Lipschitz constant of 2, the authors' measure of change comes to this. It means little until mu is low.
        change = ((x - x_ahead) - (v - v_ahead)).norm() / math.sqrt(2)
        if (schedule.warm_start or schedule.decay**index < 1e-3) and below(
            change, task.tolerance * torch.hypot(x.norm(), v.norm())
        ):
            break
    kept = window.mix((vectors[:-1, :-1] * factor[:-1]) @ vectors[:, :-1].T, stepped)
    return x, v, kept / math.sqrt(schedule.stiffness)


def corpca(task: Task, windows: Windows, schedule: Schedule) -> Solution[Windows]:
    """Solve one frame (1, H, W): a pass for each penalty. The first updates the backgrounds, and the last is kept."""
    recorder = Recorder(task, task.iterations * len(schedule.penalties))
    x, v, backgrounds = _pass(task, recorder, windows, schedule.penalties[0], schedule)
    for penalty in schedule.penalties[1:]:
        x, v, _ = _pass(task, recorder, windows._replace(backgrounds=backgrounds), penalty, schedule)
    return recorder.solution(v, x, windows._replace(backgrounds=backgrounds))


def predicted_foregrounds(flow: Flow, foregrounds: Tensor) -> Tensor:
    """Replace all but the last of the foregrounds (k, H, W) by the last, moved on by one frame at each one's speed."""
    latest, earlier = foregrounds[-1:], foregrounds[:-1]
    frames_ago = torch.arange(len(earlier), 0, -1, device=latest.device).view(-1, 1, 1, 1)
    return torch.cat([warp_frames(latest.expand_as(earlier), estimate(flow, latest, earlier) / frames_ago), latest])
