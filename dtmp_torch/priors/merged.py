"""A prior with an image denoiser beside it, as in the paper. That gains most on smooth frames and at high rates."""

import dataclasses
from typing import Generic

from torch import Tensor
from typing_extensions import NamedTuple

from dtmp_torch._support.tensors import power
from dtmp_torch.denoisers import SlidingDCT
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.kernels import constants
from dtmp_torch.turbo.extrinsic import Denoised, denoise_frames, each_frame
from dtmp_torch.turbo.linear import LinearStep, grouped
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.messages import Belief, Memory, Message, Prior
from dtmp_torch.turbo.steps import line_search

_PROBE_PERIOD = 4  # iterations that one probe of a denoiser's alpha serves
_LEAST = 0.01  # a denoiser that does not help yet must have a say, or it would get no gradient
_MARGIN = 1.1  # on an alpha that is carried over. One that is too low lets the loop fit its own noise


def merge(
    belief: Belief[Memory], picture: Denoised, observed: Message, linear: LinearStep, least: float = 0
) -> Belief[Memory]:
    """Each frame takes as much of the denoiser's message as makes the mean of the two fit the readings best.

    It takes at least so much as to change the residual by the share `least` of its size.
    """
    assert belief.alpha is not None
    alphas = [linear.sensing.pooled(x).clamp(0, constants.MAX_ALPHA) for x in (belief.alpha, picture.alpha)]
    own, other = (
        linear.residual(observed.mean.lerp(frames, 1 / (1 - alpha)))
        for frames, alpha in zip((belief.frames, picture.estimate), alphas, strict=True)
    )
    share = line_search(own, own - other, linear.floor)[..., None]
    if least:
        size, change = (grouped(power(x)) + linear.floor for x in (own, own - other))
        share = share.maximum(least * (size / change).clamp_max(1).sqrt())
    share = share * (alphas[1] < (1 + alphas[0]) / 2)  # one that passes most of the noise has no message
    share = share * (1 - alphas[0]) / (1 - alphas[1].lerp(alphas[0], share))  # the same mean, as one of estimates
    return belief._replace(frames=belief.frames.lerp(picture.estimate, share), alpha=alphas[0].lerp(alphas[1], share))


class _Merging(NamedTuple, Generic[Memory]):
    own: Memory
    iterations: int
    probed: tuple[Tensor, Tensor] | None  # the denoiser's alpha when it was last probed, and the sliding DCT's then


@dataclasses.dataclass(frozen=True, eq=False)
class _Merged(Generic[Memory]):
    prior: Prior[Memory]
    denoiser: Denoiser
    linear: LinearStep
    first: int

    def __call__(self, observed: Message, noise: Tensor, memory: _Merging[Memory] | None) -> Belief[_Merging[Memory]]:
        own, done, probed = memory or (None, 0, None)
        belief = self.prior(observed, noise, own)
        if done < self.first:
            return belief.remembering(_Merging(belief.memory, done + 1, None))
        if hasattr(self.denoiser, "with_divergence"):
            picture = each_frame(self.denoiser, observed)
        else:  # as the noise falls, a network's alpha rises about as that of the sliding DCT, which is nearly free
            proxy = each_frame(SlidingDCT(), observed).alpha + 1e-4
            if probed is None or (done - self.first) % _PROBE_PERIOD == 0:
                picture = each_frame(self.denoiser, observed)
                probed = picture.alpha, proxy
            else:
                alpha = _MARGIN * probed[0] * (proxy / probed[1]).clamp_min(1)
                picture = Denoised(denoise_frames(self.denoiser, observed), alpha)
        belief = merge(belief, picture, observed, self.linear, _LEAST)
        return belief.remembering(_Merging(belief.memory, done + 1, probed))


def turbo_with(
    denoiser: Denoiser | None, task: Task, prior: Prior[Memory], guess: Tensor | None, settle: int, wait: int
) -> Solution[Memory]:
    """`turbo`, with any `denoiser` merged in after `wait` iterations. It would gain nothing sooner."""
    if denoiser is None:
        return turbo(task, prior, guess, settle)
    first = max(0, min(wait, task.iterations - _PROBE_PERIOD))  # a short solve cannot wait
    solution = turbo(task, _Merged(prior, denoiser, task.linear, first), guess, max(settle, first + 1))
    return solution.remembering(solution.memory.own)
