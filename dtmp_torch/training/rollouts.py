"""The prior's first lessons: long streams in which Gaussian noise stands in for the loop."""

import torch
from torch import Tensor

from dtmp_torch.denoisers import SlidingDCT
from dtmp_torch.kernels import filters
from dtmp_torch.priors.shrinkage import Gains, no_excess, shrink
from dtmp_torch.training.clips import Dice, Source
from dtmp_torch.training.objectives import Objective
from dtmp_torch.turbo.messages import Message

_PROBE = 0.1  # its size, in standard deviations of the noise
_ROLLOUT = 22  # frames: the clip forward, and then backward
_UNSCORED, _SCORED = 2, 3  # how many at the start never count, and how many of the rest are drawn to count


def rates(dice: Dice) -> Tensor:
    """Mostly near a tenth, and from 0.005 to almost 1."""
    return (1.35 * dice.normal() - 2.3 + 4.5 * dice.coin(0.08)).sigmoid().clamp(0.005, 0.998)


@torch.no_grad()
def learnt(background: Tensor, sigma: Tensor, dice: Dice) -> Tensor:
    """The background as a solver has it after some tens of frames with noise of `sigma`: noisy, and then denoised."""
    level = sigma * dice.scale(0.04, 0.3) * (1 + 3 * dice.coin(0.08))
    smooth = SlidingDCT()(background + level * dice.normal(1, *background.shape[-2:]), level.flatten())
    return smooth + sigma * dice.uniform(0, 0.08) * dice.normal(1, *background.shape[-2:])


def back_and_forth(frames: Tensor, t: int) -> Tensor:
    """Frame t (B, 1, H, W) of clips that play forward and backward in turn."""
    last = frames.shape[1] - 1
    return frames[:, None, last - abs(last - t % (2 * last))]


def alpha_loss(claimed: Tensor, measured: Tensor) -> Tensor:
    """A squared error that counts for more where alpha is small, as it is at low rates."""
    return (claimed - measured).square() / (claimed.detach().abs() + 0.01)


def simulated(network: Gains, source: Source, device: torch.device) -> Objective:
    """The error over a stream in which the loop is replaced by Gaussian noise, and alpha's against a probe.

    In a real frame the noise follows from the error over the whole picture. A clip stands for a small part of one,
    so its noise is drawn: no less than its grain allows, and up to what a busy scene elsewhere would cause.
    """

    def loss(rng: torch.Generator) -> Tensor:
        frames, background = source(rng)
        dice, shape = Dice(rng, len(frames)), frames.shape[-2:]
        rate, motion = rates(dice), frames[..., ::3, ::3].diff(dim=1).abs()
        grain = filters.median(motion.flatten(1)).view(-1, 1, 1, 1).clamp_max(0.01)
        error = grain.hypot(dice.scale(0.002, 0.06) * (0.1 / rate) ** 0.4)
        level = error * (1 / rate - 1).sqrt()
        background = learnt(background, level, dice)
        # Optical flow explains a share of what changes from frame to frame.
        followed = dice.coin(0.15) * dice.uniform(0.2, 0.7)
        start = (dice.uniform(0.3, 1.5).clamp_max(1) * dice.coin(0.9), dice.scale(0.1, 0.4) * level)
        frames, background, rate, level, followed = (x.to(device) for x in (frames, background, rate, level, followed))
        previous = (start[0].to(device) * (frames[:, :1] - background)) + (start[1] * dice.normal(1, *shape)).to(device)
        excess, losses = no_excess(previous), []
        scored = (_UNSCORED + torch.randperm(_ROLLOUT - _UNSCORED, generator=rng)[:_SCORED]).tolist()
        weights, shown = network.weights(frames), frames[:, :1]
        for t in range(max(scored) + 1):
            truth, before = back_and_forth(frames, t + 1), shown
            # A frame's first iteration faces more noise than its last.
            sigma = level * (0.15 * dice.normal() + dice.coin(0.25) * dice.uniform(0, 1.1)).exp().to(device)
            noisy, variance = truth + sigma * dice.normal(1, *shape).to(device), sigma.square()
            known = (background, previous + followed * (truth - before), excess)
            with torch.set_grad_enabled(t in scored):
                shrunk = shrink(weights, Message(noisy, variance), *known)
            with torch.no_grad():
                previous = shrunk.frames.lerp(noisy, rate) - background  # as the loop's last correction does
                excess, shown = shrunk.excess.detach(), truth
                if t not in scored:
                    continue
                probe = _PROBE * sigma * (2 * (dice.normal(1, *shape) > 0) - 1).to(device)
                ahead, behind = (shrink(weights, Message(x, variance), *known) for x in (noisy + probe, noisy - probe))
                alpha = ((ahead.frames - behind.frames) / (2 * probe)).mean((2, 3), keepdim=True)
            # Between the mean square, which busy clips would rule, and its logarithm, which empty ones would.
            square = ((shrunk.frames - truth) / sigma).square().mean((1, 2, 3), keepdim=True)
            losses.append((square + 0.003).sqrt() + alpha_loss(shrunk.alpha, alpha))
        return torch.stack(losses).mean()

    return loss
