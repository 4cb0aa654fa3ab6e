"""What a denoiser is, and how its divergence is found."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from dtmp_torch._support import checks, random
from dtmp_torch._support.errors import is_out_of_memory
from dtmp_torch._support.modules import borrowed, twin
from dtmp_torch._support.storage import check_storage
from dtmp_torch._support.tensors import frame_mean, is_tracing, readable_without_sync
from dtmp_torch.denoisers import lapped

Denoiser = Callable[[Tensor, Tensor], Tensor]

# The probe's size, in standard deviations of the noise: small enough to stay local, large enough to rise above
# rounding and to cross the jumps of a hard threshold.
_PROBE_STEP = 0.1
_STRIDES = 32  # what the strides of a network usually divide


def per_sample(x: Tensor, sigma: float | Tensor) -> Tensor:
    """Check a denoiser's arguments, and return `sigma` shaped (B, 1, 1, 1) and safe to divide by."""
    if checks.floating("x", x).ndim != 4:
        raise ValueError(f"a denoiser takes x of shape (B, C, H, W), got {tuple(x.shape)}")
    if isinstance(sigma, Tensor):
        if sigma.numel() not in (1, len(x)):
            raise ValueError(f"sigma must be a float or have shape ({len(x)},), got {tuple(sigma.shape)}")
        sigma = sigma.to(x).reshape(-1, 1, 1, 1).expand(len(x), 1, 1, 1)
    else:
        sigma = x.new_full((len(x), 1, 1, 1), checks.number("sigma", sigma))
    # Below rounding error there is nothing to remove, and (x / sigma)**2 could overflow.
    info = torch.finfo(x.dtype)
    return sigma.maximum(x.detach().abs().amax((1, 2, 3), keepdim=True) * info.eps + info.tiny**0.45)


class KnownDivergence(nn.Module):
    """A denoiser whose divergence has a closed form."""

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `x` (B, C, H, W), whose noise has standard deviation `sigma`: a float, or one per sample."""
        return self.with_divergence(x, sigma)[0]

    def with_divergence(self, x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        """Return the denoised `x`, and the mean derivative of an output by its own input: (B,), or (B, C)."""
        raise NotImplementedError


def name_of(denoiser: object) -> str:
    """What to call a denoiser in an error."""
    return getattr(denoiser, "__name__", type(denoiser).__name__)


def checked_output(denoiser: object, x: Tensor, output: object, kind: str = "denoiser") -> Tensor:
    """What a user's function returned for `x`, if that is a finite tensor of the same shape."""
    name = f"the {kind} {name_of(denoiser)}"
    if not isinstance(output, Tensor) or output.shape != x.shape:
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise ValueError(f"{name} returned {found} for an input of shape {tuple(x.shape)}")
    check_storage(f"what {name} returned", output)
    # On a GPU this test would stall the loop, so there the solver's last check finds it instead.
    if readable_without_sync(output) and not checks.is_finite(output) and checks.is_finite(x):
        raise FloatingPointError(f"{name} returned NaN or infinity for a finite input")
    return output.to(x)


def _without_own_graph(call: Denoiser, x: Tensor, sigma: Tensor) -> Tensor:
    """A denoiser may use autograd inside, on a copy of `x`. Its graph is kept only if that also leads to a weight."""
    if x.requires_grad or sigma.requires_grad or is_tracing():
        return call(x, sigma)
    output, seen = call(x.detach(), sigma), set()
    if not (isinstance(output, Tensor) and output.requires_grad):
        return output
    pending: list[Any] = [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            leaf = getattr(node, "variable", None)
            if leaf is not None and (isinstance(leaf, nn.Parameter) or leaf.shape != x.shape):
                return output
            seen.add(node)
            pending += [each for each, _ in node.next_functions]
    return output.detach()


def denoise(denoiser: Denoiser, x: Tensor, sigma: Tensor) -> Tensor:
    """Call a denoiser on `x` (B, C, H, W) with `sigma` (B,), or on (B, C, T, H, W) with (B, T), and check its answer.

    One that fails on a size that its strides may not divide gets a second chance, with the picture padded.
    """
    call, (height, width) = functools.partial(_without_own_graph, borrowed(denoiser, x)), x.shape[-2:]
    try:
        return checked_output(denoiser, x, call(x, sigma))
    except (RuntimeError, ValueError) as error:
        if is_out_of_memory(error):
            raise
        if height % _STRIDES or width % _STRIDES:
            padded = lapped.pad(x, 0, -width % _STRIDES, 0, -height % _STRIDES)
            with contextlib.suppress(RuntimeError, ValueError):
                return checked_output(denoiser, padded, call(padded, sigma))[..., :height, :width]
        if type(error) is not RuntimeError:
            raise
        given = f"{'grey pictures' if x.ndim == 4 else 'clips'} of shape {tuple(x.shape)} on {x.device}"
        raise ValueError(f"the denoiser {name_of(denoiser)} failed on {given}: {error}") from error


def divergence(
    function: Callable[[Tensor], Tensor], x: Tensor, sigma: Tensor, output: Tensor, axes: int, cautious: bool = False
) -> Tensor:
    """The mean derivative (..., 1, 1) of each picture of a function's `output`, from a call along one random probe.

    The probe is fixed, and the samples that lie before the last `axes` axes share it. A `cautious` estimate is raised
    by half its standard error, and by far more if the function draws random numbers: an alpha that is too low lets the
    loop fit its own noise.
    """
    probe, info = random.probe(x, axes), torch.finfo(x.dtype)
    rounding = x.detach().abs().amax(tuple(range(-axes, 0)), keepdim=True) * (100 * info.eps) + info.tiny**0.45
    step = (_PROBE_STEP * sigma).maximum(rounding)
    slopes = (function(x + step * probe) - output) * probe / step
    alpha = frame_mean(slopes)
    if not cautious:
        return alpha
    spread = frame_mean((slopes - alpha).square()) + 1e-12
    return alpha + (spread.sqrt() / 2 + spread) * x.shape[-2:].numel() ** -0.5


def probed(denoiser: Denoiser, x: Tensor, sigma: Tensor, cautious: bool = False) -> tuple[Tensor, Tensor]:
    """Denoise, and estimate the mean derivative of each channel (B, C), or of each of its frames (B, C, T)."""
    before, output = twin(denoiser), denoise(denoiser, x, sigma)  # one with a memory must start both calls alike
    levels = sigma[:, None, ..., None, None]
    return output, divergence(lambda x: denoise(before, x, sigma), x, levels, output, x.ndim - 1, cautious)[..., 0, 0]


def with_divergence(denoiser: Denoiser, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Denoise, and give each channel's mean derivative (B, C): the denoiser's own if it has one, else a probe's."""
    if not hasattr(denoiser, "with_divergence"):
        return probed(denoiser, x, sigma)
    output, alpha = borrowed(denoiser, x, "with_divergence")(x, sigma)
    return checked_output(denoiser, x, output), alpha.to(x).reshape(len(x), -1).expand(x.shape[:2])
