"""A user's prior, made into one that the loop can run."""

import dataclasses
from typing import Any

from torch import Tensor

from dtmp_torch._support.modules import borrowed, twin
from dtmp_torch.denoisers.base import checked_output, divergence, name_of
from dtmp_torch.turbo.context import AnyPrior, Context
from dtmp_torch.turbo.messages import Belief, Message


@dataclasses.dataclass(frozen=True)
class Kept:
    """A user's memory. It is no tuple, so the loop does not look inside."""

    memory: Any = None
    has_background: bool = False


def _fitted(prior: AnyPrior, name: str, x: object, noisy: Message) -> Tensor:
    """A statistic with one value for each frame, from any shape that broadcasts to that."""
    shape = (*noisy.mean.shape[:-2], 1, 1)
    try:
        return (x if isinstance(x, Tensor) else noisy.mean.new_full((), x)).to(noisy.mean).expand(shape)  # type: ignore[arg-type]
    except (RuntimeError, TypeError):
        found = tuple(x.shape) if isinstance(x, Tensor) else x
        raise ValueError(f"the {name} of the prior {name_of(prior)} must fit the shape {shape}, got {found}") from None


def _asked(prior: AnyPrior, noisy: Message, context: Context[Any]) -> Belief[Any]:
    answer = borrowed(prior, noisy.mean)(Message(*(x.clone() for x in noisy)), context)  # it may edit them
    belief = answer if isinstance(answer, Belief) else Belief(answer)
    estimate: Tensor | Message = checked_output(prior, noisy.mean, belief.frames, "prior")
    background, alpha = belief.background, belief.alpha
    if isinstance(belief.estimate, Message):
        variance = context.linear.sensing.pooled(_fitted(prior, "variance", belief.estimate.variance, noisy))
        estimate, alpha = Message(estimate, variance), None  # type: ignore[arg-type]
    elif alpha is not None:
        alpha = _fitted(prior, "alpha", alpha, noisy)
    if isinstance(background, Tensor) and background.shape[-3:-2] == (1,):
        background = background.expand(*background.shape[:-3], *noisy.mean.shape[-3:])
    if background is not None:
        background = checked_output(prior, noisy.mean, background, "background of the prior")
    return Belief(estimate, background, alpha, belief.memory)


@dataclasses.dataclass(frozen=True, eq=False)
class Guest:
    """Checks what a prior answers, and probes it if that has no alpha."""

    prior: AnyPrior
    previous: Tensor | None = None
    background: Tensor | None = None

    def __call__(self, noisy: Message, context: Context[Kept]) -> Belief[Kept]:
        known = (x if x is None else x.clone() for x in (self.previous, self.background))
        own = Context(context.linear, context.noise, (context.memory or Kept()).memory, *known)
        before, belief = twin(self.prior), _asked(self.prior, noisy, own)
        if isinstance(belief.estimate, Tensor) and belief.alpha is None:

            def again(x: Tensor) -> Tensor:
                return _asked(before, noisy._replace(mean=x), own).frames

            axes = 3 + context.linear.sensing.colour
            belief = belief._replace(alpha=divergence(again, noisy.mean, noisy.variance.sqrt(), belief.estimate, axes))
        return belief.remembering(Kept(belief.memory, belief.background is not None))
