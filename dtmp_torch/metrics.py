"""PSNR, SSIM, and the scoring of masks by the rules of CDnet 2014."""

import dataclasses
import math

import torch
from torch import Tensor

from dtmp_torch._support import checks, libraries
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.tensors import readable_without_sync, wide
from dtmp_torch.io.footage.labels import MOTION, OUTSIDE, UNKNOWN
from dtmp_torch.io.footage.levels import OVERSHOOT

SSIM_WINDOW = 11


def _same_shape(first: Tensor, second: Tensor) -> None:
    if first.shape != second.shape:
        raise ValueError(f"cannot compare shapes {tuple(first.shape)} and {tuple(second.shape)}")


def decibels(mean_squared_error: float) -> float:
    """The PSNR of an error on pixels in [0, 1]."""
    return -10 * math.log10(mean_squared_error) if mean_squared_error else math.inf


def _comparable(estimate: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Both in [0, 1], in one dtype and on one device."""
    _same_shape(estimate, truth)
    if estimate.is_floating_point() != truth.is_floating_point():
        mean = float((estimate if estimate.is_floating_point() else truth).detach().mean())
        if mean > OVERSHOOT:
            raise ValueError(
                f"integers are scaled to [0, 1], but the other pixels have a mean of {mean:g}; scale them too"
            )
    estimate, truth = checks.scaled("estimate", estimate.detach()), checks.scaled("truth", truth.detach())
    dtype = torch.promote_types(torch.promote_types(estimate.dtype, truth.dtype), torch.float32)
    return estimate.to(dtype), truth.to(estimate.device, dtype)


@public
def psnr(estimate: Tensor, truth: Tensor) -> float:
    """PSNR in dB for pixels in [0, 1], from the mean squared error pooled over everything given.

    Integers are scaled to that range by their type.
    """
    return decibels(float(torch.sub(*_comparable(estimate, truth)).square().mean()))


@public
def ssim(estimate: Tensor, truth: Tensor) -> float:
    """The mean structural similarity of pictures (..., H, W), whose pixels are as for `psnr`.

    It is that of Wang et al., over Gaussian windows of 11×11 that lie within the picture, and for each channel alone.
    """
    pair = _comparable(estimate, truth)
    if estimate.ndim < 2 or not estimate.numel() or min(estimate.shape[-2:]) < SSIM_WINDOW:
        raise ValueError(f"SSIM needs pictures of at least {SSIM_WINDOW}x{SSIM_WINDOW}, got {tuple(estimate.shape)}")
    planes, compare = (x.reshape(-1, 1, 1, *x.shape[-2:]) for x in pair), libraries.need("kornia").metrics.ssim
    exact = (
        Tensor.detach if readable_without_sync(pair[0]) else wide
    )  # cuDNN would round float32 to TF32, and lose the variances
    means = [compare(exact(a), exact(b), SSIM_WINDOW, padding="valid").mean() for a, b in zip(*planes, strict=True)]
    return float(torch.stack(means).mean())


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
