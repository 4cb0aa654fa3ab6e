"""Learned shrinkage: a network looks at band energies, and mixes each band from three pictures.

With `r` the noisy frame less its background, `p` a prediction of that, and `b` the background's own detail, a band
of a patch becomes `gain * r + (1 - gain) * (p - discount * (p + cover * b))`. A `discount` of 1 drops the prediction,
and leaves the background; a `cover` of 1 then drops the background's detail too. The network's inputs are energies
divided by the noise's variance, so it works at any scale.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dtmp_torch import kernels
from dtmp_torch._support import random, threads
from dtmp_torch._support.products import convolve
from dtmp_torch._support.tensors import (
    HOST,
    assemble_each,
    constant,
    frame_runs,
    neighbours,
    readable_without_sync,
    scalar,
)
from dtmp_torch.background.low_rank import compose
from dtmp_torch.denoisers import lapped
from dtmp_torch.kernels import constants as K
from dtmp_torch.priors import bands, quiet
from dtmp_torch.priors.bands import BANDS, STRIDE
from dtmp_torch.turbo.messages import Message

WIDTH = K.PRIOR_WIDTH
_FEATURES = 6 * BANDS


class Weights(NamedTuple):
    """A network's parameters, ready for some tensors."""

    parts: tuple[Tensor, ...]
    packed: Tensor  # end to end, for the kernel

    @staticmethod
    def of(parts: list[Tensor]) -> "Weights":
        return Weights(tuple(parts), torch.cat([part.reshape(-1) for part in parts]))

    def shifted(self, biases: Tensor) -> "Weights":
        """With these added to the biases of the first layer and then of the last."""
        parts = list(self.parts)
        parts[1], parts[9] = parts[1] + biases[:WIDTH], parts[9] + biases[WIDTH:]
        return Weights.of(parts)


class Gains(nn.Module):
    """The network, at the resolution of patches: a layer, two separable 3×3 blocks, and a layer."""

    def __init__(self) -> None:
        super().__init__()

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float32, device="cpu"))

        self.head, self.head_bias = zeros(WIDTH, _FEATURES), zeros(WIDTH)
        self.near1, self.near1_bias = zeros(WIDTH, 1, 3, 3), zeros(WIDTH)
        self.mix1 = zeros(WIDTH, WIDTH)
        self.near2, self.near2_bias = zeros(WIDTH, 1, 3, 3), zeros(WIDTH)
        self.mix2 = zeros(WIDTH, WIDTH)
        self.tail, self.tail_bias = zeros(3 * BANDS + 1, WIDTH), zeros(3 * BANDS + 1)
        self.skip = zeros(BANDS)

    @torch.no_grad()
    def randomise(self, rng: torch.Generator) -> None:
        """Draw the weights from which training starts: about a Wiener filter on what the prediction leaves."""
        sizes = {"head": 0.5, "near1": 1.0, "mix1": 0.4, "near2": 1.0, "mix2": 0.4, "tail": 0.1}
        for name, weight in self.named_parameters():
            weight.copy_(torch.randn(weight.shape, generator=rng) * sizes.get(name, 0) / weight[0].numel() ** 0.5)
        self.tail_bias[:BANDS], self.tail_bias[BANDS : 2 * BANDS], self.tail_bias[-1] = -2.0, -1.0, -3.0
        self.skip.fill_(0.7)

    def weights(self, like: Tensor) -> Weights:
        """The parameters in their order, on the device and in the dtype of `like`."""
        return Weights.of([weight.to(like) for weight in self.parameters()])


def _network(weights: tuple[Tensor, ...], features: Tensor, grid: torch.Size, busy: Tensor | None) -> Tensor:
    """From features to outputs, each with a row for every patch of pictures that have this `grid` of them.

    Busy patches see zeros in place of their quiet neighbours, as they do beyond the picture's edge.
    """
    hidden = F.linear(features, *weights[:2]).relu_()
    for near, bias, mix in (weights[2:5], weights[5:8]):
        hidden = hidden if busy is None else hidden * busy
        planes = hidden.view(-1, *grid, WIDTH).permute(0, 3, 1, 2)
        around = convolve(planes, near, bias, padding=(1, 1), groups=WIDTH).relu_()
        hidden = torch.addmm(hidden, around.permute(0, 2, 3, 1).reshape(-1, WIDTH), mix.T)
    return F.linear(hidden.relu_(), *weights[8:10])


class _Tables(NamedTuple):
    atoms: lapped.Atoms
    signals: Tensor  # (5, 3): r - p, p, b, r and r + b from r + b, p and b
    average: Tensor  # (5, 64, 16)
    repeat: Tensor  # (3, 16, 64)
    second: Tensor  # (3, 1, 1): 1 for p and for b
    shares: Tensor  # (2, 49): from the three factors of each band, and the extra, to alpha and to `removed`
    discounts: Tensor  # (49,): 1 for the second of those factors
    flat: Tensor  # (1,): the first coefficient of a patch of ones


