"""The default method.

A clip is solved by the turbo loop with `ClipPrior`, which fits a low-rank background and shrinks the rest. A stream
goes on from that background: each frame is solved with `FramePrior`, from the frame before, and is then learnt from.
"""

import dataclasses
from typing import ClassVar

from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch.background.background_model import LearningRates
from dtmp_torch.background.low_rank import LowRank, compose
from dtmp_torch.background.segmenter import SegmenterSettings
from dtmp_torch.denoisers import SlidingDCT, small_net
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import Method, Solved, Traits, UsualFloat, UsualInt
from dtmp_torch.methods.keepers import FastStream, Follower, RunningKeeper, guide
from dtmp_torch.motion.warping import Flow
from dtmp_torch.priors import quiet
from dtmp_torch.priors.annealed import AnnealedPrior
from dtmp_torch.priors.band_net import BandNet, Part, shipped, shipped_annealing
from dtmp_torch.priors.clip import ClipPrior
from dtmp_torch.priors.frame import FramePrior, solve_frame
from dtmp_torch.priors.merged import turbo_with
from dtmp_torch.priors.repeated import solve_repeated
from dtmp_torch.priors.shrinkage import Weights
from dtmp_torch.turbo.admm import Plan, admm
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Message

FRAME_WAIT = 2  # iterations of a frame before a user's denoiser joins in
# The settings that change when there is one, unless they were given: it goes on gaining for longer.
_WITH_A_DENOISER = {"tolerance": 0.08, "frame_iterations": 8, "frame_tolerance": 0.08}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fast(Method[FastStream]):
    """`method="fast"`: a weighted low-rank background, and learned shrinkage of what is left.

    Attributes:
        choose_rank: take `rank` as a limit, and drop the basis images that are faint or confined to a small part
            of the picture.
        image_denoiser: is merged into the frames' messages. With one, `tolerance` and `frame_tolerance` are 0.08 and
            `frame_iterations` is 8, unless they are given.
        prior: the network that shrinks what is not background; the shipped `priors.BandNet()` when None.
        adapt_frames: the time, in frames, over which a stream's background follows slow changes.
        absorb_frames: after how many frames an object that has stopped joins a stream's background.
    """

    name: ClassVar[str] = "fast"
    traits: ClassVar[Traits] = Traits(clip_copies=12, on_kernels=True, anneals=True, fuses=True)

    tolerance: float = UsualFloat(0.16)
    frame_iterations: int = UsualInt(3)
    frame_tolerance: float = UsualFloat(0.5)
    choose_rank: bool = False
    image_denoiser: Denoiser | None = None
    prior: BandNet | None = None
    adapt_frames: float = 40.0
    absorb_frames: float = 2000.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert(checks.boolean, "choose_rank")
        checks.function("image_denoiser", self.image_denoiser)
        for name, longer in _WITH_A_DENOISER.items():
            if isinstance(value := getattr(self, name), (UsualInt, UsualFloat)):
                chosen = getattr(type(self), name) if self.image_denoiser is None else type(value)(longer)
                object.__setattr__(self, name, chosen)
        if self.prior is not None and not isinstance(self.prior, BandNet):
            raise TypeError(f"prior must be a priors.BandNet, such as BandNet('mine.npz'); got {self.prior!r}")
        self._convert(checks.number, "adapt_frames", 1)
        self._convert(checks.number, "absorb_frames", 1)

    def lowers_rank(self) -> bool:
        return self.choose_rank

    def _denoiser(self) -> Denoiser:
        return SlidingDCT()

    def weights(self, y: Tensor, part: Part) -> Weights:
        return shipped(part, y.dtype, y.device) if self.prior is None else self.prior.part(part).weights(y)

    def solve_clip(self, task: Task) -> Solved:
        sensing = task.linear.sensing
        if not task.linear.well_mixing:
            return self._solve_annealed(task)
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
        narrow = min(4, last) if rank > 1 else 0
        weights = self.weights(task.linear.y, "clip")
        prior = ClipPrior(weights, rank, sensing.rate, self._denoiser(), plain, narrow, self.choose_rank, task.peers)
        return prior, max(plain + 2, narrow + 1)

    def _solve_fresh(self, task: Task) -> Solution[LowRank]:
        prior, settle = self._clip_prior(task)
        solution = turbo_with(self.image_denoiser, task, prior, None, settle, settle + 1)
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
        if self.image_denoiser is not None or (before is None and sensing.shape[-3] == 1):  # it has no neighbours
            denoised = max(denoised, -(-task.iterations // 3))
        # The frames of a snapshot are sharper from the frame before alone, than if they lean on the background too.
        next_frame = before is not None and sensing.shape[-3] == 1
        plan = Plan(table, steps, denoised, next_frame)
        denoiser = small_net.shipped if self.image_denoiser is None else self.image_denoiser
        fresh = not sensing.repeats  # otherwise what stands still is seen no better over time
        known = fresh and sensing.groups > 1, before, background if fresh and next_frame else None
        return AnnealedPrior(weights, denoiser, flow, guide(task), *known, flow_iterations=max(1, steps - 1)), plan

    def _solve_annealed(self, task: Task) -> Solution[LowRank]:
        refine, plan = self.annealer(task, None, None)
        found, model = admm(task, refine, task.linear.blank(), plan), None
        prior = dataclasses.replace(self._clip_prior(task)[0], image_denoiser=SlidingDCT())  # the frames are clean
        for done in range(prior.narrow + 3):
            model = prior.background(Message(found.frames, found.observed.variance), model, done)[0]
        assert model is not None
        return found._replace(background=model.frames()).remembering(model)

    def anneal(self, task: Task, state: FastStream) -> Solution[None]:
        if task.linear.sensing.shape[-3] == 1:
            prior, plan = self.annealer(task, state.frame, compose(state.background.gains, state.background.basis))
            return admm(task, prior, state.frame, plan)
        prior, plan = self.annealer(task, state.frame, None)
        return admm(task._replace(iterations=self.iterations), prior, task.linear.blank(), plan)

    def segmenter_settings(self) -> SegmenterSettings:
        return super().segmenter_settings()._replace(learning=LearningRates(self.adapt_frames, self.absorb_frames))

    def solve_frame(self, task: Task, state: FastStream) -> Solution[FastStream]:
        known, limits = state.background, quiet.limits_at(task.linear.sensing.rate)
        weights = self.weights(task.linear.y, "frame")
        prior = FramePrior(weights, known.basis, known.weight, state.change, state.excess, limits)
        if self.image_denoiser is None:
            solution = solve_frame(task, prior, state.frame)
        else:
            solution = turbo_with(self.image_denoiser, task, prior, state.frame, 0, FRAME_WAIT)
        found = solution.memory
        return solution.remembering(state._replace(background=known._replace(gains=found.gains), excess=found.excess))

    def keeper(self) -> RunningKeeper:
        return RunningKeeper(self.rank, self.choose_rank, self._denoiser, self.weights)

    def follower(self) -> Follower:
        return Follower()
