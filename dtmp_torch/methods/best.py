"""The default method with motion."""

import dataclasses
from typing import ClassVar

from dtmp_torch._support import checks
from dtmp_torch.background.low_rank import LowRank
from dtmp_torch.background.segmenter import SegmenterSettings
from dtmp_torch.denoisers import SlidingDCT
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.denoisers.small_net import shipped
from dtmp_torch.methods.base import Traits
from dtmp_torch.methods.fast import FRAME_WAIT, Fast
from dtmp_torch.methods.keepers import FastStream, Follower, SteadiedKeeper, guide
from dtmp_torch.motion.warping import Flow
from dtmp_torch.priors import moving
from dtmp_torch.priors.merged import Heard, merge, second_opinion, turbo_with
from dtmp_torch.priors.moving import MovingFrameMemory
from dtmp_torch.turbo.context import Context
from dtmp_torch.turbo.denoising import Denoised, denoise_frames, each_frame
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Belief, Message

# A frame that still gains after so many iterations is worth the image denoiser in its loop. From this rate on, most
# frames go on so long, and gain little by it.
_LATE, _LOW_RATE = 5, 0.2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Best(Fast):
    """`method="best"`: `Fast` with predictions along the optical flow, and a background that a shake does not blur.

    Attributes:
        flow: the optical flow estimator; `motion.LucasKanade` when None, at half resolution for large frames.
    """

    name: ClassVar[str] = "best"
    traits: ClassVar[Traits] = Traits(clip_copies=16, working_frames=100, on_kernels=True, anneals=True)

    rank: int = 3
    choose_rank: bool = True
    iterations: int = 14
    tolerance: float = 0.07
    frame_iterations: int = 8
    frame_tolerance: float = 0.08
    flow: Flow | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("flow", self.flow)

    def _denoiser(self) -> Denoiser:
        return shipped

    def segmenter_settings(self) -> SegmenterSettings:
        # Taught weights know which way their scene's shadows fall, so they are not shown its mirror image.
        return super().segmenter_settings()._replace(twice=self.mask_weights is None)

    def _flow(self) -> Flow:
        return moving.coarse_flow if self.flow is None else self.flow

    def _annealing_effort(self, task: Task) -> tuple[int, int, Flow | None]:
        return 3, max(-(-task.iterations // 5), super()._annealing_effort(task)[1]), self.flow

    def _solve_fresh(self, task: Task) -> Solution[LowRank]:
        still, settle = self._clip_prior(task)
        prior, last = moving.MovingClipPrior(still, self._flow(), guide(task)), moving.CLIP_FLOWS[-1]
        solution, _ = turbo_with(self._opinions(task), task, prior, None, max(settle, last + 1), last)
        return solution.remembering(solution.memory.found.model)

    def solve_frame(self, task: Task, state: FastStream) -> Solution[FastStream]:
        known, motion = state.background, (self._flow(), guide(task), state.change)
        weights = self.weights(task.linear.y, "frame")
        prior = moving.MovingFramePrior(weights, known, state.frame, state.excess, *motion)

        def merged(observed: Message, context: Context[MovingFrameMemory]) -> Belief[MovingFrameMemory]:
            belief, memory = prior(observed, context), context.memory
            if memory is None or memory.iterations < _LATE or task.linear.sensing.rate >= _LOW_RATE:
                picture = each_frame(SlidingDCT(), observed)
            else:  # the noise hardly falls any more, so the denoiser's alpha is probed once
                picture = (
                    each_frame(self._denoiser(), observed)
                    if memory.alpha is None
                    else Denoised(denoise_frames(self._denoiser(), observed), memory.alpha)
                )
                late = belief.memory._replace(noisy=observed.mean, picture=picture.estimate, alpha=picture.alpha)
                belief = belief.remembering(late)
            return merge(belief, picture, observed, task.linear)[0]

        solution, heard = turbo_with(
            self._opinions(task), task, merged, state.frame, moving.FRAME_FLOWS[-1], FRAME_WAIT
        )
        found = solution.memory.found
        state = state._replace(background=known._replace(gains=found.gains), excess=found.excess)
        last, observed = solution.memory, solution.observed
        picture = last.picture if last.noisy is observed.mean else denoise_frames(self._denoiser(), observed)
        assert picture is not None
        return second_opinion(solution.remembering(state), task.linear, [Heard(picture), *heard])

    def keeper(self) -> SteadiedKeeper:
        return SteadiedKeeper(self.rank, self.choose_rank, self._denoiser, self.weights)

    def follower(self) -> Follower:
        return Follower(shakes=True)
