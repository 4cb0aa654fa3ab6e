"""What a method is: its settings and its solver, what keeps its background, and what follows its camera."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar, cast

import torch
from torch import Tensor, nn

from dtmp_torch._support import checks
from dtmp_torch._support.files import PathLike
from dtmp_torch.background import mask_net
from dtmp_torch.background.background_model import UpdateRates
from dtmp_torch.background.low_rank import LowRank
from dtmp_torch.background.masks import ClipMasks
from dtmp_torch.background.segmenter import MASK_SIZE, SegmenterSettings
from dtmp_torch.camera.prediction import Pan
from dtmp_torch.turbo.loop import Solution, Task

State = TypeVar("State")  # what a method's stream remembers: a named tuple of tensors, or of such tuples
Fields = dict[str, Tensor]  # a state as it is stored, under the names that `io.stored.stream_state` fixes
Solved = Solution[LowRank] | Solution[None]  # a clip, with the factors of its background if the method has them


class UsualInt(int):
    """A default that depends on other settings, and so must be told from the same number when that is given."""


class UsualFloat(float):
    """The same for a real number."""


class Traits(NamedTuple):
    """What the entry points need to know of a method."""

    clip_copies: int = 28  # the memory of an offline solve, in clips, with room to spare
    working_frames: int = 0  # and on the CPU kernels, in frames, however short the clip is
    batches: bool = True  # whether it takes colour, and several cameras
    passes_messages: bool = True
    on_kernels: bool = False  # whether the CPU kernels do its heavy work
    anneals: bool = False  # whether it copes with operators that do not mix well, and defines the steps for that
    fuses: bool = False  # whether a step is short enough to be worth compiling


class BackgroundKeeper(Generic[State]):
    """Keeps a method's background, with the mask's help. This one is for a method that does not stream."""

    def refit(self, task: Task, clip: Solved, clear: Tensor) -> Solved:
        """Fit the background of a solved clip again, to the cells that the segmenter found `clear` of objects."""
        return clip

    def open_stream(self, clip: Solved, foreground: Tensor) -> State:
        """The state in which a stream goes on from a solved clip."""
        raise NotImplementedError

    def place(self, frame: Solution[None], state: State) -> Solution[State]:
        """Give a frame that was solved without a background its own, and its memory."""
        raise NotImplementedError

    def learn(
        self, before: State, solution: Solution[State], updates: UpdateRates, pose: Tensor
    ) -> tuple[State, Tensor]:
        """The state after a solved frame, once its mask and its pose are known, and the background that users get."""
        raise NotImplementedError

    def upkeep(self, state: State, count: int) -> State:
        """The state after work that is needed only now and then, `count` frames into a stream."""
        return state

    def store(self, state: State) -> Fields:
        """The state's tensors under their stored names."""
        raise NotImplementedError

    def restore(self, fields: Fields) -> State:
        """The state that `store` gave these tensors for."""
        raise NotImplementedError


class CameraFollower(Protocol[State]):
    """Moves a method's background by the motion that `camera.registration` finds."""

    def follow_clip(self, clip: Solved, found: ClipMasks) -> Solved:
        """Give a solved clip, in which the camera turns out to move, backgrounds that go with the camera."""

    def last_frame(self, state: State) -> Tensor:
        """The frame that the next is predicted from."""

    def compensate_pan(self, state: State, pan: Pan) -> State:
        """The state as the next frame of a moving camera will see it."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(Generic[State]):
    """The settings that all methods share.

    An offline method defines `solve_clip`, and one that streams also `solve_frame` and `keeper`. These are for the
    entry points to call, and are not public.

    Attributes:
        rank: how many pictures the backgrounds are combined from.
        noise_std: the standard deviation of the noise on `y`, in its units; estimated when None.
        iterations: the most iterations of an offline solve, a stream's warm-up included.
        tolerance: an offline solve stops when an iteration lowers the residual's power by less than this share.
            0 runs every iteration. Below rate 0.04 it shrinks with the rate.
        frame_iterations: `iterations` for one frame of a stream.
        frame_tolerance: `tolerance` for one frame of a stream.
        mask_threshold: the foreground probability above which a pixel is in the mask.
        mask_weights: a file of weights for the mask's network, as from `teach_mask`; the shipped ones when None.
        mask_size: the mask is found on frames that are halved, and again until their shorter side is under this.
        fixed_camera: the camera never pans or zooms, though it may shake.
    """

    name: ClassVar[str]
    modes: ClassVar[tuple[str, ...]] = ("offline", "online")
    traits: ClassVar[Traits] = Traits()

    rank: int = 1
    noise_std: float | None = None
    iterations: int = 12
    tolerance: float = 0.12
    frame_iterations: int = 4
    frame_tolerance: float = 0.4
    mask_threshold: float = 0.5
    mask_weights: PathLike | mask_net.MaskWeights | None = None
    mask_size: int = MASK_SIZE
    fixed_camera: bool = False

    def __post_init__(self) -> None:
        for count in ("rank", "iterations", "frame_iterations"):
            self._convert(checks.integer, count, 1)
        for share in ("tolerance", "frame_tolerance", "mask_threshold"):
            self._convert(checks.number, share, 0, 1)
        self._convert(checks.number, "noise_std", optional=True)
        self._convert(checks.integer, "mask_size", 16)
        self._convert(checks.boolean, "fixed_camera")
        self._convert(mask_net.read, "mask_weights", optional=True)

    def _convert(
        self, check: Callable[..., object], name: str, *bounds: float, optional: bool = False, **rest: bool
    ) -> None:
        """Check a setting, and keep it as Python's own type."""
        value = getattr(self, name)
        if not ((optional and value is None) or isinstance(value, (UsualInt, UsualFloat))):
            object.__setattr__(self, name, check(name, value, *bounds, **rest))

    def parameters(self) -> tuple[Tensor, ...]:
        """What gradients may be recorded for, beside `y`."""
        if not torch.is_grad_enabled():
            return ()
        modules = [value for value in vars(self).values() if isinstance(value, nn.Module)]
        return tuple(weight for module in modules for weight in module.parameters() if weight.requires_grad)

    def guests(self) -> list[str]:
        """The settings that hold a user's denoiser."""
        return [name for name, value in vars(self).items() if name.endswith("_denoiser") and value is not None]

    def past_frames(self) -> int:
        """How many of a stream's last frames a task must bring."""
        return 0

    def lowers_rank(self) -> bool:
        """Whether `rank` is only a limit."""
        return False

    def solve_clip(self, task: Task) -> Solved:
        """Solve all the frames at once."""
        raise NotImplementedError

    def segmenter_settings(self) -> SegmenterSettings:
        """The method's choices for the segmenter."""
        weights = cast("mask_net.MaskWeights | None", self.mask_weights)
        return SegmenterSettings(weights=weights, fixed_camera=self.fixed_camera, mask_size=self.mask_size)

    def for_warm_up(self) -> "AnyMethod":
        """The method that solves the first frames of a stream."""
        return self

    def solve_frame(self, task: Task, state: State) -> Solution[State]:
        """Solve the next frame, as a clip of one. Its memory is the state, with what the solve has found put in."""
        raise NotImplementedError

    def anneal(self, task: Task, state: State) -> Solution[None]:
        """Solve the next frames, one or several, for an operator that does not mix well. They get no background yet."""
        raise NotImplementedError

    def keeper(self) -> BackgroundKeeper[State]:
        """What keeps its background."""
        return BackgroundKeeper()

    def follower(self) -> CameraFollower[State] | None:
        """What moves that with the camera, if anything does."""
        return None


AnyMethod = Method[Any]  # for code that holds a method, and never its state
