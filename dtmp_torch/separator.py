"""The offline solver as a module, to be trained through."""

import copy
import dataclasses
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from dtmp_torch import methods
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.offline import separate
from dtmp_torch.operators import CodedExposure, DenseOperator
from dtmp_torch.operators.binding import bindable
from dtmp_torch.results import Callback, Result

__all__ = ["Separator"]


class Separator(nn.Module):
    """`separate` as a module, which owns its networks and its patterns.

    Each setting that is a module becomes a child of the same name, such as `image_denoiser`, and an operator that is
    one becomes `physics`. The `masks` of a `CodedExposure` and the `matrix` of a `DenseOperator` become a parameter if
    they are one, and otherwise a buffer. Each call uses these as they then are, so they can be moved, loaded, replaced
    and parametrised.

    Within a solve, networks run in eval mode even after `train()`: the divergence and the backward pass each call
    them again, and need the same answer. Their weights get gradients in either mode.

    Args:
        op: the operator, as for `separate`.
        method: a name, its settings, or a prior of your own.
        settings: any of the method's settings, such as `image_denoiser`, `video_denoiser` or `iterations`.
    """

    def __init__(self, op: object, method: methods.Choice = "fast", **settings: Any) -> None:
        super().__init__()
        chosen = methods.resolve(method, settings, "offline")
        networks = {name: value for name, value in vars(chosen).items() if isinstance(value, nn.Module)}
        for name, network in networks.items():
            self.add_module(name, network)
        self._method, self._networks = chosen, tuple(networks)
        bindable(op)  # refuses what is no operator
        self._patterns = "masks" if isinstance(op, CodedExposure) else "matrix" if isinstance(op, DenseOperator) else ""
        self.physics = op if isinstance(op, nn.Module) else None
        self._op: Any = op if self.physics is None else None
        if self._patterns:
            patterns = getattr(op, self._patterns)
            if isinstance(patterns, nn.Parameter):
                self.register_parameter(self._patterns, patterns)
            elif patterns.requires_grad:
                raise ValueError(f"to learn the {self._patterns}, give the operator an nn.Parameter")
            else:
                self.register_buffer(self._patterns, patterns.clone())

    @property
    def op(self) -> Any:
        """The operator, with the patterns as they now are. Measure with its `A` to learn them."""
        if not self._patterns:
            return self._op if self.physics is None else self.physics
        op, patterns = self._op, getattr(self, self._patterns)
        if getattr(op, self._patterns) is not patterns:
            setattr(op := copy.copy(op), self._patterns, patterns)
            self._op = self._op if patterns.requires_grad else op  # which then keeps what it works out
        return op

    @property
    def method(self) -> AnyMethod:
        """The settings, with the networks as they now are. `OnlineSeparator(op, method)` streams with them."""
        return dataclasses.replace(self._method, **{name: getattr(self, name) for name in self._networks})

    def forward(
        self, y: Tensor, *, start: int = 0, lost: Tensor | None = None, callback: Callback | None = None
    ) -> Result:
        """Separate a clip, or a batch of clips. The arguments are those of `separate`."""
        result = separate(y, self.op, self.method, start=start, lost=lost, callback=callback)
        if not (torch.is_grad_enabled() and dist.is_available() and dist.is_initialized()):
            return result
        # DistributedDataParallel waits for a gradient of every weight, and a solve may leave some unused.
        nothing = sum(weight.flatten()[:0].sum() for weight in self.parameters() if weight.requires_grad)
        fields = ("frames", "background", "foreground", "probability")
        return dataclasses.replace(result, **{name: getattr(result, name) + nothing for name in fields})

    def extra_repr(self) -> str:
        return f"{self._method.name!r}" + (f", {self.op!r}" if self.physics is None else "")
