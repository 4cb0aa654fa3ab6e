"""The noise on the measurements, told apart from the scene by being white in space and time."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import random
from dtmp_torch._support.products import convolve
from dtmp_torch._support.tensors import constant, scalar
from dtmp_torch.kernels import constants
from dtmp_torch.operators.colour import grey
from dtmp_torch.turbo.messages import Message

_EM_STEPS = 20
_PIXELS = 1_200_000  # in pairs of frames; enough to know the noise to a tenth of the residual's power
_SCATTER = 7.0  # an estimate from n pixels is off by about this many times the stated variance, over sqrt(n)
_NOISE_ROWS = 96  # of each frame; over that many frames they are plenty


@constant
def _differences(dtype: torch.dtype, device: torch.device) -> Tensor:
    """The first and the fourth difference along both axes, as 5×5 filters."""
    impulses = torch.eye(5, dtype=dtype, device=device)
    lines = torch.stack([impulses.diff(order, 0)[0] for order in (1, 4)])
    return lines[:, None, :, None] * lines[:, None, None, :]


@kernels.reference_for(kernels.loop.roughness)
def roughness(clip: Tensor, stride: int) -> Tensor:
    """The mean square (..., pairs, 1, 2), under those filters, of the change after every `stride`th frame of a clip."""
    change = clip[..., 1::stride, :, :] - clip[..., :-1:stride, :, :]
    filtered = convolve(change.reshape(-1, 1, *clip.shape[-2:]), _differences(clip.dtype, clip.device))
    return filtered.square().mean((2, 3)).view(*change.shape[:-2], 1, 2)


def _white(clip: Tensor, stride: int) -> Tensor:
    """The variance (..., pairs, 1, 1) of all the white noise in those pairs."""
    high, highest = roughness(clip, stride).chunk(2, -1)
    # The divisors are the filters' gains for white noise: 2 in time, and 2 or 70 along each axis.
    return highest.mul((1 + constants.NOISE_EXTRAPOLATION) / 9800).sub_(high, alpha=constants.NOISE_EXTRAPOLATION / 8)


def white_floor(clip: Tensor, stride: int, stated: Tensor) -> Tensor:
    """The variance (..., 1, 1, 1) of white noise in those pairs of frames, beyond what their messages have `stated`.

    Where there is no noise it is negative as often as not. Grain that is truly white counts as noise.
    """
    if min(clip.shape[-2:]) < 8 or clip.shape[-3] < 2:
        return stated.new_zeros(*stated.shape[:-3], 1, 1, 1)
    estimates = _white(clip, stride).sub_(stated)
    if estimates.shape[-3] == 1:
        return estimates
    total = stated + torch.finfo(stated.dtype).tiny
    weight = (total.amin(-3, keepdim=True) / total).square()  # quiet frames show the noise best
    return (weight * estimates).sum(-3, keepdim=True) / weight.sum(-3, keepdim=True)


def maximise_likelihood(noise: Tensor, total: Tensor, claimed: Tensor) -> Tensor:
    """Expectation maximisation of the noise variance, for residuals of power `total` from errors of `claimed`."""
    noise = noise + total.mean(-3, keepdim=True) / 10  # zero is a fixed point
    for _ in range(_EM_STEPS):
        share = noise / (noise + claimed)
        noise = (share.square() * total + share * claimed).mean(-3, keepdim=True)  # the posterior's mean square
    return noise


def clip_noise(observed: Message) -> Tensor:
    """`white_floor` of some pairs of frames from a clip, less what chance alone could give, and at least 0."""
    mean, variance = observed.mean, observed.variance.expand(*observed.mean.shape[:-2], 1, 1)
    pixels = mean.shape[-3:].numel()
    stride = max(1, min(pixels // _PIXELS, mean.shape[-3]))
    floor = white_floor(mean, stride, variance[..., :-1:stride, :, :].lerp(variance[..., 1::stride, :, :], 0.5))
    return (floor - variance.amin(-3, keepdim=True) * (_SCATTER * (stride / pixels) ** 0.5)).clamp_min(0)


class RunningNoise(NamedTuple):
    """A running estimate of the noise on `y`."""

    variance: Tensor  # (..., 1, 1, 1); it can be negative
    certainty: Tensor  # the sum of the weights behind it, in units of the last frame's weight
    sampled: Message  # the last noisy frame, which the next is compared with


def last_sampled(observed: Message, noise: Tensor) -> Message:
    """The part of the last noisy frame from which a stream estimates its noise, with the sampling's variance alone."""
    mean, variance = observed
    if mean.shape[-3] > 1:
        mean, variance = mean[..., -1:, :, :], variance[..., -1:, :, :]
    return Message(mean[..., :_NOISE_ROWS, :], (variance - noise).relu_())


def _updated_on_cpu(noise: RunningNoise, observed: Message, assumed: Tensor, floor: Tensor) -> RunningNoise:
    figures = noise.variance, noise.certainty, noise.sampled.variance, observed.variance, assumed, floor
    variance, certainty, *found = kernels.loop.track_noise(noise.sampled.mean, observed.mean, figures)
    return RunningNoise(variance, certainty, Message(*found))


@kernels.reference_for(_updated_on_cpu, lambda _, observed, *__: min(observed.mean.shape[-2:]) >= 8)
def updated(noise: RunningNoise, observed: Message, assumed: Tensor, floor: Tensor) -> RunningNoise:
    """Take in the next noisy frame, whose variance includes the noise that was `assumed`."""
    sample, last = observed.mean[..., :_NOISE_ROWS, :], noise.sampled
    figures = noise.variance, noise.certainty, last.variance, observed.variance, assumed, floor
    if min(sample.shape[-2:]) < 8:  # there is nothing to tell noise from
        estimate = last.variance.lerp((observed.variance - assumed).relu(), 0.5)
    else:
        estimate = grey(_white(torch.cat([last.mean, sample], -3), 1), floor)
    variance, certainty, sampled = _tracked(estimate, figures)
    return RunningNoise(variance, certainty, Message(sample, sampled))


def _example() -> tuple[Tensor, tuple[Tensor, ...]]:
    estimate, *figures = random.example(7, 9, 1, 1, 1).exp()
    return estimate, tuple(figures)


@kernels.reference_for(gpu=kernels.OnTriton("the noise's estimate", kernels.gpu.stream.track_noise, _example))
def _tracked(estimate: Tensor, figures: tuple[Tensor, ...]) -> Sequence[Tensor]:
    """The variance, the certainty and the sampling's variance, from an `estimate` of all white noise in two frames."""
    variance, certainty, before, observed, assumed, floor = figures
    now = (observed - assumed).relu()
    # An estimate's error is in proportion to the sampling variance, so a busy frame counts for less.
    ratio = ((now + floor) / (before + floor)).clamp_max(constants.NOISE_MAX_RATIO)
    certainty = torch.addcmul(scalar(1, floor), certainty * ratio, ratio, value=1 - 1 / constants.NOISE_FRAMES)
    certainty = certainty.clamp_max(constants.NOISE_MAX_CERTAINTY)
    return variance.lerp(estimate - before.lerp(now, 0.5), certainty.reciprocal()), certainty, now
