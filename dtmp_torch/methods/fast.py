"""The default method."""

import dataclasses
from typing import ClassVar, NamedTuple

from torch import Tensor

from dtmp_torch import _checks
from dtmp_torch.denoisers import SlidingDCT
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import Method, check_callable
from dtmp_torch.priors.band_net import BandNet, Part, shipped
from dtmp_torch.priors.clip import ClipPrior
from dtmp_torch.priors.frame import FramePrior, solve_frame
from dtmp_torch.priors.repeated import solve_repeated
from dtmp_torch.priors.shrinkage import Weights, no_excess
from dtmp_torch.turbo import scene
from dtmp_torch.turbo.background import compose
from dtmp_torch.turbo.loop import Solution, Task, turbo

_POLISH_FRAMES = 32  # how often a stream's basis images are denoised, once it has settled


class FastStream(NamedTuple):
    """What a stream remembers."""

    scene: scene.Scene
    frame: Tensor
    change: Tensor  # the last frame less its background
    excess: Tensor


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fast(Method):
    """`method="fast"`: a weighted low-rank background, and learned shrinkage of what is left.

    Attributes:
        choose_rank: take `rank` as a limit, and drop the basis images that are faint or confined to a small part
            of the picture.
        image_denoiser: cleans the background's basis images; `denoisers.SlidingDCT()` when None.
        prior: the network that shrinks what is not background; the shipped `priors.BandNet()` when None.
        adapt_frames: the time, in frames, over which a stream's background follows slow changes.
        absorb_frames: after how many frames an object that has stopped joins a stream's background.
    """

    name: ClassVar[str] = "fast"
    _clip_copies: ClassVar[int] = 12
    _fuses: ClassVar[bool] = True
    _on_kernels: ClassVar[bool] = True

    tolerance: float = 0.16
    frame_iterations: int = 3
    frame_tolerance: float = 0.5
    choose_rank: bool = False
    image_denoiser: Denoiser | None = None
    prior: BandNet | None = None
    adapt_frames: float = 40.0
    absorb_frames: float = 150.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.choose_rank, bool):
            raise TypeError(f"choose_rank must be true or false, got {self.choose_rank!r}")
        check_callable("image_denoiser", self.image_denoiser)
        if self.prior is not None and not isinstance(self.prior, BandNet):
            raise TypeError(f"prior must be a priors.BandNet, such as BandNet('mine.npz'); got {self.prior!r}")
        _checks.number("adapt_frames", self.adapt_frames, 1)
        _checks.number("absorb_frames", self.absorb_frames, 1)

    def _denoiser(self) -> Denoiser:
        return SlidingDCT() if self.image_denoiser is None else self.image_denoiser

    def _weights(self, task: Task, part: Part) -> Weights:
        y = task.linear.y
        return shipped(part, y.dtype, y.device) if self.prior is None else self.prior.part(part).weights(y)

    def _solve_clip(self, task: Task) -> Solution:
        sensing = task.linear.sensing
        if sensing.repeats and sensing.shape[-3] > 1:
            picture = ClipPrior(self._weights(task, "clip"), 1, sensing.rate, self._denoiser(), 0, 0)
            return solve_repeated(task, picture, self._solve_fresh)
        return self._solve_fresh(task)

    def _clip_prior(self, task: Task) -> tuple[ClipPrior, int]:
        """The prior, and the iterations that it needs before the loop may stop."""
        sensing = task.linear.sensing
        rank, last = min(self.rank, sensing.shape[-3]), task.iterations - 1
        # The background alone is worth fitting only where the clip measures each of its pixels several times over.
        plain = min(2, last // 2) if sensing.rate * task.peers.frames(sensing.shape[-3]) >= 3 else 0
        narrow = min(4, last) if rank > 1 else 0
        prior = ClipPrior(
            self._weights(task, "clip"),
            rank,
            sensing.rate,
            self._denoiser(),
            plain,
            narrow,
            self.choose_rank,
            task.peers,
        )
        return prior, max(plain + 2, narrow + 1)

    def _solve_fresh(self, task: Task) -> Solution:
        prior, settle = self._clip_prior(task)
        solution = turbo(task, prior, task.linear.blank(), settle=settle)
        return solution._replace(memory=solution.memory._replace(change=None, excess=None))  # two clips' worth

    def _open_stream(self, solution: Solution, foreground: Tensor) -> FastStream:
        frame = solution.frames[..., -1:, :, :]
        change = frame - solution.background[..., -1:, :, :]
        return FastStream(scene.open_scene(solution.memory.model, self.rank), frame, change, no_excess(frame))

    def _solve_frame(self, task: Task, state: FastStream) -> Solution:
        weights = self._weights(task, "frame")
        prior = FramePrior(weights, state.scene.basis, state.scene.weight, state.change, state.excess)
        return solve_frame(task, prior, state.frame)

    def _learn(self, state: FastStream, solution: Solution, seen: scene.Sighting) -> FastStream:
        found = solution.memory
        learnt = scene.learn(state.scene, found.gains, solution, seen, self.adapt_frames, self.absorb_frames)
        if seen.frozen:
            learnt = state.scene._replace(gains=learnt.gains, weight=learnt.weight, grain=0 * learnt.grain)
        return FastStream(learnt, solution.frames, solution.frames - compose(found.gains, learnt.basis), found.excess)

    def _tidy(self, state: FastStream, count: int) -> FastStream:
        if count % (_POLISH_FRAMES if count > _POLISH_FRAMES else 2):  # a young stream learns fast, and noise with it
            return state
        return state._replace(scene=scene.polish(state.scene, self._denoiser()))
