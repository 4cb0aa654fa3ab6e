"""Denoising a message, and the extrinsic `c * (D(r) - alpha * r)`, whose error is uncorrelated with that of `r`."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.denoisers import base
from dtmp_torch.denoisers.base import Denoiser, with_divergence
from dtmp_torch.kernels import constants
from dtmp_torch.turbo.messages import Message

# For a denoiser that is tuned to its noise, c is 1 / (1 - alpha). Far above that, it only magnifies alpha's error.
_LARGEST_C = 2.0


class Denoised(NamedTuple):
    """A denoiser's output, with its mean derivative (..., T, 1, 1)."""

    estimate: Tensor
    alpha: Tensor


def like(per_frame: Tensor, variance: Tensor) -> Tensor:
    """Average a statistic (..., T, 1, 1) over the frames, if they share one variance."""
    return per_frame if variance.shape[-3] > 1 else per_frame.mean(-3, keepdim=True)


def _call(denoiser: Denoiser, noisy: Tensor, variance: Tensor, channels: int) -> Denoised:
    samples = noisy.reshape(-1, channels, *noisy.shape[-2:])
    sigma = variance.sqrt().expand(*noisy.shape[:-3], noisy.shape[-3] // channels, 1, 1).flatten()
    estimate, alpha = with_divergence(denoiser, samples, sigma)
    return Denoised(estimate.reshape(noisy.shape), alpha.reshape(*noisy.shape[:-2], 1, 1))


def each_frame(denoiser: Denoiser, noisy: Message) -> Denoised:
    """Denoise every frame as a picture of its own."""
    return _call(denoiser, noisy.mean, noisy.variance, 1)


def denoise_frames(denoiser: Denoiser, noisy: Message) -> Tensor:
    """The estimate of `each_frame` alone, which takes no probe."""
    sigma = noisy.variance.sqrt().expand(*noisy.mean.shape[:-2], 1, 1).flatten()
    return base.denoise(denoiser, noisy.mean.reshape(-1, 1, *noisy.mean.shape[-2:]), sigma).view(noisy.mean.shape)


def each_group(denoiser: Denoiser, noisy: Message) -> Denoised:
    """Denoise together the frames that share a variance."""
    return _call(denoiser, noisy.mean, noisy.variance, noisy.mean.shape[-3] // noisy.variance.shape[-3])


def as_matrix(denoiser: Denoiser, noisy: Message) -> Denoised:
    """Denoise the clip as one matrix. Its frames are first scaled to one noise level, which keeps its rank."""
    common = noisy.variance.amin(-3, keepdim=True)
    scale = (noisy.variance / common).sqrt()
    estimate, alpha = _call(denoiser, noisy.mean / scale, common, noisy.mean.shape[-3])
    return Denoised(estimate * scale, alpha)


def make_extrinsic(denoised: Denoised, noisy: Message) -> tuple[Tensor, Tensor]:
    """The extrinsic message's mean, and its alpha, with one alpha and one c for each group."""
    alpha = like(denoised.alpha, noisy.variance)
    free = denoised.estimate - alpha * noisy.mean
    size = like(frame_mean(free.square()), noisy.variance) + noisy.variance * torch.finfo(free.dtype).eps
    alpha = alpha.clamp(0, constants.MAX_ALPHA)
    c = (like(frame_mean(free * noisy.mean), noisy.variance) / size).clamp_min(0).minimum(_LARGEST_C / (1 - alpha))
    return free * c, alpha


@public
def denoise(denoiser: Denoiser, noisy: Message, *, jointly: bool = False) -> Denoised:
    """A denoiser's `estimate` of a message, and its divergence `alpha`: the mean derivative, for each frame.

    The divergence is the denoiser's own, if it has a method `with_divergence`. Otherwise it is a Monte-Carlo estimate,
    from a second call.

    Args:
        denoiser: any `denoiser(x, sigma)`.
        noisy: the clip and the variance of its noise.
        jointly: give it the frames as the channels of one sample, as a low-rank denoiser needs, and not one by one.
    """
    if not isinstance(noisy, Message):
        raise TypeError(f"noisy must be a turbo.Message, got a {type(noisy).__name__}")
    shape, variance = checks.floating("the mean", noisy.mean).shape, checks.floating("the variance", noisy.variance)
    if len(shape) < 3 or variance.shape[-3:] not in ((1, 1, 1), (shape[-3], 1, 1)):
        found = f"{tuple(shape)} and {tuple(variance.shape)}"
        raise ValueError(f"a message has a mean (..., T, H, W) and a variance (..., T, 1, 1), got {found}")
    return (as_matrix if checks.boolean("jointly", jointly) else each_frame)(denoiser, noisy)


def extrinsic(denoiser: Denoiser, noisy: Message, *, jointly: bool = False) -> Message:
    """What a denoiser says beyond what it was told: `c * (estimate - alpha * noisy)`, from `denoise`.

    Its variance is `noisy.variance * alpha / (1 - alpha)`, which is exact for an optimal denoiser. For a whole frame,
    `Context.measured` gives the true one.
    """
    mean, alpha = make_extrinsic(denoise(denoiser, noisy, jointly=jointly), noisy)
    return Message(mean, noisy.variance * (alpha / (1 - alpha)).clamp_min(1e-6))


def low_rank_variance(noisy: Message, alpha: Tensor, rank: int, frames: int) -> Tensor:
    """Line 11: the variance of the rank-r denoiser's extrinsic message.

    Where each frame has its own alpha, that stands in for `rank / frames`, which is its mean.
    """
    pixels = noisy.mean.shape[-2:].numel()
    kept = (
        1 - alpha
        if noisy.variance.shape[-3] > 1 or noisy.mean.shape[-3] < frames
        else 1 - rank / pixels - rank / frames
    )
    # The formula is asymptotic, and goes negative as the rank nears the frame count. It cannot be below this.
    return noisy.variance * (kept / (1 - alpha).square() - 1).maximum(alpha.clamp_min(1e-6))
