"""The prior for annealing: the learned shrinkage mixes each frame with the two beside it, moved along the flow.

A neighbour brings along what its own neighbour told it in the step before, so a frame hears of the whole clip.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import adjacent, assemble, assemble_each, frame_runs, neighbours
from dtmp_torch.denoisers import lapped
from dtmp_torch.kernels import constants, filters
from dtmp_torch.motion.lucas_kanade import LucasKanade
from dtmp_torch.motion.warping import Flow, Guide, estimate, warp_frames
from dtmp_torch.priors.bands import BANDS
from dtmp_torch.priors.shrinkage import Weights, no_excess, shrink
from dtmp_torch.turbo.admm import ScheduledStep
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.opinions import Opinion

_JERK = 0.6  # pixels: a flow that is this far from smooth in time is half believed
_AT_REST = 0.15  # pixels a frame: the unit of speed
_BLURRED = 0.5  # the share of a solve in which the frames are too blurred to be worth matching at full size
_FLOW_STEPS = 3  # the fewest from one flow at full size to the next
_GRIDS = (0, 0), (2, 2), (1, 3), (3, 1)  # the offsets of the patches, in turn. One grid would leave its seams


class AnnealedMemory(NamedTuple):
    """What one step hands to the next. The axis of size 2 before the frames is for the frame before and after."""

    flows: Tensor | None  # (..., 2, T, 2, rows, columns), on 2×2 cells
    carried: Tensor  # (..., 2, T, H, W): the neighbours, moved onto each frame
    trust: Tensor  # (..., 2, T, rows, columns): in those, on 4×4 cells
    excess: Tensor  # (..., T, rows × bands, columns)


def _directions(run: slice, count: int, like: Tensor) -> Tensor:
    """Whether each of the `adjacent` frames (2, T, 1, 1, 1) lies ahead or behind. A clip's ends are mirrored."""
    t = torch.arange(run.start, run.stop, device=like.device)
    return (2 * torch.stack([t == 0, t < count - 1]) - 1).to(like.dtype)[..., None, None, None]


def _misfit(guesses: Tensor, frames: Tensor, variance: Tensor) -> Tensor:
    """The logarithm of the mean square error of guesses (..., k, T, H, W) around each 4×4 cell, in noise variances."""
    return (filters.blur(filters.squared_error(guesses, frames)) / variance.unsqueeze(-4) + constants.MIN_ENERGY).log()


def _on_grid(pictures: Tensor, step: int) -> Tensor:
    left, top = _GRIDS[step % len(_GRIDS)]
    return lapped.pad(pictures, left, 3 - left, top, 3 - top)


