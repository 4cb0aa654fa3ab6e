"""The default method.

A clip is solved by the turbo loop with `ClipPrior`, which fits a low-rank background and shrinks the rest. A stream
goes on from that background: each frame is solved with `FramePrior`, from the frame before, and is then learnt from.
"""

import dataclasses
from typing import ClassVar

from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch.background.low_rank import LowRank, compose
from dtmp_torch.denoisers import small_net
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import Solved, Traits, UsualFloat, UsualInt
from dtmp_torch.methods.keepers import FastStream, guide
from dtmp_torch.methods.running import NARROW, Running
from dtmp_torch.motion.warping import Flow
from dtmp_torch.priors import quiet
from dtmp_torch.priors.annealed import AnnealedPrior
from dtmp_torch.priors.band_net import BandNet, Part, shipped_annealing
from dtmp_torch.priors.clip import ClipPrior
from dtmp_torch.priors.frame import FramePrior, solve_frame
from dtmp_torch.priors.merged import better_mean, second_opinion, turbo_with
from dtmp_torch.priors.repeated import solve_repeated
from dtmp_torch.priors.shrinkage import Weights
from dtmp_torch.turbo.admm import Plan, admm
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.opinions import OnClips, OnFrames, Opinion

FRAME_WAIT = 2  # iterations of a frame before a user's denoiser joins in
# The settings that change when there is one, unless they were given: it goes on gaining for longer.
_WITH_A_DENOISER = {"tolerance": 0.08, "frame_iterations": 8, "frame_tolerance": 0.08}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fast(Running):
    """`method="fast"`: a weighted low-rank background, and learned shrinkage of what is left.

    Attributes:
        image_denoiser: is merged into the frames' messages. With one, `tolerance` and `frame_tolerance` are 0.08 and
            `frame_iterations` is 8, unless they are given.
        video_denoiser: the same for a denoiser of clips (B, C, T, H, W), whose `sigma` is (B, T).
        video_frames: how many frames a stream shows that, the noisy new one included.
        prior: the network that shrinks what is not background; the shipped `priors.BandNet()` when None.
    """

    name: ClassVar[str] = "fast"
    traits: ClassVar[Traits] = Traits(clip_copies=12, on_kernels=True, anneals=True, fuses=True)

    tolerance: float = UsualFloat(0.16)
    frame_iterations: int = UsualInt(3)
    frame_tolerance: float = UsualFloat(0.5)
    image_denoiser: Denoiser | None = None
    video_denoiser: Denoiser | None = None
    video_frames: int = 5
    prior: BandNet | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("image_denoiser", self.image_denoiser)
        checks.function("video_denoiser", self.video_denoiser)
        self._convert(checks.integer, "video_frames", 1, 64)
        for name, longer in _WITH_A_DENOISER.items():
            if isinstance(value := getattr(self, name), (UsualInt, UsualFloat)):
                chosen = type(value)(longer) if self.guests() else getattr(type(self), name)
                object.__setattr__(self, name, chosen)
        if self.prior is not None and not isinstance(self.prior, BandNet):
            raise TypeError(f"prior must be a priors.BandNet, such as BandNet('mine.npz'); got {self.prior!r}")

    def past_frames(self) -> int:
        return 0 if self.video_denoiser is None else self.video_frames - 1

    def _opinions(self, task: Task) -> list[Opinion]:
        found: list[Opinion] = [] if self.image_denoiser is None else [OnFrames(self.image_denoiser)]
        if self.video_denoiser is not None:
            found.append(OnClips(self.video_denoiser, task.linear.sensing, task.past))
        return found

    def weights(self, y: Tensor, part: Part) -> Weights:
        return super().weights(y, part) if self.prior is None else self.prior.part(part).weights(y)

    def solve_clip(self, task: Task) -> Solved:
        sensing = task.linear.sensing
        if not task.linear.well_mixing:
            return self._with_background(task, self._anneal(task, task.linear.blank(), None, None))
        if sensing.repeats and sensing.shape[-3] > 1:
            picture = ClipPrior(self.weights(task.linear.y, "clip"), 1, sensing.rate, self._denoiser(), 0, 0)
            return solve_repeated(task, picture, self._solve_fresh)
        return self._solve_fresh(task)

    def _clip_prior(self, task: Task) -> tuple[ClipPrior, int]:
        """The prior, and the iterations that it needs before the loop may stop."""
        sensing = task.linear.sensing
        rank, last = min(self.rank, sensing.shape[-3]), task.iterations - 1
        # The background alone is worth fitting only where the clip measures each of its pixels several times over.
        plain = min(2, last // 2) if sensing.rate * task.peers.frames(sensing.shape[-3]) >= 3 else 0
        narrow = min(NARROW, last) if rank > 1 else 0
        weights = self.weights(task.linear.y, "clip")
        prior = ClipPrior(weights, rank, sensing.rate, self._denoiser(), plain, narrow, self.choose_rank, task.peers)
        return prior, max(plain + 2, narrow + 1)

    def _solve_fresh(self, task: Task) -> Solution[LowRank]:
        prior, settle = self._clip_prior(task)
        solution, _ = turbo_with(self._opinions(task), task, prior, None, settle, settle + 1)
        return solution.remembering(solution.memory.model)

    def _annealing_effort(self, task: Task) -> tuple[int, int, Flow | None]:
        """The steps in an iteration, the iterations that use the image denoiser unasked, and any flow of the user's."""
        sensing = task.linear.sensing
        if sensing.clipped is not None:  # a bound tells less than a value
            return 3, -(-task.iterations // 2), None
        return 1 if sensing.shape[-3] > sensing.groups else 2, 0, None

    def annealer(self, task: Task, before: Tensor | None, background: Tensor | None) -> tuple[AnnealedPrior, Plan]:
        """The prior and the plan for a clip, or for the frames that follow `before` in a stream."""
        y, sensing = task.linear.y, task.linear.sensing
        weights, table = shipped_annealing(y.dtype, y.device) if self.prior is None else self.prior.annealing.ready(y)
        steps, denoised, flow = self._annealing_effort(task)
        if self.guests() or (before is None and sensing.shape[-3] == 1):  # it has no neighbours
            denoised = max(denoised, -(-task.iterations // 3))
        # The frames of a snapshot are sharper from the frame before alone, than if they lean on the background too.
        next_frame = before is not None and sensing.shape[-3] == 1
        plan = Plan(table, steps, denoised, next_frame)
        opinions = self._opinions(task) or [OnFrames(small_net.shipped)]
        fresh = not sensing.repeats  # otherwise what stands still is seen no better over time
        known = fresh and sensing.groups > 1, before, background if fresh and next_frame else None
        return AnnealedPrior(weights, opinions, flow, guide(task), *known, flow_iterations=max(1, steps - 1)), plan

    def _anneal(self, task: Task, guess: Tensor, before: Tensor | None, background: Tensor | None) -> Solution[None]:
        """Here no residual tells how good a user's denoiser is. So the unseen readings weigh it against none."""
        prior, plan = self.annealer(task, before, background)
        found = admm(task, prior, guess, plan)
        if not self.guests():
            return found
        plain = dataclasses.replace(self, image_denoiser=None, video_denoiser=None)
        prior, plan = plain.annealer(task, before, background)
        return better_mean(admm(task._replace(callback=None), prior, guess, plan), found, task.linear)

    def anneal(self, task: Task, state: FastStream) -> Solution[None]:
        if task.linear.sensing.shape[-3] == 1:
            return self._anneal(task, state.frame, state.frame, compose(state.background.gains, state.background.basis))
        return self._anneal(task._replace(iterations=self.iterations), task.linear.blank(), state.frame, None)

    def solve_frame(self, task: Task, state: FastStream) -> Solution[FastStream]:
        known, limits = state.background, quiet.limits_at(task.linear.sensing.rate)
        weights = self.weights(task.linear.y, "frame")
        prior = FramePrior(weights, known.basis, known.weight, state.change, state.excess, limits)
        if not self.guests():
            solution = solve_frame(task, prior, state.frame)
        else:
            solution, heard = turbo_with(self._opinions(task), task, prior, state.frame, 0, FRAME_WAIT)
            solution = second_opinion(solution, task.linear, heard)
        found = solution.memory
        return solution.remembering(state._replace(background=known._replace(gains=found.gains), excess=found.excess))
