"""The prior for annealing: an image denoiser and the learned shrinkage, both helped by the frames on either side.

The noise there is neither white nor even, and an image denoiser minds that less than the shrinkage does.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import adjacent, assemble, frame_runs, neighbours
from dtmp_torch.denoisers.base import Denoiser, denoise
from dtmp_torch.kernels import filters
from dtmp_torch.motion.warping import Flow, estimate, follow
from dtmp_torch.priors.shrinkage import Nearby, Weights, no_excess, shrink_clip
from dtmp_torch.scene import tracking
from dtmp_torch.turbo.annealing import STEPS
from dtmp_torch.turbo.messages import Message

_ALONE = 0.2  # the share of the schedule in which frames are too blurred to be matched
_JERK = 0.45  # pixels: a flow that is this far from smooth in time is half believed
_RAW = 0.4  # the share of their noisy values with which the neighbours are taken
_TRUST, _APART = 0.35, 6.0  # their weight, and the difference in noise levels at which it is halved
_EASED = 0.8  # the noise that is left once they are mixed in
_SHRUNK = 0.3  # the weight of the learned shrinkage
_AS_KNOWN, _NEAR = 0.8, 1.5  # the same two numbers for the clip's mean, and for a stream's background
_AT_REST = 0.15  # pixels a frame: the speed at which their weight is halved
_SETTLED = 0.6  # the share of the schedule after which the mean counts. Before, it would keep objects from being found


class AnnealedMemory(NamedTuple):
    """What one step hands to the next."""

    steps: int
    velocity: Tensor | None  # (..., 2, T, 2, rows, columns): since the frame before and until the next, on 2×2 cells
    excess: Tensor


def _directions(run: slice, count: int, like: Tensor) -> Tensor:
    """Whether each of the `adjacent` frames (2, T, 1, 1, 1) lies ahead or behind. A clip's ends are mirrored."""
    t = torch.arange(run.start, run.stop, device=like.device)
    return (2 * torch.stack([t == 0, t < count - 1]) - 1).to(like.dtype)[..., None, None, None]


def _stilled(frames: Tensor, like: Tensor, background: Tensor, variance: Tensor, rests: Tensor) -> Tensor:
    """Go toward the background wherever the frames are `like` it, and the flow `rests`."""
    apart = filters.blur((frames - like).square(), 3) / (_NEAR**2 * variance)
    return frames.lerp(background, _AS_KNOWN * rests / (1 + apart).square())


@dataclasses.dataclass(frozen=True)
class AnnealedPrior:
    """A `Refiner`. In a stream it also knows the frame before the clip, and the background."""

    weights: Weights
    denoiser: Denoiser
    flow: Flow
    guide: tracking.Guide
    averages: bool  # whether the patterns change, so that what stands still is seen better over time
    before: Tensor | None = None
    background: Tensor | None = None

    def _joined(self, clip: Tensor) -> Tensor:
        return clip if self.before is None else torch.cat([self.before, clip], -3)

    def _velocity(self, clip: Tensor) -> Tensor:
        """Motion is mostly smooth in time, and to assume so takes much error out of a flow between blurred frames.

        A flow that departs from that by more than such an error is believed.
        """
        guide, count = self.guide(clip), clip.shape[-3]

        def part(run: slice) -> Tensor:
            both = torch.stack(adjacent(guide, run), -4)
            flow = filters.pool(estimate(self.flow, guide[..., None, run, :, :], both), 2)
            return flow.view(*both.shape[:-2], *flow.shape[1:]) * _directions(run, count, flow)

        found = assemble(part, frame_runs(clip), -4)
        mean = found.mean(-5, keepdim=True).transpose(-4, -3)
        smooth = mean.lerp(neighbours(mean, slice(0, count)), 0.5).transpose(-4, -3)
        apart = filters.blur((found - smooth).square().sum(-3, keepdim=True), 4)
        return smooth.lerp(found, apart / (apart + _JERK**2))

    def _moved(self, clip: Tensor, velocity: Tensor) -> Tensor:
        """The mean of each frame's neighbours, moved onto it."""

        def part(run: slice) -> Tensor:
            flows = velocity[..., run, :, :, :] * _directions(run, clip.shape[-3], clip)
            flow = filters.enlarge(flows.flatten(0, -4), clip.shape, 2)
            return follow(torch.stack(adjacent(clip, run), -4), flow, "bicubic").mean(-4)

        return assemble(part, frame_runs(clip), -3)[..., int(self.before is not None) :, :, :]

    def _cleaned(self, clip: Tensor, sigma: Tensor) -> Tensor:
        def part(run: slice) -> Tensor:
            x = clip[..., run, :, :]
            levels = sigma[..., run, :, :].expand(*x.shape[:-2], 1, 1).flatten()
            return denoise(self.denoiser, x.reshape(-1, 1, *x.shape[-2:]), levels).view(x.shape)

        return assemble(part, frame_runs(clip), -3)

    def __call__(
        self, observed: Message, last: Tensor, done: float, memory: AnnealedMemory | None
    ) -> tuple[Tensor, AnnealedMemory]:
        (noisy, variance), (steps, velocity, excess) = observed, memory or (0, None, no_excess(last))
        if self.before is None and (done < _ALONE or noisy.shape[-3] == 1):
            frames = self._cleaned(noisy, variance.sqrt())
        else:
            if velocity is None or steps % STEPS == 0:
                velocity = self._velocity(self._joined(last))
            moved = self._moved(self._joined(last.lerp(noisy, _RAW)), velocity)
            trust = _TRUST / (1 + filters.blur((moved - last).square(), 3) / (_APART**2 * variance))
            nothing = torch.zeros_like(noisy[..., 0, :1]), torch.zeros_like(noisy[..., :1, :, :])
            shrunk, _ = shrink_clip(self.weights, observed, *nothing, Nearby(last, excess, 0, moved))
            frames = self._cleaned(noisy.lerp(moved, trust), _EASED * variance.sqrt()).lerp(shrunk.frames, _SHRUNK)
            excess = shrunk.excess
        if self.averages and velocity is not None:
            speeds = velocity[..., -noisy.shape[-3] :, :, :, :].mean(-5).square().sum(-3).mean(-3, keepdim=True)
            rests = filters.enlarge(_AT_REST**2 / (_AT_REST**2 + speeds), noisy.shape, 2)
            if noisy.shape[-3] > 1 and done > _SETTLED:
                frames = _stilled(frames, frames.mean(-3, keepdim=True), noisy.mean(-3, keepdim=True), variance, rests)
            if self.background is not None:
                frames = _stilled(frames, self.background, self.background, variance, rests)
        return frames, AnnealedMemory(steps + 1, velocity, excess)
