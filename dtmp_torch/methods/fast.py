"""The default method."""

import dataclasses
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from dtmp_torch import _cells, _checks
from dtmp_torch.denoisers import SlidingDCT, clustered
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import Method, check_callable
from dtmp_torch.turbo import scene
from dtmp_torch.turbo.background import compose
from dtmp_torch.turbo.fast_clip import ClipPrior
from dtmp_torch.turbo.fast_frame import FramePrior
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.repeated import solve_repeated

_POLISH_FRAMES = 32  # how often a stream's basis images are denoised, once it has settled


class _Stream(NamedTuple):
    scene: scene.Scene
    frame: Tensor
    change: Tensor  # the last frame less its background
    excess: Tensor


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fast(Method):
    """`method="fast"`: a weighted low-rank background, and clustered shrinkage of what is left.

    Attributes:
        image_denoiser: cleans the background's basis images; `denoisers.SlidingDCT()` when None.
        adapt_frames: the time, in frames, over which a stream's background follows slow changes.
        absorb_frames: after how many frames an object that has stopped joins a stream's background.
    """

    name: ClassVar[str] = "fast"

    image_denoiser: Denoiser | None = None
    adapt_frames: float = 40.0
    absorb_frames: float = 150.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_callable("image_denoiser", self.image_denoiser)
        _checks.number("adapt_frames", self.adapt_frames, 1)
        _checks.number("absorb_frames", self.absorb_frames, 1)

    def _denoiser(self) -> Denoiser:
        return SlidingDCT() if self.image_denoiser is None else self.image_denoiser

    def _solve_clip(self, task: Task) -> Solution:
        sensing = task.linear.sensing
        if sensing.repeats and sensing.shape[-3] > 1:
            return solve_repeated(task, ClipPrior(1, sensing.rate, self._denoiser(), 0, 0), self._solve_fresh)
        return self._solve_fresh(task)

    def _solve_fresh(self, task: Task) -> Solution:
        sensing = task.linear.sensing
        rank, last = min(self.rank, sensing.shape[-3]), task.iterations - 1
        # The background alone is worth fitting only where the clip measures each of its pixels several times over.
        plain = min(2, last // 2) if sensing.rate * sensing.shape[-3] >= 3 else 0
        narrow = min(4, last) if rank > 1 else 0
        prior = ClipPrior(rank, sensing.rate, self._denoiser(), plain, narrow)
        return turbo(task, prior, task.linear.blank(), settle=max(plain + 2, narrow + 1))

    def _open_stream(self, solution: Solution, foreground: Tensor) -> _Stream:
        frame = solution.frames[..., -1:, :, :]
        change = frame - solution.background[..., -1:, :, :]
        excess = torch.zeros_like(clustered.predict(change).energy)
        return _Stream(scene.open_scene(solution.memory.model, self.rank), frame, change, excess)

    def _solve_frame(self, task: Task, state: _Stream) -> Solution:
        prior = FramePrior(state.scene, _cells.pool(state.scene.basis), clustered.predict(state.change), state.excess)
        return turbo(task, prior, state.frame)

    def _learn(self, state: _Stream, solution: Solution, seen: scene.Sighting) -> _Stream:
        found = solution.memory
        learnt = scene.learn(state.scene, found.gains, solution, seen, self.adapt_frames, self.absorb_frames)
        return _Stream(learnt, solution.frames, solution.frames - compose(found.gains, learnt.basis), found.excess)

    def _tidy(self, state: _Stream, count: int) -> _Stream:
        if count % (_POLISH_FRAMES if count > _POLISH_FRAMES else 2):  # a young stream learns fast, and noise with it
            return state
        return state._replace(scene=scene.polish(state.scene, self._denoiser()))
