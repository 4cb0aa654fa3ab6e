"""The baseline TMP."""

import dataclasses
from typing import ClassVar

from dtmp_torch._support import checks
from dtmp_torch.methods.base import Method, Solved, UsualInt
from dtmp_torch.priors.baselines.tmp import TMPPrior
from dtmp_torch.turbo.loop import Task, turbo


@dataclasses.dataclass(frozen=True, kw_only=True)
class TMP(Method[None]):
    """`method="tmp"`: turbo message passing between a rank-r and a sparse denoiser. Offline only.

    Attributes:
        damping: the share of each denoiser's last input that stays in its next.
        choose_rank: take `rank` as a limit, and lower it until each pixel has three measurements for each basis image.
            With fewer, the low-rank part is barely determined, and rounding decides where the loop ends. When None,
            only the default rank is lowered, and one that is given is kept.
    """

    name: ClassVar[str] = "tmp"
    modes: ClassVar[tuple[str, ...]] = ("offline",)

    rank: int = UsualInt(2)
    iterations: int = 30
    tolerance: float = 0.0
    damping: float = 0.1
    choose_rank: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert(checks.number, "damping", 0, 0.99)
        self._convert(checks.boolean, "choose_rank", optional=True)

    def lowers_rank(self) -> bool:
        return isinstance(self.rank, UsualInt) if self.choose_rank is None else self.choose_rank

    def solve_clip(self, task: Task) -> Solved:
        sensing = task.linear.sensing
        most = max(1, int(sensing.rate * sensing.shape[-3] / 3)) if self.lowers_rank() else self.rank
        rank = int(min(self.rank, most))
        solution = turbo(task, TMPPrior(rank, self.damping), task.linear.blank())
        return solution._replace(foreground=solution.memory.foreground).remembering(None)
