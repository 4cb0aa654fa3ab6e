"""Whether an operator does what the turbo loop assumes: spread any error evenly over the picture, as white noise."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import random
from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.turbo.linear import LinearStep

_UNEVEN = 1.8  # the most by which a well-mixing operator's noise is stronger in one quarter, or in coarse detail
_CHANCE = 20.0  # and by this over the root of the pixels more, for a small picture


def _test_picture(like: Tensor) -> Tensor:
    """A grainy wave in one corner. It has no mean, which a matrix of 0 and 1 would measure far too well."""
    down, across = (torch.linspace(-1, 5, n, dtype=like.dtype, device=like.device) for n in like.shape[-2:])
    window = (-down[:, None].square() - across.square()).exp()
    wave = across + 0.25 * random.probe(like, 3)
    return (window * (wave - frame_mean(window * wave) / window.mean())).expand_as(like)


@torch.no_grad()
def mixes_well(linear: LinearStep) -> bool:
    """Try the linear step on a generated picture. It waits for the device."""
    picture = _test_picture(linear.blank())
    trial = type(linear)(linear.sensing.forward(picture), linear.sensing)
    seen, _ = trial.message(trial.blank(), trial.y, torch.zeros_like(trial.floor))
    noise = (seen.mean - picture).reshape(-1, 1, *picture.shape[-2:])
    whole = noise.square().mean()
    if min(picture.shape[-2:]) < 4 or whole < 1e-6 * picture.square().mean():  # all of it was measured
        return True
    quarters = F.adaptive_avg_pool2d(noise.square().mean(0), 2).max()
    coarse = 16 * F.avg_pool2d(noise, 4).square().mean()
    stated = seen.variance.mean()
    limit = _UNEVEN + _CHANCE / picture.shape[-2:].numel() ** 0.5
    return bool(torch.stack([quarters, coarse, stated / 2, whole.square() / stated / 2]).max() < limit * whole)
