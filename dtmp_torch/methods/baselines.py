"""The settings of the paper's baselines."""

import dataclasses
import math
from typing import ClassVar

from dtmp_torch import _checks
from dtmp_torch._tensors import power
from dtmp_torch.baselines import corpca
from dtmp_torch.baselines.sparcs import sparcs
from dtmp_torch.baselines.tmp import Parts, TMPPrior
from dtmp_torch.methods.base import Method, check_callable
from dtmp_torch.methods.fast import Fast
from dtmp_torch.methods.paper import Windowed
from dtmp_torch.motion import LucasKanade
from dtmp_torch.motion.warping import Flow
from dtmp_torch.turbo.linear import grouped
from dtmp_torch.turbo.loop import Solution, Task, turbo
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.scene import Sighting
from dtmp_torch.turbo.windows import Windows, slide


@dataclasses.dataclass(frozen=True, kw_only=True)
class TMP(Method):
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
        _checks.number("damping", self.damping, 0, 0.99)

    def _solve_clip(self, task: Task) -> Solution:
        linear, blank = task.linear, task.linear.blank()
        unknown = Message(blank, grouped(power(linear.y)) / 2 + linear.floor)
        solution = turbo(task, TMPPrior(linear, self.rank, self.damping), blank, Parts(unknown, unknown, None, blank))
        return solution._replace(foreground=solution.memory.foreground)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SpaRCS(Method):
    """`method="sparcs"`: greedy pursuit of a rank-r and a sparse part. Offline only.

    It stops when the residual's norm is below `tolerance` times that of `y`.

    Attributes:
        sparsity: the share of the clip's pixels that are foreground. When None, a thousandth of the rate: on video,
            a larger support lowers the PSNR.
    """

    name: ClassVar[str] = "sparcs"
    modes: ClassVar[tuple[str, ...]] = ("offline",)
    _passes_messages: ClassVar[bool] = False
    _batches: ClassVar[bool] = False

    iterations: int = 40
    tolerance: float = 5e-4
    sparsity: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sparsity is not None:
            _checks.number("sparsity", self.sparsity, 0, 1)

    def _solve_clip(self, task: Task) -> Solution:
        sensing = task.linear.sensing
        sparsity = 0.001 * sensing.rate if self.sparsity is None else self.sparsity
        return sparcs(task, self.rank, round(sparsity * math.prod(sensing.shape)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class CORPCA(Windowed):
    """`method="corpca"`: online robust PCA with past foregrounds as side information. Online only.

    A pass ends after `frame_iterations`, or once the iterate's relative change is below `frame_tolerance`.

    Attributes:
        penalties: the weight of sparsity in each pass over a frame, in units of 1 / sqrt(pixels).
        stiffness: how many times each past background counts. At 1, the paper's comparison, the nuclear norm
            shrinks the background away at a rate of 0.1.
        softness: the distance from a past foreground at which a pixel's weight halves, as a share of the frame's
            root mean square.
        decay: what the regularisation is multiplied by at each iteration.
        least_mu: where it stops falling, as a share of its start.
    """

    name: ClassVar[str] = "corpca"
    modes: ClassVar[tuple[str, ...]] = ("online",)
    _passes_messages: ClassVar[bool] = False
    _batches: ClassVar[bool] = False

    frame_iterations: int = 200
    frame_tolerance: float = 5e-6
    warm_up_method: Method | None = dataclasses.field(default_factory=Fast)
    penalties: tuple[float, ...] = (2.0,)
    stiffness: float = 1000.0
    softness: float = 0.1
    decay: float = 0.9
    least_mu: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.penalties, (tuple, list)) or not self.penalties or self.warm_up_method is None:
            raise ValueError(
                f"{self.name} needs penalties and a warm_up_method, got {self.penalties!r} and {self.warm_up_method!r}"
            )
        object.__setattr__(
            self, "penalties", tuple(_checks.number("each penalty", p, above=True) for p in self.penalties)
        )
        _checks.number("stiffness", self.stiffness, above=True)
        _checks.number("softness", self.softness, above=True)
        _checks.number("decay", self.decay, 0, 1, above=True)
        _checks.number("least_mu", self.least_mu, 0, 1, above=True)

    def _solve_frame(self, task: Task, state: Windows) -> Solution:
        return corpca.corpca(
            task, state, corpca.Schedule(self.penalties, self.stiffness, self.softness, self.decay, self.least_mu)
        )

    def _learn(self, state: Windows, solution: Solution, seen: Sighting) -> Windows:
        assert solution.foreground is not None
        return Windows(
            state.backgrounds if seen.frozen else solution.memory, slide(state.foregrounds, solution.foreground)
        )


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
        check_callable("flow", self.flow)
        _checks.integer("foregrounds", self.foregrounds, 2)

    def _solve_frame(self, task: Task, state: Windows) -> Solution:
        priors = corpca.predicted_foregrounds(LucasKanade() if self.flow is None else self.flow, state.foregrounds)
        return super()._solve_frame(task, state._replace(foregrounds=priors))
