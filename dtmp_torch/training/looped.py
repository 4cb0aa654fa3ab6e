"""Training the prior through the turbo loop, on real measurements of a mosaic of clips."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.background.low_rank import LowRank
from dtmp_torch.denoisers import SlidingDCT
from dtmp_torch.kernels import filters
from dtmp_torch.methods import Fast
from dtmp_torch.operators import FrameDCT
from dtmp_torch.priors.clip import ClipMemory, ClipPrior
from dtmp_torch.priors.frame import FramePrior
from dtmp_torch.priors.quiet import Limits
from dtmp_torch.priors.shrinkage import Gains, Weights, no_excess
from dtmp_torch.training.clips import Dice, Source
from dtmp_torch.training.objectives import Objective
from dtmp_torch.training.rollouts import alpha_loss, back_and_forth, learnt, rates
from dtmp_torch.turbo.context import Context, Prior
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.messages import Belief, Memory, Message
from dtmp_torch.turbo.pairing import linear_step

_STREAM = 16  # frames of a stream
_UNSCORED, _SCORED = 3, 2  # how many at its start never count, and how many of the rest are drawn to count
_CLIP = 7  # frames of a clip
# The weight of the prior's own error. The last correction takes out what noise it passes, so the final error alone
# would let it learn to pass everything. The mask needs its frames clean, too.
_OWN = 0.4
_ALPHA = 3.0  # the weight of alpha's error beside the logarithm of the frames'


class _Shoot(NamedTuple):
    frames: Tensor  # (cameras, T, H, W)
    background: Tensor
    op: FrameDCT
    noise_std: float

    def task(self, truth: Tensor, start: int, iterations: int, tolerance: float, rng: torch.Generator) -> Task:
        y = self.op.A(truth[None], start)[0]
        y = y + self.noise_std * torch.randn(y.shape, generator=rng).to(y)
        noise = y.new_full((len(y), 1, 1, 1), self.noise_std**2)
        return Task(linear_step(y, self.op, start), noise, False, iterations, tolerance)


def _mosaic(x: Tensor) -> Tensor:
    """Join clips (B, T, H, W) in fours. The loop's noise then follows from more than one kind of scene."""
    return x.unflatten(0, (-1, 2, 2)).permute(0, 3, 1, 4, 2, 5).flatten(4).flatten(2, 3)


def _shoot(source: Source, cameras: int, rate: float | None, device: torch.device, rng: torch.Generator) -> _Shoot:
    frames, background = (x[: 4 * cameras] for x in source(rng))
    one = Dice(rng, 1)
    rate = float(rates(one)) if rate is None else rate
    # About the error that a solver is left with.
    error = 0.4 * (0.1 / rate) ** 0.25 * _mosaic(frames.diff(dim=1)).square().mean((1, 2, 3), keepdim=True).sqrt()
    noise_std = float(one.coin(0.15) * one.scale(0.3, 3) * error.mean())
    sigma = (error.square() * (1 / rate - 1) + noise_std**2 / rate).sqrt()
    background = learnt(background, sigma.repeat_interleave(4, 0), Dice(rng, len(frames)))
    frames, background = _mosaic(frames).to(device), _mosaic(background).to(device)
    op = FrameDCT(frames.shape[-2:], rate, int(torch.randint(2**31, (), generator=rng)))
    return _Shoot(frames, background, op, noise_std)


def _solved(task: Task, prior: Prior[Memory], guess: Tensor, truth: Tensor) -> tuple[Solution[Memory], Tensor]:
    """Run the loop. The loss is the error of its frames, and of the last alpha against the noise that got through."""
    beliefs: list[Belief[Memory]] = []

    def recording_prior(observed: Message, context: Context[Memory]) -> Belief[Memory]:
        beliefs[:] = [prior(observed, context)]
        return beliefs[0]

    solution = turbo(task, recording_prior, guess)
    errors = ((x - truth).square().mean((1, 2, 3)) for x in (solution.frames, solution.denoised))
    final, own = ((error + 1e-14).log().mean() for error in errors)
    loss = final.lerp(own, _OWN)
    noise, error = (x.detach() - truth for x in (solution.observed.mean, solution.denoised))
    passed = frame_mean(noise * error) / (frame_mean(noise.square()) + 1e-20)
    assert beliefs[0].alpha is not None
    return solution, loss + _ALPHA * alpha_loss(beliefs[0].alpha, passed.clamp(0, 1)).mean()


def streamed(
    network: Gains, source: Source, device: torch.device, rate: float | None = None, limits: Limits | None = None
) -> Objective:
    """The error of a few frames of a stream, through all their iterations. The rate is drawn unless it is given.

    Without `limits` no tile is skipped, and all teach the network.
    """

    def loss(rng: torch.Generator) -> Tensor:
        shoot, losses, settings = _shoot(source, 2, rate, device, rng), [], Fast()
        background = shoot.background
        frame, excess = shoot.frames[:, :1].lerp(background, 0.3), no_excess(background)
        scored = (_UNSCORED + torch.randperm(_STREAM - _UNSCORED, generator=rng)[:_SCORED]).tolist()
        for t in range(max(scored) + 1):
            truth = back_and_forth(shoot.frames, t + 1)
            # Stands in for the mask, which keeps objects out of the fit of the light.
            weight = (1 + (filters.pool(truth - background) / 0.01).square()).reciprocal()
            task = shoot.task(truth, t, settings.frame_iterations, settings.frame_tolerance, rng)
            prior = FramePrior(network.weights(frame), background, weight, frame - background, excess, limits)
            with torch.set_grad_enabled(t in scored):
                solution, error = _solved(task, prior, frame, truth)
            losses += [error] * (t in scored)
            frame, excess = solution.frames.detach(), solution.memory.excess.detach()
        return torch.stack(losses).mean()

    return loss


@dataclasses.dataclass(frozen=True)
class _Told(ClipPrior):
    """Can be told the background, as a longer clip would give it."""

    known: Tensor | None = None

    def background(self, observed: Message, last: LowRank | None, done: int) -> tuple[LowRank, Tensor]:
        if self.known is None:
            return super().background(observed, last, done)
        gains, nothing = torch.ones_like(observed.variance[..., 0]), torch.zeros_like(observed.variance)
        return LowRank(self.known, gains, nothing, nothing), nothing


def offline(network: Gains, source: Source, device: torch.device, depth: int, rate: float | None = None) -> Objective:
    """The error of a clip after some iterations, through the last `depth` of them."""

    def loss(rng: torch.Generator) -> Tensor:
        shoot = _shoot(source, 1, rate, device, rng)
        short, length, when = torch.rand(3, generator=rng).tolist()
        truth = shoot.frames[:, : _CLIP if short > 0.04 else 1 + int(3 * length)]
        known, first, weights = shoot.background if short > 0.2 else None, int(8 * when**1.3), network.weights(truth)
        late = _Told(weights, 1, shoot.op.rate, SlidingDCT(), 0, 0, known=known)
        early = dataclasses.replace(late, weights=Weights.of([part.detach() for part in weights.parts]))

        def prior(observed: Message, context: Context[ClipMemory]) -> Belief[ClipMemory]:
            return (early if (context.memory.iterations if context.memory else 0) < first else late)(observed, context)

        task = shoot.task(truth, 0, first + depth, 0.0, rng)
        return _solved(task, prior, task.linear.blank() if known is None else known.expand_as(truth), truth)[1]

    return loss
