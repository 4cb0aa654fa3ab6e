"""What the solvers hand back."""

import dataclasses
import io
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.libraries import need
from dtmp_torch._support.tensors import map_tensors
from dtmp_torch.background import objects
from dtmp_torch.background.objects import Object
from dtmp_torch.camera.status import Status
from dtmp_torch.turbo.history import Callback, Iteration, Progress

__all__ = ["Callback", "Iteration", "Object", "Progress", "Result"]


@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """A separated clip (T, H, W), or one separated frame (H, W) of a stream.

    `result[t]` is one frame of a clip, and `result[a:b]` a shorter clip. Both keep all cameras and the `history`.
    """

    frames: Tensor
    """The best estimate of the video. It can hold more than background + foreground: water, leaves, grain."""
    background: Tensor
    foreground: Tensor
    """What moving objects add to the background. It is signed."""
    mask: Tensor
    """True where something moves."""
    history: list[Iteration]
    probability: Tensor
    """How likely each pixel is to be foreground. The mask is where this exceeds `mask_threshold`."""
    fit: Tensor | None = None
    """For each frame, the power of the readings over that of the error in predicting unseen ones, in dB.

    A blank frame has 0, as have readings that do not fit the patterns. It is None for the baselines that pass
    no messages.
    """
    status: Tensor = dataclasses.field(default_factory=lambda: torch.zeros((), dtype=torch.int64))
    """For each frame, the camera's `Status` as an integer."""
    is_clip: bool = True
    """Whether the fields have an axis of frames. Those of a stream's step have none, unless it takes a snapshot."""

    @public
    def objects(self, min_area: int = 1) -> list[Object]:
        """The connected parts of the mask that have at least `min_area` pixels, as boxes. It runs on the CPU."""
        return objects.find(self.mask, self.probability, checks.integer("min_area", min_area, 0))

    def __getitem__(self, time: int | slice) -> "Result":
        if not self.is_clip:
            raise TypeError(f"this is the result of one frame, which has no frame {time!r}")
        index = *[slice(None)] * (self.mask.ndim - 3), time if isinstance(time, slice) else operator.index(time)
        return dataclasses.replace(self, is_clip=isinstance(time, slice), **self._changed(lambda x: x[index]))

    def to(self, *where: Any, **how: Any) -> "Result":
        """On another device or in another floating dtype, as by `Tensor.to`. Mask and status keep their types."""
        like = self.frames.new_empty(0).to(*where, **how)

        def moved(x: Tensor) -> Tensor:
            return x.to(like if x.is_floating_point() else like.device, non_blocking=how.get("non_blocking", False))

        history = [map_tensors(moved, iteration) for iteration in self.history]
        return dataclasses.replace(self, history=history, **self._changed(moved))

    def __repr__(self) -> str:
        frames = self.frames
        return f"Result(frames={tuple(frames.shape)}, {frames.dtype}, {frames.device}, {len(self.history)} iterations)"

    def _repr_png_(self) -> bytes:
        """A notebook shows the last frame, its background and its mask."""
        frames, background, mask = last_pictures(self)
        mask = mask.view(*mask.shape, *[1] * (frames.ndim - 2)).expand_as(frames)
        pixels, file = (torch.cat([frames, background, mask], 1) * 255).round().byte().numpy(), io.BytesIO()
        need("PIL.Image").fromarray(pixels).save(file, "PNG")
        return file.getvalue()

    def _changed(self, change: Callable[[Tensor], Tensor]) -> dict[str, Any]:
        return {name: change(x) for name, x in vars(self).items() if isinstance(x, Tensor)}


def last_pictures(result: Result) -> list[Tensor]:
    """The first camera's last frame, background and mask, to be shown: (H, W) or (H, W, 3) in [0, 1] on the CPU."""
    result = result[-1] if result.is_clip else result
    pictures = (x[(0,) * (result.mask.ndim - 2)].detach() for x in (result.frames, result.background, result.mask))
    return [(x if x.ndim == 2 else x.movedim(0, -1)).float().clamp(0, 1).cpu() for x in pictures]


def restrict_to_region(result: Result, region: Tensor | None) -> Result:
    """A result with no foreground outside a region (H, W)."""
    if region is None:
        return result
    region = region.to(result.mask.device)
    changed = {name: getattr(result, name) * region for name in ("foreground", "mask", "probability")}
    return dataclasses.replace(result, **changed)


def without_blank_fits(result: Result) -> Result:
    """A result whose blank frames have a fit of 0. Any patterns at all would fit their readings."""
    blank = result.status == Status.BLANK
    return result if result.fit is None else dataclasses.replace(result, fit=result.fit.masked_fill(blank, 0))
