"""The public ways into the loop, which check their arguments."""

from typing import Any, NamedTuple

from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch.operators.binding import bindable
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.turbo import pairing
from dtmp_torch.turbo.context import AnyPrior, Context
from dtmp_torch.turbo.evolution import SimulatedStep
from dtmp_torch.turbo.guests import Guest
from dtmp_torch.turbo.history import Callback, Iteration
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Task, turbo


class Solved(NamedTuple):
    """Where `solve` ended."""

    frames: Tensor
    history: list[Iteration]
    memory: Any  # the prior's last


def _context(linear: LinearStep, noise_std: float) -> Context[Any]:
    return Context(linear, linear.noise_of(checks.number("noise_std", noise_std)))


@public
def bind(y: Tensor, op: object, *, noise_std: float = 0.0, start: int = 0, lost: Tensor | None = None) -> Context[Any]:
    """Pair a clip's measurements with the operator that took them. The arguments are those of `separate`."""
    own = bindable(op)
    own = own.match_channels(checks.floating("y", y).shape[:-1]) if isinstance(own, Framewise) else own
    return _context(pairing.linear_step(y, own, checks.integer("start", start, 0), lost), noise_std)


@public
def simulate(video: Tensor, rate: float, *, noise_std: float = 0.0) -> Context[Any]:
    """State evolution: a context whose linear step gives a known clip (T, H, W) in the noise that theory predicts.

    It draws new noise at each step, so make a new one for each solve.
    """
    if (video := checks.pixels("video", video)).ndim != 3:
        raise ValueError(f"video must have shape (T, H, W), got {tuple(video.shape)}")
    return _context(SimulatedStep(video, len(video), checks.number("rate", rate, 0, 1, above=True)), noise_std)


@public
def solve(
    prior: AnyPrior,
    context: Context[Any],
    *,
    iterations: int = 20,
    tolerance: float = 0.02,
    callback: Callback | None = None,
) -> Solved:
    """The turbo loop: alternate between the linear step and a prior, with a line search on each message.

    Args:
        prior: any `prior(noisy, context)`.
        context: from `bind` or `simulate`.
        iterations: the most iterations to run.
        tolerance: stop once an iteration lowers the residual's power by less than this share; 0 never stops early.
        callback: called with a `Progress` after each iteration.
    """
    if not isinstance(context, Context):
        raise TypeError(f"context must come from turbo.bind or turbo.simulate, got a {type(context).__name__}")
    effort = checks.integer("iterations", iterations, 1), checks.number("tolerance", tolerance, 0, 1)
    task = Task(context.linear, context.noise, False, *effort, checks.function("callback", callback))
    found = turbo(task, Guest(checks.function("prior", prior), context.previous, context.background), context.previous)
    if not checks.is_finite(found.frames):
        raise FloatingPointError("the loop reached NaN or infinity: the prior returned it, or y is too large to square")
    return Solved(found.frames, found.history, found.memory.memory)
