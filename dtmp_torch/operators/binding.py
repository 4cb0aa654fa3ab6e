"""From any operator and its measurements to what a solver needs."""

import copy
from typing import Protocol

from torch import Tensor

from dtmp_torch.operators.foreign import Foreign
from dtmp_torch.operators.sensing import Sensing


class Bindable(Protocol):
    """An operator that the solvers can use directly."""

    def bind(self, y: Tensor, start: int) -> tuple[Tensor, Sensing]:
        """Check a clip's measurements, and give them as (..., G, m) in the units of the sensing that took them."""


def bindable(op: object) -> Bindable:
    """One of our own operators as it is, and any other behind an adapter. A subclass that redefines `A` is another."""
    owners = [next((cls for cls in type(op).__mro__ if name in vars(cls)), None) for name in ("A", "A_adjoint", "bind")]
    if owners[0] is not None and len(set(owners)) == 1 and owners[0].__module__.startswith(__package__):
        return op  # type: ignore[return-value]
    return Foreign(op)


def own_copy(op: Bindable) -> Bindable:
    """An operator of ours that later edits of the original do not reach. Tensors that are being trained stay shared."""
    if isinstance(op, Foreign):
        return op
    op = copy.copy(op)
    for name, value in vars(op).items():
        if isinstance(value, Tensor) and not value.requires_grad:
            setattr(op, name, value.clone())
    return op
