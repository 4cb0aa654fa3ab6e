"""The baseline SpaRCS."""

import dataclasses
import math
from typing import ClassVar

from dtmp_torch._support import checks
from dtmp_torch.methods.base import Method, Solved, Traits
from dtmp_torch.priors.baselines.sparcs import sparcs
from dtmp_torch.turbo.loop import Task

_SIGNIFICANT = 2.5  # standard deviations


@dataclasses.dataclass(frozen=True, kw_only=True)
class SpaRCS(Method[None]):
    """`method="sparcs"`: greedy pursuit of a rank-r and a sparse part. Offline only.

    It stops when the residual's norm is below `tolerance` times that of `y`.

    Attributes:
        sparsity: the share of the clip's pixels that are foreground. When None, up to an eighth of the rate, of those
            that stand out from the residual: on video, fitting any others lowers the PSNR.
    """

    name: ClassVar[str] = "sparcs"
    modes: ClassVar[tuple[str, ...]] = ("offline",)
    traits: ClassVar[Traits] = Traits(batches=False, passes_messages=False)

    iterations: int = 25
    tolerance: float = 5e-4
    sparsity: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert(checks.number, "sparsity", 0, 1, optional=True)

    def solve_clip(self, task: Task) -> Solved:
        sensing = task.linear.sensing
        sparsity, significance = (sensing.rate / 8, _SIGNIFICANT) if self.sparsity is None else (self.sparsity, 0)
        return sparcs(task, self.rank, round(sparsity * math.prod(sensing.shape)), significance)