@constant
def _tables(dtype: torch.dtype, device: torch.device) -> _Tables:
    atoms, average, repeat, share = bands.bands(dtype, device)
    noisy, p, b = torch.eye(3, dtype=dtype, device=device)
    r = noisy - b
    detail = (torch.arange(BANDS, device=device) > 0).to(dtype)  # the background's brightness is left out
    alpha = torch.cat([share, 0 * share, 0 * share, torch.full_like(share[:1], K.MAX_EXTRA_ALPHA)])
    removed = K.MAX_DISCOUNT * torch.cat([0 * share, share, -share * detail, 0 * share[:1]])
    return _Tables(
        atoms,
        torch.stack([r - p, p, b, r, r + b]),
        torch.stack([average, average, average * detail, average, average * detail]),
        torch.stack([repeat, -K.MAX_DISCOUNT * repeat, -K.MAX_DISCOUNT * repeat * detail[:, None]]),
        (p + b).view(3, 1, 1),
        torch.stack([alpha, removed]),
        (torch.arange(3 * BANDS + 1, device=device) // BANDS == 1).to(dtype),
        atoms.analysis[:, :1].sum(0),
    )


@constant
def kernel_lines() -> tuple[Tensor, ...]:
    """The transform, as the kernels take it."""
    cpu = torch.device("cpu")
    return *(line.float().contiguous() for line in bands.lines()), bands.bands(torch.float32, cpu).share


class Shrunk(NamedTuple):
    """Denoised frames, and how they depend on their inputs."""

    frames: Tensor  # (..., T, H, W)
    excess: Tensor  # (..., T, rows, columns, 16): the energy beyond the noise that the prediction left unexplained
    alpha: Tensor  # (..., T, 1, 1): the mean derivative by the noisy frames
    removed: Tensor  # (..., T, 1, 1): the mean derivative by the background, where the prediction has its opposite


@constant
def _gpu_tables(device: torch.device) -> tuple[Tensor, ...]:
    (atoms, average, repeat, share), back = bands.bands(torch.float32, device), bands.lines()[1]
    return atoms.analysis, average, repeat, torch.kron(back, back).to(share), share


def _shrink_on_gpu(weights: tuple[Tensor, ...], observed: Message, *others: Any) -> Shrunk:
    return Shrunk(*kernels.gpu.prior.shrink(_gpu_tables(observed.mean.device), weights, *observed, *others))


def _example() -> tuple[Any, ...]:
    """Two frames of an odd size, each with quiet tiles and busy ones, under a network of random weights."""
    net, (noise, background, change) = Gains(), random.example(3, 2, 1, 27, 70)
    with torch.device(HOST):
        net.randomise(torch.Generator().manual_seed(0))
    change[..., 12:, :] = change[..., 20:] = 0
    observed = Message(background + change + 0.05 * noise, noise.new_full((2, 1, 1, 1), 0.01))
    return net.weights(noise).parts, observed, background, 0.5 * change, no_excess(change) + 0.02, quiet.Limits(), 0.5


@kernels.reference_for(
    gpu=kernels.OnTriton("the prior", _shrink_on_gpu, _example, lambda _, x, *__: kernels.gpu.prior.takes(x.mean.shape))
)
def _shrink(
    weights: tuple[Tensor, ...],
    observed: Message,
    background: Tensor,
    prediction: Tensor,
    excess: Tensor,
    limits: quiet.Limits | None,
    memory: float,
) -> Shrunk:
    """The reference. The excess that it gives keeps the share `memory` of the one that it is given."""
    noisy, variance = observed
    tiles = None if limits is None else quiet.find(observed, background, prediction, limits)
    busy = None if tiles is None else tiles.busy.view(-1, 1)
    tables = _tables(noisy.dtype, noisy.device)
    coefficients = lapped.analyse(torch.stack([noisy, prediction, background]), STRIDE, tables.atoms)
    flat = coefficients.view(3, -1, lapped.PATCH**2)
    if readable_without_sync(noisy):  # a CPU is quicker with what fits its cache, and a GPU with few operations
        seen, p, b = flat
        r = seen - b
        signals = [r - p, p, b, r, seen]
        energies = [((x * x) @ average).view(excess.shape) for x, average in zip(signals, tables.average, strict=True)]
    else:
        stacked = (tables.signals @ flat.flatten(1)).view(5, *flat.shape[1:])
        energies = list(((stacked * stacked) @ tables.average).view(5, *excess.shape))
    variance = variance[..., None]
    ratios = torch.addcdiv(scalar(K.MIN_ENERGY, noisy), torch.cat([*energies, excess], -1), variance)
    features = ratios.clamp(K.MIN_ENERGY, K.MAX_ENERGY).log2().view(-1, _FEATURES)
    out = _network(weights, features, excess.shape[-3:-1], busy)

    out[:, :BANDS].addcmul_(features[:, :BANDS], weights[10])
    gain, discount, cover, extra = out.sigmoid().split(BANDS, 1)
    lost = torch.addcmul(discount, discount, gain, value=-1)
    gains = torch.cat([gain, lost, lost * cover, extra], 1)
    if limits is not None and busy is not None:
        gains = torch.lerp(tables.discounts * ((1 - limits.kept) / K.MAX_DISCOUNT), gains, busy)
    # The frame has b + p + gain * (r - p) - lost * p - lost * cover * b. The tables hold the signs and scales.
    factors = torch.baddbmm(tables.second, gains[:, :-1].unflatten(1, (3, BANDS)).transpose(0, 1), tables.repeat)
    if readable_without_sync(noisy):
        kept = (factors[0] * signals[0]).addcmul_(factors[1], p).addcmul_(factors[2], b)
    else:
        kept = (factors * stacked[:3]).sum(0)
    if tiles is not None:
        kept[:, 0].addcmul_(tiles.mean.view(-1), tables.flat)
    frames = lapped.synthesise(kept.view(coefficients.shape[1:]), STRIDE, noisy.shape, tables.atoms)
    means = gains.view(*excess.shape[:-3], 1, -1, gains.shape[1]).mean(-2)
    alpha, removed = F.linear(means, tables.shares).chunk(2, -1)
    found = energies[0] - variance
    if tiles is not None:
        found, alpha = found * tiles.busy[..., None], alpha + tiles.alpha
    return Shrunk(frames, found.lerp(excess, memory) if memory else found, alpha, removed)


def _shrink_on_cpu(weights: Weights, observed: Message, *others: Any) -> Shrunk:
    background, prediction, excess, *limits = others
    inputs = *observed, None, background, (prediction, None), (excess, None)
    frames, _, excess, slopes = kernels.patches.shrink(kernel_lines(), weights.packed, *inputs, *limits)
    return Shrunk(frames, excess, *slopes.chunk(2, -1))


@kernels.reference_for(_shrink_on_cpu)
def shrink(
    weights: Weights,
    observed: Message,
    background: Tensor,
    prediction: Tensor,
    excess: Tensor,
    limits: quiet.Limits | None = None,
) -> Shrunk:
    """Denoise the next frames (..., 1, H, W) of some streams.

    `prediction` is a guess at them less their `background`, and `excess` is the running mean that the last call gave.
    Given `limits`, quiet tiles get a plain blend.
    """
    with threads.torch_freed():  # these operations are large enough to share out
        return _shrink(weights.parts, observed, background, prediction, excess, limits, K.EXCESS_MEMORY)


class Nearby(NamedTuple):
    """What the last iteration found in a clip, and perhaps in one more frame at either end."""

    change: Tensor  # the frames less their background
    excess: Tensor
    offset: int = 0  # where the clip starts in them
    moved: Tensor | None = None  # a better guess at the clip's change than the mean of each frame's neighbours


def _shrink_clip_on_cpu(
    weights: Weights, observed: Message, gains: Tensor, basis: Tensor, nearby: Nearby | None
) -> tuple[Shrunk, Tensor | None]:
    guess = nearby and ((nearby.change, nearby.offset) if nearby.moved is None else (nearby.moved, None))
    inputs = *observed, gains, basis, guess, nearby and (nearby.excess, nearby.offset)
    frames, change, excess, slopes = kernels.patches.shrink(kernel_lines(), weights.packed, *inputs)
    return Shrunk(frames, excess, *slopes.chunk(2, -1)), change


@kernels.reference_for(_shrink_clip_on_cpu)
def shrink_clip(
    weights: Weights, observed: Message, gains: Tensor, basis: Tensor, nearby: Nearby | None
) -> tuple[Shrunk, Tensor]:
    """Denoise a clip whose background is `compose(gains, basis)`. Also gives the frames less that background."""
    clip = observed.mean
    variance = observed.variance.expand(*clip.shape[:-2], 1, 1)

    def part(run: slice) -> tuple[Tensor, ...]:
        noisy, background = clip[..., run, :, :], compose(gains[..., run, :], basis)
        if nearby is None:
            prediction, excess = torch.zeros_like(noisy), no_excess(noisy)
        else:
            shifted = slice(run.start + nearby.offset, run.stop + nearby.offset)
            prediction = neighbours(nearby.change, shifted) if nearby.moved is None else nearby.moved[..., run, :, :]
            excess = neighbours(nearby.excess.flatten(-2), shifted).unflatten(-1, (-1, BANDS))
        shrunk = _shrink(
            weights.parts, Message(noisy, variance[..., run, :, :]), background, prediction, excess, None, 0
        )
        return shrunk.frames, shrunk.excess.flatten(-2), shrunk.alpha, shrunk.removed, shrunk.frames - background

    frames, excess, alpha, removed, change = assemble_each(
        part, frame_runs(clip, 1 if readable_without_sync(clip) else 3), -3
    )
    return Shrunk(frames, excess.unflatten(-1, (-1, BANDS)), alpha, removed), change


def no_excess(frames: Tensor) -> Tensor:
    """The `excess` of frames that nothing is known of."""
    return frames.new_zeros(*frames.shape[:-2], *bands.grid(frames.shape), BANDS)
