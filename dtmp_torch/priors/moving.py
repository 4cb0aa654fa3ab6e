"""The priors of `"best"`: the default ones, with predictions that are moved along the optical flow."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import adjacent, assemble, frame_runs
from dtmp_torch.background.low_rank import compose
from dtmp_torch.background.running import Background
from dtmp_torch.kernels import filters
from dtmp_torch.motion.lucas_kanade import LucasKanade, resize_flow
from dtmp_torch.motion.warping import Flow, Guide, estimate, warp_frames
from dtmp_torch.priors.clip import ClipMemory, ClipPrior
from dtmp_torch.priors.frame import FrameMemory, FramePrior
from dtmp_torch.priors.shrinkage import Weights
from dtmp_torch.turbo.context import Context
from dtmp_torch.turbo.messages import Belief, Message

FRAME_FLOWS = (1, 3)  # the iterations before which a frame's motion is estimated anew
CLIP_FLOWS = (5, 8)
_GOOD_FIT = 0.1  # in noise variances: predictions that miss by less than this are all alike
_COARSE_FROM = 200  # pixels along the short side
_LEAST_FLOW = 0.1  # pixels. A flow this small is mostly error, and following it only blurs


def coarse_flow(first: Tensor, second: Tensor) -> Tensor:
    """The default estimator. A large compressed frame has little to match at its full resolution, so it is halved."""
    halved = min(first.shape[-2:]) >= _COARSE_FROM
    pair = (filters.pool(first, 2), filters.pool(second, 2)) if halved else (first, second)
    return resize_flow(LucasKanade(iterations=2, radius=2)(*pair), first.shape)


def _flow(estimator: Flow, frames: Tensor, others: Tensor) -> Tensor:
    flow = estimate(estimator, frames, others)
    across, down = flow.split(1, 1)
    size = torch.addcmul(across * across, down, down)
    return flow * (size / (size + _LEAST_FLOW**2))


class MovingFrameMemory(NamedTuple):
    """What the last iteration found, and the motion that it used."""

    found: FrameMemory
    frame: Tensor
    prediction: Tensor
    iterations: int
    # If the image denoiser took part: what it was given, its answer and its alpha.
    noisy: Tensor | None = None
    picture: Tensor | None = None
    alpha: Tensor | None = None


@dataclasses.dataclass(frozen=True)
class MovingFramePrior:
    """After a first look at a frame, it warps the previous frame onto it."""

    weights: Weights
    background: Background
    previous: Tensor
    excess: Tensor
    flow: Flow
    guide: Guide
    change: Tensor  # the previous frame less its background

    def __call__(self, observed: Message, context: Context[MovingFrameMemory]) -> Belief[MovingFrameMemory]:
        # It starts as if nothing had moved since the previous frame.
        memory = context.memory
        found, frame, prediction, done = (None, self.previous, self.change, 0) if memory is None else memory[:4]
        basis, gains, weight = self.background[:3]
        if done in FRAME_FLOWS:
            flow = _flow(self.flow, self.guide(frame), self.guide(self.previous))
            found, prediction = None, warp_frames(self.previous, flow, "bicubic") - compose(gains, basis)
        belief = FramePrior(self.weights, basis, weight, prediction, self.excess)(observed, context.remembering(found))
        return belief.remembering(MovingFrameMemory(belief.memory, belief.frames, prediction, done + 1))


def _likeliest(candidates: Tensor, frames: Tensor, variance: Tensor) -> Tensor:
    """Mix candidates (..., k, T, H, W) for some frames, each where it fits them.

    Around an object the flow drags the background along, and one neighbour hides what the other shows.
    """
    misfit = filters.blur(filters.pool((candidates - frames.unsqueeze(-4)).square(), 2)) / variance.unsqueeze(-4)
    weight = (-2 * (misfit + _GOOD_FIT).log()).softmax(-4)
    return (candidates * filters.enlarge(weight, candidates.shape, 2)).sum(-4)


class MovingClipMemory(NamedTuple):
    """What the last iteration found, and the flows (..., 2, T, 2, rows, columns) to each frame's two neighbours."""

    found: ClipMemory
    flows: Tensor | None


@dataclasses.dataclass(frozen=True)
class MovingClipPrior:
    """Once the frames are roughly known, it predicts each from its two neighbours, as they are or warped onto it."""

    still: ClipPrior
    flow: Flow
    guide: Guide

    def __call__(self, observed: Message, context: Context[MovingClipMemory]) -> Belief[MovingClipMemory]:
        found, flows = context.memory or (None, None)
        if found is None or found.change is None or found.iterations < CLIP_FLOWS[0] or observed.mean.shape[-3] == 1:
            belief = self.still(observed, context.remembering(found))
            return belief.remembering(MovingClipMemory(belief.memory, None))
        background = found.model.frames()
        frames = background + found.change

        def flows_of(run: slice) -> Tensor:
            both = torch.stack(adjacent(self.guide(frames), run), -4)
            flow = _flow(self.flow, self.guide(frames)[..., None, run, :, :], both)
            return filters.pool(flow, 2).view(*both.shape[:-2], 2, -1, (both.shape[-1] + 1) // 2)

        if flows is None or found.iterations in CLIP_FLOWS:
            flows = assemble(flows_of, frame_runs(frames), -4)
        known, variance = flows, observed.variance.expand(*frames.shape[:-2], 1, 1)

        def guess(run: slice) -> Tensor:
            both = torch.stack(adjacent(frames, run), -4)
            flow = filters.enlarge(known[..., run, :, :, :].flatten(0, -4), frames.shape, 2)
            candidates = torch.cat([warp_frames(both, flow, "bicubic"), both], -4)
            return _likeliest(candidates, frames[..., run, :, :], variance[..., run, :, :]) - background[..., run, :, :]

        belief = self.still(observed, context.remembering(found), assemble(guess, frame_runs(frames), -3))
        return belief.remembering(MovingClipMemory(belief.memory, flows))
