"""The priors of `"best"`: the default ones, with predictions that are moved along the optical flow."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch import _cells
from dtmp_torch._tensors import assemble, frame_runs
from dtmp_torch.denoisers import clustered
from dtmp_torch.denoisers.base import Denoiser, denoise
from dtmp_torch.motion.camera import Stage
from dtmp_torch.motion.lucas_kanade import LucasKanade, resize_flow
from dtmp_torch.motion.warping import Flow, estimate, follow
from dtmp_torch.turbo import tracking
from dtmp_torch.turbo.background import compose
from dtmp_torch.turbo.fast_clip import ClipMemory, ClipPrior
from dtmp_torch.turbo.fast_frame import FrameMemory, FramePrior
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution
from dtmp_torch.turbo.messages import Belief, Message
from dtmp_torch.turbo.scene import Scene

FRAME_TUNING = clustered.Tuning(margin=0.8, time=0.5, doubt=0.05, habit=0.55, slope=0.6)
CLIP_TUNING = clustered.Tuning(margin=0.6, time=0.55, doubt=0.1, habit=0.7, slope=1.6)
FRAME_FLOWS = (1, 3)  # the iterations before which a frame's motion is estimated anew
CAMERA_FITS: dict[int, Stage] = {1: "coarse", 3: "fine"}
CLIP_FLOWS = (5, 8)
_OPINION = 0.5  # the most weight that the image denoiser gets in a frame
_LEAST_FLOW = 0.1  # pixels. A flow this small is mostly error, and following it only blurs


def coarse_flow(first: Tensor, second: Tensor) -> Tensor:
    """The default estimator, at half resolution. A compressed frame has little to match at the full one."""
    return resize_flow(LucasKanade(iterations=2, radius=2)(_cells.pool(first, 2), _cells.pool(second, 2)), first.shape)


def _flow(estimator: Flow, frames: Tensor, others: Tensor) -> Tensor:
    flow = estimate(estimator, frames, others)
    size = flow.square().sum(1, keepdim=True)
    return flow * (size / (size + _LEAST_FLOW**2))


def second_opinion(solution: Solution, linear: LinearStep, denoiser: Denoiser) -> Solution:
    """Average a solved frame with the image denoiser's answer wherever it stands well clear of its background.

    The two err in different ways: one knows the frames before, and the other knows what pictures look like.
    """
    observed, energy = solution.observed, _cells.blur(_cells.pool(solution.denoised - solution.background).square())
    share = _cells.enlarge(_OPINION * energy / (energy + observed.variance), observed.mean.shape)
    planes = observed.mean.reshape(-1, 1, *observed.mean.shape[-2:])
    sigma = observed.variance.sqrt().expand(*observed.mean.shape[:-2], 1, 1).flatten()
    denoised = solution.denoised.lerp(denoise(denoiser, planes, sigma).view(observed.mean.shape), share)
    return solution._replace(
        frames=linear.correct(denoised, linear.residual(denoised), solution.noise), denoised=denoised
    )


class MovingFrameMemory(NamedTuple):
    """What the last iteration found, and the motion that it used."""

    found: FrameMemory | None
    frame: Tensor
    view: tracking.View
    prediction: clustered.Prediction
    iterations: int


@dataclasses.dataclass(frozen=True)
class MovingFramePrior:
    """After a first look at a frame, it registers the background to it and warps the previous frame onto it."""

    scene: Scene
    previous: Tensor
    excess: Tensor
    flow: Flow
    guide: tracking.Guide

    def first_memory(self, pose: Tensor, change: Tensor) -> MovingFrameMemory:
        """Start as if nothing had moved since the previous frame."""
        view = tracking.view(self.scene.basis, self.scene.gains, pose, self.previous)
        return MovingFrameMemory(None, self.previous, view, clustered.predict(change), 0)

    def __call__(self, observed: Message, noise: Tensor, memory: MovingFrameMemory) -> Belief:
        found, frame, view, prediction, done = memory
        if done in CAMERA_FITS:
            pose = tracking.refined(self.scene.basis, self.scene.gains, view.pose, frame, self.guide, CAMERA_FITS[done])
            view = tracking.view(self.scene.basis, self.scene.gains, pose, frame)
        if done in FRAME_FLOWS:
            background = compose(self.scene.gains, view.basis)
            moved = follow(self.previous, _flow(self.flow, self.guide(frame), self.guide(self.previous)), "bicubic")
            prediction = clustered.predict(moved - background)
        prior = FramePrior(
            self.scene._replace(basis=view.basis), _cells.pool(view.basis), prediction, self.excess, FRAME_TUNING
        )
        belief = prior(observed, noise, found)
        return belief._replace(memory=MovingFrameMemory(belief.memory, belief.frames, view, prediction, done + 1))


class MovingClipMemory(NamedTuple):
    """What the last iteration found, and the flows (..., 2, T, 2, rows, columns) to each frame's two neighbours."""

    found: ClipMemory | None
    flows: Tensor | None


@dataclasses.dataclass(frozen=True)
class MovingClipPrior:
    """Once the frames are roughly known, it predicts each from both of its neighbours, warped onto it."""

    still: ClipPrior
    flow: Flow
    guide: tracking.Guide

    def __call__(self, observed: Message, noise: Tensor, memory: MovingClipMemory | None) -> Belief:
        found, flows = memory or (None, None)
        if found is None or found.change is None or found.iterations < CLIP_FLOWS[0] or observed.mean.shape[-3] == 1:
            belief = self.still(observed, noise, found)
            return belief._replace(memory=MovingClipMemory(belief.memory, None))
        background = found.model.frames()
        frames = background + found.change

        def flows_of(run: slice) -> Tensor:
            both = torch.stack(clustered.adjacent(self.guide(frames), run), -4)
            flow = _flow(self.flow, self.guide(frames)[..., None, run, :, :], both)
            return _cells.pool(flow, 2).view(*both.shape[:-2], 2, -1, (both.shape[-1] + 1) // 2)

        if flows is None or found.iterations in CLIP_FLOWS:
            flows = assemble(flows_of, frame_runs(frames), -4)
        known = flows

        def guess(run: slice) -> Tensor:
            both = torch.stack(clustered.adjacent(frames, run), -4)
            flow = _cells.enlarge(known[..., run, :, :, :].flatten(0, -4), frames.shape, 2)
            return follow(both, flow, "bicubic").mean(-4) - background[..., run, :, :]

        belief = dataclasses.replace(self.still, tuning=CLIP_TUNING)(observed, noise, found, guess)
        return belief._replace(memory=MovingClipMemory(belief.memory, flows))
