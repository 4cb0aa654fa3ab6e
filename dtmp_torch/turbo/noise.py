"""The noise on the measurements, told apart from the scene by being white in space and time."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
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
    filtered = F.conv2d(change.reshape(-1, 1, *clip.shape[-2:]), _differences(clip.dtype, clip.device))
    return filtered.square().mean((2, 3)).view(*change.shape[:-2], 1, 2)


def white_floor(clip: Tensor, stride: int, stated: Tensor) -> Tensor:
    """The variance (..., 1, 1, 1) of white noise in those pairs of frames, beyond what their messages have `stated`.

    Where there is no noise it is negative as often as not. Grain that is truly white counts as noise.
    """
    if min(clip.shape[-2:]) < 8 or clip.shape[-3] < 2:
        return stated.new_zeros(*stated.shape[:-3], 1, 1, 1)
    high, highest = roughness(clip, stride).chunk(2, -1)
    # The divisors are the filters' gains for white noise: 2 in time, and 2 or 70 along each axis.
    estimates = (
        highest.mul((1 + constants.NOISE_EXTRAPOLATION) / 9800)
        .sub_(high, alpha=constants.NOISE_EXTRAPOLATION / 8)
        .sub_(stated)
    )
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


def updated(noise: RunningNoise, observed: Message, assumed: Tensor, floor: Tensor) -> RunningNoise:
    """Take in the next noisy frame, whose variance includes the noise that was `assumed`."""
    if min(observed.mean.shape[-2:]) >= 8 and kernels.serve(observed, noise.variance):
        figures = noise.variance, noise.certainty, noise.sampled.variance, observed.variance, assumed, floor
        variance, certainty, *sample = kernels.loop.track_noise(noise.sampled.mean, observed.mean, figures)
        return RunningNoise(variance, certainty, Message(*sample))
    sampled = last_sampled(observed, assumed)
    # An estimate's error is in proportion to the sampling variance, so a busy frame counts for less.
    ratio = ((sampled.variance + floor) / (noise.sampled.variance + floor)).clamp_max(1e3)
    certainty = torch.addcmul(
        scalar(1, floor), noise.certainty * ratio, ratio, value=1 - 1 / constants.NOISE_FRAMES
    ).clamp_max(1e4)
    pair, stated = torch.cat([noise.sampled.mean, sampled.mean], -3), noise.sampled.variance.lerp(sampled.variance, 0.5)
    found = grey(white_floor(pair, 1, stated), floor)
    return RunningNoise(noise.variance.lerp(found, certainty.reciprocal()), certainty, sampled)
