"""The baseline TMP."""

import dataclasses
from typing import ClassVar

from dtmp_torch._support import checks
from dtmp_torch.methods.base import Method, Solved
from dtmp_torch.priors.baselines.tmp import TMPPrior
from dtmp_torch.turbo.loop import Task, turbo


@dataclasses.dataclass(frozen=True, kw_only=True)
class TMP(Method[None]):
    """`method="tmp"`: turbo message passing between a rank-r and a sparse denoiser. Offline only.

    Attributes:
        damping: the share of each denoiser's last input that stays in its next.
    """

    name: ClassVar[str] = "tmp"
    modes: ClassVar[tuple[str, ...]] = ("offline",)

    rank: int = 2
    iterations: int = 30
    tolerance: float = 0.0
    damping: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("damping", self.damping, 0, 0.99)

    def solve_clip(self, task: Task) -> Solved:
        solution = turbo(task, TMPPrior(task.linear, self.rank, self.damping), task.linear.blank())
        return solution._replace(foreground=solution.memory.foreground).remembering(None)
