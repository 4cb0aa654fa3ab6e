"""PSNR, and the scoring of masks by the rules of CDnet 2014."""

import dataclasses
import math

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch.io.footage.cdnet import MOTION, OUTSIDE, UNKNOWN
from dtmp_torch.io.footage.levels import OVERSHOOT


def _same_shape(first: Tensor, second: Tensor) -> None:
    if first.shape != second.shape:
        raise ValueError(f"cannot compare shapes {tuple(first.shape)} and {tuple(second.shape)}")


def decibels(mean_squared_error: float) -> float:
    """The PSNR of an error on pixels in [0, 1]."""
    return -10 * math.log10(mean_squared_error) if mean_squared_error else math.inf


@public
def psnr(estimate: Tensor, truth: Tensor) -> float:
    """PSNR in dB for pixels in [0, 1], from the mean squared error pooled over everything given.

    Integers are scaled to that range by their type.
    """
    _same_shape(estimate, truth)
    if estimate.is_floating_point() != truth.is_floating_point():
        mean = float((estimate if estimate.is_floating_point() else truth).detach().mean())
        if mean > OVERSHOOT:
            raise ValueError(
                f"integers are scaled to [0, 1], but the other pixels have a mean of {mean:g}; scale them too"
            )
    estimate, truth = checks.scaled("estimate", estimate.detach()), checks.scaled("truth", truth.detach())
    dtype = torch.promote_types(torch.promote_types(estimate.dtype, truth.dtype), torch.float32)
    return decibels(float((estimate.to(dtype) - truth.to(estimate.device, dtype)).square().mean()))


@dataclasses.dataclass(frozen=True)
class Confusion:
    """Pixel counts of a mask against its labels. Add them over a video's frames, then ask for `scores`."""

    tp: int = 0
    fp: int = 0
    fn: int = 0
    tn: int = 0

    @classmethod
    @public
    def of(cls, mask: Tensor, labels: Tensor) -> "Confusion":
        """Count a boolean mask against boolean labels or CDnet's, of which 85 and 170 are not scored."""
        _same_shape(mask, labels)
        mask, labels = mask.bool(), labels.to(mask.device)
        moving = labels if labels.dtype == torch.bool else labels == MOTION
        static = ~moving & (labels != OUTSIDE) & (labels != UNKNOWN)
        tp, fp = int((mask & moving).sum()), int((mask & static).sum())
        return cls(tp, fp, int(moving.sum()) - tp, int(static.sum()) - fp)

    def __add__(self, other: "Confusion") -> "Confusion":
        return Confusion(self.tp + other.tp, self.fp + other.fp, self.fn + other.fn, self.tn + other.tn)

    def scores(self) -> dict[str, float | None]:
        """CDnet's seven metrics. One whose denominator is zero is None."""

        def ratio(part: int, whole: int) -> float | None:
            return part / whole if whole else None

        tp, fp, fn, tn = self.tp, self.fp, self.fn, self.tn
        return {
            "recall": ratio(tp, tp + fn),
            "specificity": ratio(tn, tn + fp),
            "fpr": ratio(fp, fp + tn),
            "fnr": ratio(fn, tp + fn),
            "pwc": ratio(100 * (fn + fp), tp + fp + fn + tn),
            "precision": ratio(tp, tp + fp),
            "f_measure": ratio(2 * tp, 2 * tp + fp + fn),
        }
