"""What the solvers hand back."""

import dataclasses

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch.background import objects
from dtmp_torch.background.objects import Object
from dtmp_torch.camera.status import Status
from dtmp_torch.turbo.history import Callback, Iteration, Progress

__all__ = ["Callback", "Iteration", "Object", "Progress", "Result"]


@dataclasses.dataclass(frozen=True)
class Result:
    """A separated clip (T, H, W), or one separated frame (H, W) of a stream."""

    frames: Tensor
    """The best estimate of the video. It can hold more than background + foreground: water, leaves, grain."""
    background: Tensor
    foreground: Tensor
    """What moving objects add to the background. It is signed."""
    mask: Tensor
    """True where something moves."""
    history: list[Iteration] = dataclasses.field(repr=False)
    probability: Tensor = dataclasses.field(repr=False)
    """How likely each pixel is to be foreground. The mask is where this exceeds `mask_threshold`."""
    fit: Tensor | None = None
    """For each frame, the power of the readings over that of the error in predicting unseen ones, in dB.

    A blank frame has 0, as have readings that do not fit the patterns. It is None for the baselines that pass
    no messages.
    """
    status: Tensor = dataclasses.field(default_factory=lambda: torch.zeros((), dtype=torch.int64))
    """For each frame, the camera's `Status` as an integer."""

    @public
    def objects(self, min_area: int = 1) -> list[Object]:
        """The connected parts of the mask that have at least `min_area` pixels, as boxes. It runs on the CPU."""
        return objects.find(self.mask, self.probability, checks.integer("min_area", min_area, 0))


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


def frame_of(clip: Result, t: int) -> Result:
    """One frame of a clip."""
    axis = -3 - (clip.frames.ndim - clip.mask.ndim)
    frames, background, foreground = (x.select(axis, t) for x in (clip.frames, clip.background, clip.foreground))
    mask, probability = clip.mask.select(-3, t), clip.probability.select(-3, t)
    fit = None if clip.fit is None else clip.fit.select(-1, t)
    return Result(
        frames, background, foreground, mask, clip.history, probability, fit, status=clip.status.select(-1, t)
    )
