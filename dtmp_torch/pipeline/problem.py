"""Preparing a problem: checking that the readings, the operator and the method fit, and setting up the solve."""

import contextlib
import functools
import warnings

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import checks, private, threads
from dtmp_torch._support.peers import ALONE
from dtmp_torch._support.tensors import has_values, is_tracing
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.operators import VideoDCT
from dtmp_torch.operators.binding import Bindable
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.pipeline import footprint, output
from dtmp_torch.results import Callback
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Task
from dtmp_torch.turbo.pairing import linear_step

# Pixels in a frame, up to which torch's threads gain a stream little, and cost it much on a busy machine.
_SMALL = 2**17
_LOW_RATE = 0.04


def match_channels(op: Bindable, y: Tensor) -> Bindable:
    """The operator in its colour form, if `y` is (T, 3, m)."""
    return op.match_channels(checks.floating("y", y).shape[:-1]) if isinstance(op, Framewise) else op


def prepare_clip(
    method: AnyMethod, y: Tensor, op: Bindable, start: int, lost: Tensor | None, warm_up: bool = False
) -> LinearStep:
    """`linear_step` for a clip that is to be solved offline, once it is known to fit."""
    if isinstance(op, (Framewise, VideoDCT)):
        op.check_clip(checks.floating("y", y))
        axes, picture = tuple(y.shape[:-1]), op.shape if isinstance(op, VideoDCT) else op.shape[-2:]
        axes = (*axes[:-2], 3, axes[-2]) if isinstance(op, Framewise) and len(op.shape) == 3 else axes
        footprint.check_memory((*axes, *picture), y, method, op, warm_up)
    linear = linear_step(y, op, start, lost)
    if isinstance(op, Framewise) and len(op.shape) == 2 and y.ndim > 2 and y.shape[-2] == 1 < y.shape[-3]:
        warnings.warn(
            f"y has shape {tuple(y.shape)}, which is read as {y.shape[-3]} cameras with one frame each. If it is one "
            "grey video (T, 1, H, W), measure video[:, 0], so that each frame has a pattern of its own",
            stacklevel=4,
        )
    if not isinstance(op, (Framewise, VideoDCT)):
        footprint.check_memory(linear.blank().shape, y, method, op, warm_up)
    check_rank(method, linear)
    return linear


def check_batch(method: AnyMethod, linear: LinearStep) -> None:
    """Refuse a batch that a method cannot take."""
    if linear.y.ndim > 2 and not method.traits.batches:
        raise ValueError(f"method {method.name!r} takes one grey stream at a time, not colour or a batch")


def check_scale(linear: LinearStep) -> None:
    """Refuse readings whose errors, when squared, would be too small for their type."""
    if has_values(linear.y):
        least, sizes = torch.finfo(linear.y.dtype).tiny ** 0.28, private.unwrap(linear.y.detach().abs().amax((-2, -1)))
        if ((sizes > 0) & (sizes < least)).any():
            raise ValueError(
                f"y only reaches {sizes[sizes > 0].min():.0e}, and {linear.y.dtype} is solved from {least:.0e} on; "
                "scale it so that white is about 1"
            )


def check_rank(method: AnyMethod, linear: LinearStep) -> None:
    """Refuse a rank that a clip is too short for."""
    frames = linear.sensing.shape[-3]
    if method.rank > frames and not method.lowers_rank():
        raise ValueError(f"rank {method.rank} is above the frame count, {frames}")


def fits_noise(method: AnyMethod, linear: LinearStep) -> bool:
    """Whether to estimate the noise. At rate 1 nothing is missing, and `y` is taken at its word."""
    missing = linear.sensing.rate < 1 or not linear.well_mixing
    return method.traits.passes_messages and method.noise_std is None and missing


def scale_tolerance(tolerance: float, linear: LinearStep) -> float:
    """Lower the tolerance at low rates, where every iteration gains little even far from the solution."""
    return tolerance * min(1, linear.sensing.rate / _LOW_RATE)


def wrap_callback(callback: Callback | None, linear: LinearStep) -> Callback | None:
    """The callback, given frames as users get them."""
    if callback is None:
        return callback
    shown = functools.partial(output.as_given, linear=linear)
    return lambda now: callback(now._replace(frames=shown(now.frames), observed=shown(now.observed)))


def needs_annealing(method: AnyMethod, linear: LinearStep) -> bool:
    """Whether the annealed loop takes the place of the turbo loop."""
    return method.traits.anneals and not linear.well_mixing


def frame_task(
    method: AnyMethod, linear: LinearStep, noise: Tensor, callback: Callback | None, past: Tensor | None
) -> Task:
    """The task of a stream's next step, given its running estimate of the noise's variance."""
    noise, fit_noise = noise.clamp_min(linear.least_noise_std**2 if method.noise_std is None else 0), False
    if needs_annealing(method, linear):
        noise, fit_noise = linear.noise_of(method.noise_std or 0.0), fits_noise(method, linear)
    elif linear.sensing.shape[-3] > 1:
        raise ValueError(
            f"these are the readings of {linear.sensing.shape[-3]} frames, and a step takes one; "
            "only 'fast' and 'best' take a snapshot of several"
        )
    tolerance, callback = scale_tolerance(method.frame_tolerance, linear), wrap_callback(callback, linear)
    return Task(linear, noise, fit_noise, int(method.frame_iterations), tolerance, callback, ALONE, past)


def threads_for(method: AnyMethod, y: Tensor, pixels: int | None = None) -> contextlib.AbstractContextManager[None]:
    """Keep torch to one thread where the kernels do the heavy work, or a stream's frames have few `pixels`."""
    if not (method.traits.on_kernels and y.device.type == "cpu") or is_tracing():
        return contextlib.nullcontext()
    compiled = kernels.serve(y, method.parameters())
    return threads.torch_alone(compiled or (pixels is not None and pixels <= _SMALL))