@dataclasses.dataclass(frozen=True)
class AnnealedPrior:
    """A `Refiner`. In a stream it also knows the frame before the clip, and perhaps the background."""

    weights: Weights
    opinions: Sequence[Opinion]  # the denoisers of the last iterations
    flow: Flow | None  # by default Lucas and Kanade's, at half size while the frames are blurred
    guide: Guide
    averages: bool  # whether each frame has a pattern of its own, so that their mean shows what stands still
    before: Tensor | None = None
    background: Tensor | None = None
    flow_iterations: int = 1

    def flows(self, clip: Tensor, blurred: bool = False) -> Tensor:
        """Motion is mostly smooth in time, and to assume so takes much error out of a flow between noisy frames.

        A flow that departs from that by more than such an error is believed.
        """
        guide = self.guide(clip if self.before is None else torch.cat([self.before, clip], -3)).detach()
        count, halved = guide.shape[-3], blurred and self.flow is None
        guide = filters.pool(guide, 2) if halved else guide
        estimator = self.flow or LucasKanade(iterations=self.flow_iterations)

        def part(run: slice) -> Tensor:
            both = torch.stack(adjacent(guide, run), -4)
            flow = estimate(estimator, guide[..., None, run, :, :], both)
            flow = 2 * flow if halved else filters.pool(flow, 2)
            return flow.view(*both.shape[:-2], *flow.shape[1:]) * _directions(run, count, flow)

        found, whole = assemble(part, frame_runs(guide), -4), slice(0, count)
        mean = found.mean(-5, keepdim=True).transpose(-4, -3)
        smooth = mean.lerp(neighbours(mean, whole), 0.5).transpose(-4, -3)
        apart = filters.blur((found - smooth).square().sum(-3, keepdim=True), 4)
        flows = smooth.lerp(found, apart / (apart + _JERK**2)) * _directions(whole, count, found)
        return flows[..., count - clip.shape[-3] :, :, :, :]

    def move(self, pictures: Tensor, flow: Tensor) -> Tensor:
        """Detail goes through this again and again, and bicubic weights would wear it away."""
        return warp_frames(pictures, flow, "lanczos")

    def _sources(self, told: Tensor, memory: AnnealedMemory | None, run: slice) -> Tensor:
        """What the frames before and after those of `run` pass on (..., 2, T, H, W). The clip's ends are mirrored."""
        count, sides = told.shape[-3], []
        for side, shift in enumerate((-1, 1)):
            near = slice(max(run.start + shift, 0), min(run.stop + shift, count))
            parts = [told[..., near, :, :]]
            if memory is not None and near.start < near.stop:
                parts = [filters.mix(parts[0], *(x[..., side, near, :, :] for x in (memory.carried, memory.trust)))]
            if run.start + shift < 0:
                parts.insert(0, told[..., 1:2, :, :] if self.before is None else self.before)
            if run.stop + shift > count:
                parts.append(told[..., -2:-1, :, :] if count > 1 or self.before is None else self.before)
            sides.append(torch.cat(parts, -3) if len(parts) > 1 else parts[0])
        return torch.stack(sides, -4)

    def _shrunk(
        self, observed: Message, both: Tensor, excess: Tensor | None, step: ScheduledStep
    ) -> tuple[Tensor, Tensor]:
        """The neighbours take turns as the shrinkage's background, and their difference is its prediction."""
        (noisy, variance), blends, (left, top) = observed, step.blends, _GRIDS[step.number % len(_GRIDS)]
        one, other = both.unbind(-4)[:: 1 - 2 * (step.number % 2)]
        padded, background, prediction = (_on_grid(x, step.number) for x in (noisy, one, other - one))
        excess = no_excess(padded) if excess is None else excess.unflatten(-2, (-1, BANDS)).mT
        found = shrink(self.weights.shifted(blends.biases), Message(padded, variance), background, prediction, excess)
        frames = found.frames[..., top : top + noisy.shape[-2], left : left + noisy.shape[-1]]
        return frames, found.excess.mT.flatten(-3, -2)

    def _denoised(self, frames: Tensor, observed: Message, step: ScheduledStep) -> Tensor:
        blends = step.blends
        for opinion in self.opinions if step.denoised else ():
            shown = frames.lerp(observed.mean, blends.raw_for_denoiser), blends.denoiser_level**2 * observed.variance
            frames = frames.lerp(opinion.estimate(Message(*shown)), blends.denoised)
        return frames

    def __call__(
        self, observed: Message, last: Tensor, step: ScheduledStep, memory: AnnealedMemory | None
    ) -> tuple[Tensor, AnnealedMemory]:
        (noisy, variance), blends = observed, step.blends
        if self.before is None and noisy.shape[-3] == 1:
            # Shrinking toward one mean for all would dim a bright part, and set the loop swinging.
            cells = filters.pool(noisy)
            flat = filters.enlarge(filters.enlarge(filters.pool(cells), cells.shape), noisy.shape)
            frames, excess = self._shrunk(observed, torch.stack([flat, flat], -4), memory and memory.excess, step)
            return self._denoised(frames, observed, step), AnnealedMemory(None, frames, frames, excess)

        blurred = step.done < _BLURRED and self.before is None
        flows = memory and memory.flows
        if step.begins and (blurred or step.number % _FLOW_STEPS == 0):
            flows = self.flows(noisy, blurred)
        told = last.lerp(noisy, blends.raw)
        still = told.mean(-3, keepdim=True) if self.averages and self.background is None else self.background

        def part(run: slice) -> tuple[Tensor, ...]:
            estimate, level, both = last[..., run, :, :], variance[..., run, :, :], self._sources(told, memory, run)
            if flows is not None:
                flow = flows[..., run, :, :, :]
                both = self.move(both, filters.enlarge(flow.flatten(0, -4), noisy.shape, 2))
            if flows is not None and still is not None:
                speed = (filters.pool(flow.square().sum(-3).mean(-4), 2) / _AT_REST**2).log1p()
                standing = still.expand_as(estimate).unsqueeze(-4)
                logit = blends.still - blends.still_slope * _misfit(standing, estimate, level)
                both = filters.mix(both, standing, (logit - blends.still_speed * speed.unsqueeze(-4)).sigmoid())
            misfit = _misfit(both, estimate, level)
            excess = memory and memory.excess[..., run, :, :]
            shrunk = self._shrunk(Message(noisy[..., run, :, :], level), both, excess, step)
            return *shrunk, both, (blends.carried - blends.carried_slope * misfit).sigmoid()

        frames, excess, carried, trust = assemble_each(part, frame_runs(noisy), -3)
        return self._denoised(frames, observed, step), AnnealedMemory(flows, carried, trust, excess)
