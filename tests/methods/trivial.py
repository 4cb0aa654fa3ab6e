"""The two estimators that any method should beat."""

import dataclasses
from typing import ClassVar

from torch import Tensor

from dtmp_torch.methods import Fast
from dtmp_torch.methods.base import AnyMethod, BackgroundKeeper, Method, Solved, Traits
from dtmp_torch.priors.baselines.recorder import Recorder
from dtmp_torch.priors.baselines.static import static_background
from dtmp_torch.turbo.loop import Solution, Task


@dataclasses.dataclass(frozen=True, kw_only=True)
class Static(Method[None]):
    """One background for the whole clip, by least squares. Like every method's, its frames then get their residual."""

    name: ClassVar[str] = "static"
    modes: ClassVar[tuple[str, ...]] = ("offline",)
    traits: ClassVar[Traits] = Traits(batches=False, passes_messages=False)

    def solve_clip(self, task: Task) -> Solved:
        return Recorder(task, 1).solution(static_background(task.linear), task.linear.blank(), None)


class _LastFrame(BackgroundKeeper[Tensor]):
    def open_stream(self, clip: Solved, foreground: Tensor) -> Tensor:
        return clip.frames[-1:]

    def learn(self, before: Tensor, solution: Solution[Tensor], *_: object) -> tuple[Tensor, Tensor]:
        return solution.frames, solution.background


@dataclasses.dataclass(frozen=True, kw_only=True)
class Previous(Method[Tensor]):
    """The frame before, projected onto the readings."""

    name: ClassVar[str] = "previous"
    modes: ClassVar[tuple[str, ...]] = ("online",)
    traits: ClassVar[Traits] = Traits(batches=False, passes_messages=False)

    def for_warm_up(self) -> AnyMethod:
        return Fast()

    def solve_frame(self, task: Task, state: Tensor) -> Solution[Tensor]:
        return Recorder(task, 1).solution(state, task.linear.pseudo_inverse(task.linear.residual(state)), state)

    def keeper(self) -> _LastFrame:
        return _LastFrame()
