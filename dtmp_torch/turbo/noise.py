"""The noise on the measurements, told apart from the scene by being white in space and time."""

import torch
from torch import Tensor

from dtmp_torch._tensors import frame_mean
from dtmp_torch.turbo.messages import Message

_EM_STEPS = 20
_PIXELS = 1_200_000  # in pairs of frames; enough to know the noise to a tenth of the residual's power
_SCATTER = 7.0  # an estimate from n pixels is off by about this many times the stated variance, over sqrt(n)
# What changes in a real scene, grain included, fades toward the highest frequencies. Going on from "high" through
# "highest" by this many times their difference brings it to about zero, and leaves white noise as it is.
_EXTRAPOLATION = 1.25


def white_floor(first: Message, second: Message) -> Tensor:
    """The variance (..., 1, 1, 1) of white noise in pairs of successive frames, beyond what their messages state.

    Where there is no noise it is negative as often as not. Grain that is truly white counts as noise.
    """
    stated = (first.variance + second.variance) / 2
    if min(first.mean.shape[-2:]) < 8 or first.mean.shape[-3] == 0:
        return stated.new_zeros(*stated.shape[:-3], 1, 1, 1)
    high = (second.mean - first.mean).diff(1, -1).diff(1, -2)
    highest = high.diff(3, -1).diff(3, -2)
    # The divisors are the filters' gains for white noise: 2 in time, and 2 or 70 along each axis.
    estimates = (frame_mean(high.square()) / 8).lerp(frame_mean(highest.square()) / 9800, 1 + _EXTRAPOLATION) - stated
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
    first, second = slice(None, -1, stride), slice(1, None, stride)
    floor = white_floor(*(Message(mean[..., run, :, :], variance[..., run, :, :]) for run in (first, second)))
    return (floor - variance.amin(-3, keepdim=True) * (_SCATTER * (stride / pixels) ** 0.5)).clamp_min(0)
