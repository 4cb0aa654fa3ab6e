"""A prior with an image denoiser beside it, as in the paper. That gains most on smooth frames and at high rates."""

import dataclasses
from collections.abc import Sequence
from typing import Generic

from torch import Tensor
from typing_extensions import NamedTuple

from dtmp_torch._support.tensors import power
from dtmp_torch.denoisers import SlidingDCT
from dtmp_torch.kernels import constants, filters
from dtmp_torch.turbo import admm
from dtmp_torch.turbo.context import Context, Prior
from dtmp_torch.turbo.denoising import Denoised, each_frame
from dtmp_torch.turbo.linear import LinearStep, grouped
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.messages import Belief, Memory, Message
from dtmp_torch.turbo.opinions import OnFrames, Opinion
from dtmp_torch.turbo.steps import line_search

_FRAME_PERIOD, _CLIP_PERIOD = 2, 4  # iterations that one probe of a denoiser's alpha serves
_SHORT = 4  # iterations: a solve leaves its denoisers at least so many
_LEAST = 0.01  # a denoiser that does not help yet must have a say, or it would get no gradient
_MARGIN = 1.06  # on an alpha that is carried over. One that is too low lets the loop fit its own noise
_TRUSTED = 0.12  # the share in a message from which a denoiser's second opinion counts in full
_OPINION = 0.5  # the most weight that this gets in a frame


class Heard(NamedTuple):
    """A denoiser's last picture, and how far (..., G, 1, 1) the readings bear it out, from 0 to 1."""

    picture: Tensor
    trust: Tensor | float = 1.0


def second_opinion(solution: Solution[Memory], linear: LinearStep, heard: Sequence[Heard]) -> Solution[Memory]:
    """Average solved frames with the denoisers' pictures wherever they stand well clear of their background.

    The two err in different ways: one knows the other frames, and one knows what pictures look like. A later picture
    replaces the earlier ones, as far as it is trusted.
    """
    if not heard:
        return solution
    picture = solution.denoised
    for each in heard:
        picture = picture.lerp(each.picture, each.trust)
    observed, energy = solution.observed, filters.blur(filters.pool(solution.denoised - solution.background).square())
    share = filters.enlarge(_OPINION * energy / (energy + observed.variance), observed.mean.shape)
    mean = solution.denoised.lerp(picture, share)
    return solution._replace(frames=linear.correct(mean, linear.residual(mean), solution.noise), denoised=mean)


def _share(own: Tensor, other: Tensor, linear: LinearStep, least: float) -> Tensor:
    """How far to go from one residual to another: at least so far as to change it by the share `least` of its size."""
    share = line_search(own, own - other, linear.floor)[..., None]
    if not least:
        return share
    size, change = (grouped(power(x)) + linear.floor for x in (own, own - other))
    return share.maximum(least * (size / change).clamp_max(1).sqrt())


def better_mean(plain: Solution[None], other: Solution[None], linear: LinearStep) -> Solution[None]:
    """The mean of two annealed solutions that best predicts the readings which both left out."""
    assert plain.unseen is not None
    assert other.unseen is not None
    share = _share(plain.unseen, other.unseen, linear, _LEAST)
    frames, denoised = plain.frames.lerp(other.frames, share), plain.denoised.lerp(other.denoised, share)
    missed = plain.unseen.lerp(other.unseen, share[..., 0]).detach()
    return other._replace(frames=frames, denoised=denoised, misfit=admm.misfit(missed, linear), noise=plain.noise)


def merge(
    belief: Belief[Memory], picture: Denoised, observed: Message, linear: LinearStep, least: float = 0
) -> tuple[Belief[Memory], Tensor]:
    """Each frame takes that share of the denoiser's message which makes the mean of the two fit the readings best."""
    assert belief.alpha is not None
    alphas = [linear.sensing.pooled(x).clamp(0, constants.MAX_ALPHA) for x in (belief.alpha, picture.alpha)]
    own, other = (
        linear.residual(observed.mean.lerp(frames, 1 / (1 - alpha)))
        for frames, alpha in zip((belief.frames, picture.estimate), alphas, strict=True)
    )
    share = _share(own, other, linear, least)
    share = share * (alphas[1] < (1 + alphas[0]) / 2)  # one that passes most of the noise has no message
    weight = share * (1 - alphas[0]) / (1 - alphas[1].lerp(alphas[0], share))  # the same mean, as one of estimates
    estimate, alpha = belief.frames.lerp(picture.estimate, weight), alphas[0].lerp(alphas[1], weight)
    return belief._replace(estimate=estimate, alpha=alpha), share


class _Merging(NamedTuple, Generic[Memory]):
    own: Memory
    iterations: int
    probed: tuple[Tensor, Tensor] | None  # the denoiser's alpha when it was last probed, and the sliding DCT's then
    heard: Heard | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Merged(Generic[Memory]):
    prior: Prior[Memory]
    opinion: Opinion
    first: int
    period: int

    def __call__(self, observed: Message, context: Context[_Merging[Memory]]) -> Belief[_Merging[Memory]]:
        own, done, probed, _ = context.memory or (None, 0, None, None)
        belief = self.prior(observed, context.remembering(own))
        if done < self.first:
            return belief.remembering(_Merging(belief.memory, done + 1, None))
        if isinstance(self.opinion, OnFrames) and hasattr(self.opinion.denoiser, "with_divergence"):
            picture = self.opinion.probed(observed)
        else:  # as the noise falls, a network's alpha rises about as that of the sliding DCT, which is nearly free
            proxy = each_frame(SlidingDCT(), observed).alpha + 1e-4
            if probed is None or (done - self.first) % self.period == 0:
                picture = self.opinion.probed(observed)
                probed = picture.alpha, proxy
            else:
                alpha = _MARGIN * probed[0] * (proxy / probed[1]).clamp_min(1)
                picture = Denoised(self.opinion.estimate(observed), alpha)
        belief, share = merge(belief, picture, observed, context.linear, _LEAST)
        heard = Heard(picture.estimate, (share / _TRUSTED).square().clamp_max(1))
        return belief.remembering(_Merging(belief.memory, done + 1, probed, heard))


def turbo_with(
    opinions: Sequence[Opinion], task: Task, prior: Prior[Memory], guess: Tensor | None, settle: int, wait: int
) -> tuple[Solution[Memory], list[Heard]]:
    """`turbo`, with any denoisers merged in after `wait` iterations. They would gain nothing sooner."""
    if not opinions:
        return turbo(task, prior, guess, settle), []
    first = max(0, min(wait, task.iterations - _SHORT))
    merged = _Merged(prior, opinions[0], first, _CLIP_PERIOD if guess is None else _FRAME_PERIOD)
    solution, later = turbo_with(opinions[1:], task, merged, guess, max(settle, first + 1), wait)
    assert solution.memory.heard is not None
    return solution.remembering(solution.memory.own), [solution.memory.heard, *later]
