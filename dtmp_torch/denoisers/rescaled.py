"""Making a network that was trained at some noise levels work at all of them."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import on_host, public
from dtmp_torch._support.pictures import landscape
from dtmp_torch._support.tensors import pieces, readable_without_sync
from dtmp_torch.denoisers import lapped
from dtmp_torch.denoisers.base import Denoiser, denoise, per_sample
from dtmp_torch.denoisers.sliding_dct import SlidingDCT

# A sound denoiser removes about the noise. Outside these shares of its variance, a network is out of its depth.
_LEAST_REMOVED, _MOST_REMOVED = 0.02, 1.3
_TRIED_LEVELS = (1, 2, 3.5, 5, 7, 10, 12.5, 15, 20, 25, 30, 35, 42, 50, 60, 75)  # of 255


def noise_range(sigma: float | Sequence[float]) -> tuple[float, float]:
    """Check one noise level, or the lowest and highest, on the [0, 1] scale."""
    levels = checks.listed(sigma) if isinstance(checks.listed(sigma), Sequence) else [sigma]
    if len(levels) not in (1, 2):
        raise ValueError(f"sigma must be one noise level, or the lowest and the highest; got {sigma!r}")
    low, high = levels[0], levels[-1]
    name = "sigma, the noise level that the network was trained at (25 of 255 is 0.098),"
    high = checks.number(name, high, 0, 1, above=True)
    return max(checks.number(name, low, 0, high), high / 30), high


def fitted(network: Denoiser, x: Tensor, sigma: Tensor, channels: int | None, multiple: int) -> Tensor:
    """Run a network on pictures whose size and channel count it may not take, a few at a time."""
    if channels == 1 and x.shape[1] > 1:
        planes = x.flatten(0, 1)[:, None]
        return fitted(network, planes, sigma.repeat_interleave(x.shape[1]), 1, multiple).reshape(x.shape)
    if channels not in (None, x.shape[1]):
        raise ValueError(
            f"the network takes {channels} channels and the frames have {x.shape[1]}. Copies of one channel would "
            f"share their noise, which it would keep as detail; use a network for grey pictures"
        )
    height, width = x.shape[-2:]
    padded = lapped.pad(x, 0, -width % multiple, 0, -height % multiple)
    parts = [denoise(network, padded[run], sigma[run]) for run in pieces(len(x), 2 * x[0].numel(), x.device)]
    return torch.cat(parts)[..., :height, :width]


def rescaled(
    network: Denoiser, x: Tensor, sigma: float | Tensor, trained: tuple[float, float], largest_contrast: float = 0.3
) -> Tensor:
    """Scale `x` about its mean until its noise is in the trained range, denoise, and scale back.

    Where that takes the picture too far from any that the network knows, or the network's answer is implausible,
    the sliding DCT's takes over. The change is gradual, so the result stays differentiable.
    `largest_contrast` is the standard deviation up to which a picture may be scaled.
    """
    sigma = per_sample(x, sigma)
    level, mean = sigma.clamp(*trained), x.mean((1, 2, 3), keepdim=True)
    scaled = (x - mean) * (level / sigma)
    contrast = (scaled.square().mean((1, 2, 3), keepdim=True) - level.square()) / largest_contrast**2
    shown = scaled * (contrast / 4).clamp_min(1).rsqrt() + mean.clamp(0.25, 0.75)  # bounded, so that nothing overflows
    removed = (shown - network(shown, level.flatten())) / level
    share = removed.square().mean((1, 2, 3), keepdim=True)
    symptoms = torch.stack([contrast, share / _MOST_REMOVED, 2 - share / _LEAST_REMOVED])
    fallback = (symptoms.amax(0) - 1).clamp(0, 1)
    learned = x - sigma * removed
    if readable_without_sync(x) and not bool((fallback > 0).any()):
        return learned
    return learned.lerp(SlidingDCT()(x, sigma), fallback)


@on_host
def _trial(channels: int) -> tuple[Tensor, Tensor, Tensor]:
    """A generated picture, noise levels, and the picture with noise of each."""
    picture = landscape((48, 48), torch.Generator().manual_seed(4))
    clean = (0.5 + 0.25 * (picture - picture.mean()) / picture.std()).clamp(0.03, 0.97)
    levels = clean.new_tensor(_TRIED_LEVELS).view(-1, 1, 1, 1) / 255
    seeded = torch.Generator().manual_seed(0)
    noisy = clean + levels * torch.randn(channels, *clean.shape, generator=seeded, dtype=clean.dtype)
    return clean, levels, noisy


@torch.no_grad()
@public
def noise_left(network: Callable[[Tensor], Tensor], channels: int) -> float:
    """The share of the noise's power that a network leaves, at the level that suits it best."""
    clean, levels, noisy = _trial(channels)
    error = ((network(noisy) - clean) / levels)[..., 8:-8, 8:-8]  # the picture is small, and padding would weigh much
    return float(error.square().mean((1, 2, 3)).nan_to_num(math.inf).min())


@public
def find_range(network: Callable[[Tensor], Tensor], channels: int) -> tuple[float, float]:
    """The noise levels that a network is best left to itself at, found on a generated picture.

    Its own level is where it most outdoes the sliding DCT. The range goes on from there for as long as scaling the
    picture to that level would not help.
    """
    clean, levels, noisy = _trial(channels)

    def error(x: Tensor) -> Tensor:
        return (x - clean).square().mean((1, 2, 3)).nan_to_num(math.inf)

    with torch.no_grad():
        native = error(network(noisy))
        low = high = int((native / error(SlidingDCT()(noisy, levels))).argmin())
        factor = levels[low] / levels
        good = native < 1.03 * error((network((noisy - 0.5) * factor + 0.5) - 0.5) / factor + 0.5)
    while low > 0 and good[low - 1]:
        low -= 1
    while high + 1 < len(good) and good[high + 1]:
        high += 1
    return _TRIED_LEVELS[low] / 255, _TRIED_LEVELS[high] / 255


class Rescaled(nn.Module):
    """Adapt any network to the solver, whose noise runs from several times the pixel range down to almost zero.

    Args:
        denoiser: any `denoiser(x, sigma)`. It is only ever called with `sigma` in its trained range.
        sigma: the noise level that it was trained at, or the lowest and highest, on the [0, 1] scale.
        multiple: pad pictures to a multiple of this, for a network with strides.
    """

    def __init__(self, denoiser: Denoiser, sigma: float | Sequence[float], multiple: int = 1) -> None:
        super().__init__()
        self.denoiser, self.trained = checks.function("denoiser", denoiser), noise_range(sigma)
        self.multiple = checks.integer("multiple", multiple, 1, 4096)

    @public
    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `x` (B, C, H, W), whose noise has standard deviation `sigma`: a float, or one per sample."""
        return rescaled(lambda x, level: fitted(self.denoiser, x, level, None, self.multiple), x, sigma, self.trained)
