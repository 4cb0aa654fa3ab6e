"""Pairing measurements with the operator that took them."""

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.tensors import is_tracing
from dtmp_torch.operators.binding import Bindable
from dtmp_torch.operators.coded_exposure import CodedExposure
from dtmp_torch.operators.foreign import Foreign
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.operators.partial import PartialSensing
from dtmp_torch.operators.sensing import Sensing
from dtmp_torch.turbo.linear import GeneralLinearStep, LinearStep
from dtmp_torch.turbo.mixing import mixes_well


def _without(y: Tensor, op: Bindable, start: int, lost: Tensor) -> tuple[Tensor, Sensing]:
    if not isinstance(lost, Tensor) or (lost.dtype, lost.shape) != (torch.bool, y.shape):
        raise ValueError(f"lost must be a boolean tensor of y's shape {tuple(y.shape)}")
    y = y - op.black if isinstance(op, CodedExposure) and op.black else y
    y, present = checks.finite("y", y.masked_fill(lost.to(y.device), 0)), (~lost).to(y)
    if isinstance(op, Framewise):
        y, whole = op.bind(y, start)
        partial = PartialSensing(whole, present.reshape(y.shape))
        if checks.is_finite(partial.weight):
            return y * partial.weight, partial
    elif present.any():
        return (op if isinstance(op, Foreign) else Foreign(op)).bind(y, start, present)
    raise ValueError("every reading of a frame is lost; pass over it with OnlineSeparator.skip")


def linear_step(y: Tensor, op: Bindable, start: int, lost: Tensor | None = None) -> LinearStep:
    """Check that `y` holds a clip's measurements by `op`, and pair the two."""
    y, sensing = op.bind(checks.finite("y", y), start) if lost is None else _without(y, op, start, lost)
    linear = (LinearStep if sensing.orthonormal else GeneralLinearStep)(y, sensing)
    linear.well_mixing = (is_tracing() or mixes_well(linear)) if sensing.well_mixing is None else sensing.well_mixing
    linear.least_noise_std = getattr(op, "least_noise_std", 0.0)
    return linear
