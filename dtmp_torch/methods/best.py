"""The default method with motion."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from dtmp_torch import _cells
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.denoisers.small_net import shipped
from dtmp_torch.methods.base import check_callable
from dtmp_torch.methods.fast import Fast, FastStream
from dtmp_torch.motion import camera
from dtmp_torch.motion.warping import Flow
from dtmp_torch.operators.colour import luma_everywhere
from dtmp_torch.priors import moving
from dtmp_torch.turbo import tracking
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.scene import Sighting

# A zoom changes what detail the camera resolves, so the background ages: by this share of one frame's noise for a
# zoom of 1%.
_AGEING = 0.02


class BestStream(NamedTuple):
    """What a stream remembers."""

    still: FastStream  # its scene's basis is the anchor
    pose: Tensor


def _guide(task: Task) -> tracking.Guide:
    return luma_everywhere if task.linear.sensing.colour else torch.positive


@dataclasses.dataclass(frozen=True, kw_only=True)
class Best(Fast):
    """`method="best"`: `Fast` with predictions along the optical flow, and a background that follows the camera.

    Attributes:
        image_denoiser: `denoisers.SmallNet()` when None.
        flow: the optical flow estimator; `motion.LucasKanade` when None, at half resolution for large frames.
    """

    name: ClassVar[str] = "best"
    _clip_copies: ClassVar[int] = 16
    _fuses: ClassVar[bool] = False

    rank: int = 3
    choose_rank: bool = True
    iterations: int = 14
    tolerance: float = 0.07
    frame_iterations: int = 6
    frame_tolerance: float = 0.15
    flow: Flow | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_callable("flow", self.flow)

    def _denoiser(self) -> Denoiser:
        return shipped() if self.image_denoiser is None else self.image_denoiser

    def _flow(self) -> Flow:
        return moving.coarse_flow if self.flow is None else self.flow

    def _solve_fresh(self, task: Task) -> Solution:
        still, settle = self._clip_prior(task)
        prior = moving.MovingClipPrior(still, self._flow(), _guide(task))
        solution = turbo(task, prior, task.linear.blank(), settle=max(settle, moving.CLIP_FLOWS[-1] + 1))
        found = solution.memory.found
        background, moved = tracking.registered_background(
            solution.frames, solution.background, solution.observed.variance, _guide(task)
        )
        # After a moving camera, a stream goes on from the last registered background alone.
        alone = (torch.arange(found.model.basis.shape[-3], device=moved.device) == 0).to(background.dtype)
        basis = (background[..., -1:, :, :] * alone[:, None, None]).where(moved, found.model.basis)
        model = found.model._replace(basis=basis, gains=alone.where(moved[..., 0], found.model.gains))
        return solution._replace(background=background, memory=found._replace(model=model, change=None, excess=None))

    def _open_stream(self, solution: Solution, foreground: Tensor) -> Any:
        pose = camera.at_rest(1, foreground)[0].expand(*foreground.shape[:-3], 3, 3)
        return BestStream(super()._open_stream(solution, foreground), pose)

    def _solve_frame(self, task: Task, state: Any) -> Solution:
        last = state.still
        weights = self._weights(task, "frame")
        prior = moving.MovingFramePrior(weights, last.scene, last.frame, last.excess, self._flow(), _guide(task))
        memory = prior.first_memory(state.pose, last.change)
        solution = turbo(task, prior, last.frame, memory, settle=moving.FRAME_FLOWS[-1])
        return moving.second_opinion(solution, task.linear, self._denoiser())

    def _learn(self, state: Any, solution: Solution, seen: Sighting) -> Any:
        view, anchor = solution.memory.view, state.still.scene
        zoom = (view.pose - state.pose).diagonal(0, -2, -1).sum(-1).abs()[..., None, None, None] * 50
        unseen = 1 - _cells.pool(view.known.to(zoom.dtype))
        aged = _AGEING * zoom + unseen
        variance, weight = anchor.variance + aged * solution.observed.variance, anchor.weight + (aged > 0)
        in_view = state.still._replace(scene=anchor._replace(basis=view.basis, variance=variance, weight=weight))
        still = super()._learn(in_view, solution._replace(memory=solution.memory.found), seen)
        if seen.frozen:
            return BestStream(still._replace(scene=still.scene._replace(basis=anchor.basis)), view.pose)
        basis, pose = tracking.anchored(anchor.basis, view, still.scene.basis, seen.youth > 0.3)
        return BestStream(still._replace(scene=still.scene._replace(basis=basis)), pose)

    def _tidy(self, state: Any, count: int) -> Any:
        return state._replace(still=super()._tidy(state.still, count))
