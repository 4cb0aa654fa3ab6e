"""A method from a user's own prior."""

import dataclasses
from typing import ClassVar

from dtmp_torch._support import checks
from dtmp_torch.background.low_rank import compose
from dtmp_torch.methods.base import Solved
from dtmp_torch.methods.keepers import FastStream
from dtmp_torch.methods.running import Running
from dtmp_torch.turbo.context import AnyPrior
from dtmp_torch.turbo.guests import Guest, Kept
from dtmp_torch.turbo.loop import Solution, Task, turbo


def _showing_its_own(found: Solution[Kept]) -> Solution[None]:
    return found._replace(shown_background=found.background if found.memory.has_background else None).remembering(None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Custom(Running):
    """`method=prior`: the turbo loop with your own prior, and the background and the mask of "fast".

    Attributes:
        prior: any `prior(noisy, context)`, as docs/turbo.md describes it.
    """

    name: ClassVar[str] = "custom"

    prior: AnyPrior = dataclasses.field(kw_only=False)
    iterations: int = 20
    tolerance: float = 0.02
    frame_iterations: int = 8
    frame_tolerance: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.function("prior", self.prior) is None:
            raise TypeError("prior must be a function or an instance of a module, got None")

    def solve_clip(self, task: Task) -> Solved:
        return self._with_background(task, _showing_its_own(turbo(task, Guest(self.prior))))

    def solve_frame(self, task: Task, state: FastStream) -> Solution[FastStream]:
        prior = Guest(self.prior, state.frame, compose(state.background.gains, state.background.basis))
        found = _showing_its_own(turbo(task, prior, state.frame))
        return self.keeper().place(found, state)._replace(observed=found.observed)
