"""The paper's method."""

import dataclasses
import functools
from typing import ClassVar

from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch.background.background_model import UpdateRates
from dtmp_torch.denoisers import BM3D, BestRank, SureLet
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import AnyMethod, BackgroundKeeper, Fields, Method, Solved
from dtmp_torch.motion import LucasKanade
from dtmp_torch.motion.warping import Flow
from dtmp_torch.priors import windows
from dtmp_torch.priors.paper import Factor, PaperPrior, first_split
from dtmp_torch.priors.windows import Windows
from dtmp_torch.turbo import denoising
from dtmp_torch.turbo.loop import Solution, Task, turbo


@dataclasses.dataclass(frozen=True)
class WindowKeeper(BackgroundKeeper[Windows]):
    """Keeps the last backgrounds and foregrounds. A solver puts the next window of backgrounds in its memory."""

    sizes: tuple[int, int]
    with_residual: bool = False  # whether a foreground is all that a frame adds to its background

    def open_stream(self, clip: Solved, foreground: Tensor) -> Windows:
        foreground = clip.frames - clip.background if self.with_residual else foreground
        return Windows.ending(clip.background, foreground, self.sizes)

    def learn(
        self, before: Windows, solution: Solution[Windows], updates: UpdateRates, pose: Tensor
    ) -> tuple[Windows, Tensor]:
        assert solution.foreground is not None
        backgrounds = (before if updates.frozen else solution.memory).backgrounds
        foreground = solution.frames - solution.background if self.with_residual else solution.foreground
        return Windows(backgrounds, windows.slide(before.foregrounds, foreground)), solution.background

    def store(self, state: Windows) -> Fields:
        return {"backgrounds": state.backgrounds, "foregrounds": state.foregrounds}

    def restore(self, fields: Fields) -> Windows:
        return Windows(fields["backgrounds"], fields["foregrounds"])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Windowed(Method[Windows]):
    """A method that streams from windows of its last results.

    Attributes:
        backgrounds: how many past backgrounds are kept.
        foregrounds: how many past foregrounds are kept.
        warm_up_method: the offline method that first fills the windows.
    """

    backgrounds: int = 10
    foregrounds: int = 3
    warm_up_method: AnyMethod | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert(checks.integer, "backgrounds", 1)
        self._convert(checks.integer, "foregrounds", 1)
        if self.warm_up_method is not None and not (
            isinstance(self.warm_up_method, Method) and "offline" in self.warm_up_method.modes
        ):
            raise TypeError(
                f"warm_up_method must be an offline method, such as methods.Fast(); got {self.warm_up_method!r}"
            )

    def for_warm_up(self) -> AnyMethod:
        if self.warm_up_method is None:
            return self
        first = self.warm_up_method
        return first if self.noise_std is None else dataclasses.replace(first, noise_std=self.noise_std)

    def keeper(self) -> WindowKeeper:
        return WindowKeeper((self.backgrounds, self.foregrounds))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Paper(Windowed):
    """`method="paper"`: Algorithms 1 and 2 of Xue, Yuan and Yang, with the repairs that docs/paper.md lists.

    Attributes:
        image_denoiser: sees each frame as (B, 1, H, W); `denoisers.BM3D()` when None.
        low_rank_denoiser: sees the clip or the window as (1, T, H, W); `denoisers.BestRank(rank)` when None.
        sparse_denoiser: sees the frames that share a noise level as one sample; `denoisers.SureLet()` when None.
        flow: the optical flow estimator of a stream; `motion.LucasKanade(iterations=1)` when None.
    """

    name: ClassVar[str] = "paper"

    rank: int = 2
    iterations: int = 15
    tolerance: float = 0.02
    frame_iterations: int = 8
    frame_tolerance: float = 0.1
    image_denoiser: Denoiser | None = None
    low_rank_denoiser: Denoiser | None = None
    sparse_denoiser: Denoiser | None = None
    flow: Flow | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("image_denoiser", "low_rank_denoiser", "sparse_denoiser", "flow"):
            checks.function(name, getattr(self, name))

    def _solve(
        self, task: Task, low_rank: Factor, sparse: Factor, frames: int, guess: Tensor, foreground: Tensor
    ) -> Solution[None]:
        image = functools.partial(denoising.each_frame, BM3D() if self.image_denoiser is None else self.image_denoiser)
        split = first_split(task.linear, guess, foreground)
        prior = PaperPrior(image, low_rank, sparse, self.rank, frames, split)
        solution = turbo(task, prior, guess)
        return solution._replace(foreground=solution.memory.foreground).remembering(None)

    def _parts(self, threshold: float) -> tuple[Denoiser, Denoiser]:
        low_rank = BestRank(self.rank, threshold) if self.low_rank_denoiser is None else self.low_rank_denoiser
        return low_rank, SureLet() if self.sparse_denoiser is None else self.sparse_denoiser

    def solve_clip(self, task: Task) -> Solved:
        (low_rank, sparse), blank = self._parts(0), task.linear.blank()
        factors = functools.partial(denoising.as_matrix, low_rank), functools.partial(denoising.each_group, sparse)
        return self._solve(task, *factors, blank.shape[-3], blank, blank)

    def solve_frame(self, task: Task, state: Windows) -> Solution[Windows]:
        low_rank, sparse = self._parts(windows.THRESHOLD)
        flow = LucasKanade(iterations=1) if self.flow is None else self.flow  # more gain nothing on so noisy a picture
        background, foreground = (window[..., -1:, :, :] for window in state)
        in_window = functools.partial(windows.window_low_rank, low_rank, windows.Bordered(state.backgrounds))
        along_flow = functools.partial(windows.compensated_sparse, sparse, flow, state.foregrounds)
        solution = self._solve(task, in_window, along_flow, self.backgrounds + 1, background + foreground, foreground)
        return solution.remembering(state._replace(backgrounds=windows.slide(state.backgrounds, solution.background)))
