"""The baselines CORPCA and CORPCA-OF."""

import dataclasses
from typing import ClassVar

from dtmp_torch._support import checks
from dtmp_torch.methods.base import AnyMethod, Traits
from dtmp_torch.methods.fast import Fast
from dtmp_torch.methods.paper import Windowed, WindowKeeper
from dtmp_torch.motion import LucasKanade
from dtmp_torch.motion.warping import Flow
from dtmp_torch.priors.baselines import corpca
from dtmp_torch.priors.windows import Windows
from dtmp_torch.turbo.loop import Solution, Task


@dataclasses.dataclass(frozen=True, kw_only=True)
class CORPCA(Windowed):
    """`method="corpca"`: online robust PCA with past foregrounds as side information. Online only.

    A pass ends after `frame_iterations`, or once the iterate's relative change is below `frame_tolerance`.

    Attributes:
        penalties: the weight of sparsity in each pass over a frame, in units of 1 / sqrt(pixels). When None, there is
            one pass at 0.5 + 5 × rate, and at most 2.
        stiffness: how many times each past background counts. At 1, the paper's comparison, the nuclear norm
            shrinks the background away at a rate of 0.1.
        softness: the distance from a past foreground at which a pixel's weight halves, as a share of the frame's
            root mean square. When None, it is 0.25 − rate / 2, and at least 0.1.
        decay: what the regularisation is multiplied by at each iteration.
        least_mu: where it stops falling, as a share of the authors' start.
        warm_start: go on from the last foreground at a low regularisation, and remember each foreground with its
            residual. The authors start every frame from zero, which takes four times as many iterations.
    """

    name: ClassVar[str] = "corpca"
    modes: ClassVar[tuple[str, ...]] = ("online",)
    traits: ClassVar[Traits] = Traits(batches=False, passes_messages=False)

    frame_iterations: int = 50
    frame_tolerance: float = 5e-6
    warm_up_method: AnyMethod | None = dataclasses.field(default_factory=Fast)
    penalties: tuple[float, ...] | None = None
    stiffness: float = 1000.0
    softness: float | None = None
    decay: float = 0.9
    least_mu: float = 0.01
    warm_start: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "penalties", checks.listed(self.penalties))
        listed = self.penalties is None or (isinstance(self.penalties, (tuple, list)) and self.penalties)
        if not listed or self.warm_up_method is None:
            raise ValueError(
                f"{self.name} needs penalties and a warm_up_method, got {self.penalties!r} and {self.warm_up_method!r}"
            )
        if self.penalties is not None:
            checked = tuple(checks.number("each penalty", p, above=True) for p in self.penalties)
            object.__setattr__(self, "penalties", checked)
        self._convert(checks.boolean, "warm_start")
        self._convert(checks.number, "stiffness", above=True)
        self._convert(checks.number, "softness", above=True, optional=True)
        self._convert(checks.number, "decay", 0, 1, above=True)
        self._convert(checks.number, "least_mu", 0, 1, above=True)

    def keeper(self) -> WindowKeeper:
        return WindowKeeper((self.backgrounds, self.foregrounds), self.warm_start)

    def solve_frame(self, task: Task, state: Windows) -> Solution[Windows]:
        rate = task.linear.sensing.rate
        penalties, softness = self.penalties or (min(2, 0.5 + 5 * rate),), self.softness or max(0.1, 0.25 - rate / 2)
        rest = self.stiffness, softness, self.decay, self.least_mu, self.warm_start
        return corpca.corpca(task, state, corpca.Schedule(penalties, *rest))


@dataclasses.dataclass(frozen=True, kw_only=True)
class CORPCAOF(CORPCA):
    """`method="corpca-of"`: CORPCA, with the last foreground moved on by optical flow. Online only.

    Attributes:
        flow: the optical flow estimator; `motion.LucasKanade()` when None.
    """

    name: ClassVar[str] = "corpca-of"

    flow: Flow | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("flow", self.flow)
        self._convert(checks.integer, "foregrounds", 2)

    def solve_frame(self, task: Task, state: Windows) -> Solution[Windows]:
        priors = corpca.predicted_foregrounds(LucasKanade() if self.flow is None else self.flow, state.foregrounds)
        return super().solve_frame(task, state._replace(foregrounds=priors))
