"""What every method has: its common settings, and the steps that the entry points drive."""

import dataclasses
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from dtmp_torch import _checks
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.scene import Sighting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """The settings that all methods share.

    Attributes:
        rank: how many pictures the backgrounds are combined from.
        noise_std: the standard deviation of the noise on `y`, in its units; estimated when None.
        iterations: the most iterations of an offline solve, a stream's warm-up included.
        tolerance: an offline solve stops when an iteration lowers the residual's power by less than this share.
            0 runs every iteration.
        frame_iterations: `iterations` for one frame of a stream.
        frame_tolerance: `tolerance` for one frame of a stream.
        mask_threshold: the foreground probability above which a pixel is in the mask.
    """

    name: ClassVar[str]
    modes: ClassVar[tuple[str, ...]] = ("offline", "online")
    _clip_copies: ClassVar[int] = 20  # the memory of an offline solve, in clips, with room to spare
    _batches: ClassVar[bool] = True
    _fuses: ClassVar[bool] = False  # whether a step is short enough to be worth compiling
    _passes_messages: ClassVar[bool] = True
    _on_kernels: ClassVar[bool] = False  # whether the CPU kernels do its heavy work

    rank: int = 1
    noise_std: float | None = None
    iterations: int = 12
    tolerance: float = 0.12
    frame_iterations: int = 4
    frame_tolerance: float = 0.4
    mask_threshold: float = 0.5

    def __post_init__(self) -> None:
        for count in ("rank", "iterations", "frame_iterations"):
            _checks.integer(count, getattr(self, count), 1)
        for share in ("tolerance", "frame_tolerance", "mask_threshold"):
            _checks.number(share, getattr(self, share), 0, 1)
        if self.noise_std is not None:
            object.__setattr__(self, "noise_std", _checks.number("noise_std", self.noise_std))

    def _parameters(self) -> tuple[Tensor, ...]:
        """What gradients may be recorded for, beside `y`."""
        if not torch.is_grad_enabled():
            return ()
        modules = [value for value in vars(self).values() if isinstance(value, nn.Module)]
        return tuple(weight for module in modules for weight in module.parameters() if weight.requires_grad)

    def _solve_clip(self, task: Task) -> Solution:
        """Solve all the frames at once."""
        raise NotImplementedError

    def _opener(self) -> "Method":
        """What solves the first frames of a stream."""
        return self

    def _open_stream(self, solution: Solution, foreground: Tensor) -> Any:
        """The state, a tuple of tensors, in which a stream goes on from a solved clip."""
        raise NotImplementedError

    def _solve_frame(self, task: Task, state: Any) -> Solution:
        """Solve the next frame, as a clip of one."""
        raise NotImplementedError

    def _learn(self, state: Any, solution: Solution, seen: Sighting) -> Any:
        """The state after a solved frame."""
        raise NotImplementedError

    def _tidy(self, state: Any, count: int) -> Any:
        """The state after upkeep that is due only now and then, `count` frames into the stream."""
        return state


def check_callable(name: str, value: object) -> None:
    """Refuse a denoiser or a flow estimator that cannot be called, or is a class where an instance is meant."""
    if value is not None and (not callable(value) or isinstance(value, type)):
        raise TypeError(f"{name} must be a function or an instance of a module, got {value!r}")
