"""A low-rank background, fitted with low weight wherever something passes in front of it."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.peers import ALONE, Peers
from dtmp_torch._support.tensors import frame_mean, readable_without_sync, wide
from dtmp_torch.denoisers.base import Denoiser, with_divergence
from dtmp_torch.denoisers.spectral import spectrum
from dtmp_torch.kernels import constants as K, filters
from dtmp_torch.turbo.messages import Message

# Noise that the denoiser lets through costs measurements. Where the basis has more pixels than the clip has
# measurements, the denoiser is told of up to this share more noise than there is.
_SIGMA_INFLATION = 0.55
# Where the rank is chosen, a basis image must cover this share of the picture, with this share of the first's size.
_BREADTH, _FAINT = 0.12, 0.025
_BASIS_RIDGE = 0.05  # once the objects are known, it is drawn toward zero with the weight of this share of the frames
_SWEEPS = 2  # of alternating least squares in each turbo iteration
_RIDGE = 1e-6  # relative; it keeps a rank above the scene's own solvable


class Weighting(NamedTuple):
    """How far a cell counts as background, by its misfit in variances of its noise."""

    quiet: float = 1.5  # up to here it counts fully
    # How fast its weight falls beyond that. The fall is steep so that the fit goes to what a cell shows most often,
    # not to the mean, which would hold a ghost of whoever stood there for a while.
    fall: float = 0.07
    largest: float = 1e4  # and where it stops falling


_WEIGHTING = Weighting()


class LowRank(NamedTuple):
    """`background[t] = sum over k of gains[t, k] * basis[k]`."""

    basis: Tensor  # (..., rank, H, W)
    gains: Tensor  # (..., T, rank), with orthogonal columns of unit mean square
    weight: Tensor  # (..., T, rows, columns): how far each cell of each frame counts as background
    variance: Tensor  # (..., 1, rows, columns): of the noise in the first basis image before it was denoised

    def frames(self, run: slice = slice(None)) -> Tensor:
        """The background of some frames, or of all."""
        return compose(self.gains[..., run, :], self.basis)


@kernels.reference_for(kernels.low_rank.compose, lambda gains, basis: gains.shape[:-2] == basis.shape[:-3])
def compose(gains: Tensor, basis: Tensor) -> Tensor:
    """Combine basis pictures (..., rank, H, W) by gains (..., T, rank)."""
    if basis.shape[-3] == 1:
        return gains[..., None] * basis
    return (gains @ basis.flatten(-2)).view(*gains.shape[:-1], *basis.shape[-2:])


def _nonzero(scale: Tensor) -> Tensor:
    """A sum of squares, or 1 where there is none to speak of, as for a black picture."""
    return F.threshold(scale, torch.finfo(scale.dtype).tiny ** 0.7, 1.0)


def _over(x: Tensor, scale: Tensor) -> Tensor:
    """`x / scale`. Its plain derivative has the square of the scale in it, which overflows near black."""
    return x / scale.detach() / (scale / scale.detach()) if scale.requires_grad else x / scale


def _ridged(unit: Tensor) -> Tensor:
    return unit + _RIDGE * torch.eye(unit.shape[-1], dtype=unit.dtype, device=unit.device)


def _inverse(normal: Tensor) -> Tensor:
    """Invert small normal matrices (..., k, k) without a check that would wait for the device."""
    scale = _nonzero(normal.diagonal(0, -2, -1).mean(-1)[..., None, None])
    if normal.shape[-1] == 1:
        return _over(torch.ones_like(scale), scale)
    return _over(torch.linalg.inv_ex(_ridged(wide(_over(normal, scale)))).inverse.to(normal), scale)


def _solve(normal: Tensor, known: Tensor) -> Tensor:
    """`_inverse(normal) @ known`. Where basis images are alike, that product would cancel all of float32's digits."""
    scale = _nonzero(normal.diagonal(0, -2, -1).mean(-1)[..., None, None])
    return (torch.linalg.inv_ex(_ridged(wide(_over(normal, scale)))).inverse @ wide(_over(known, scale))).to(known)


def _outer(x: Tensor) -> Tensor:
    return (x[..., :, None] * x[..., None, :]).flatten(-2)


def fit_gains(cells: Tensor, weight: Tensor, basis: Tensor) -> Tensor:
    """The gains (..., T, rank) with which `basis` (..., rank, rows, columns) best explains each frame's `cells`."""
    if basis.shape[-3] == 1:
        weighted = weight * basis
        normal, explained = ((weighted * x).sum((-2, -1))[..., None] for x in (basis, cells))
        return _over(explained, _nonzero(normal))
    rank, columns = basis.shape[-3], basis.flatten(-2).mT
    normal = (weight.flatten(-2) @ _outer(columns)).unflatten(-1, (rank, rank))
    return _solve(normal, ((weight * cells).flatten(-2) @ columns)[..., None])[..., 0]


def _shares(gains: Tensor, weight: Tensor, peers: Peers) -> Tensor:
    """Each cell's least-squares fit: the share (..., rank, T, rows, columns) that each frame has in it."""
    rank, flat = gains.shape[-1], weight.flatten(-2)
    inverse = _inverse(peers.total(flat.mT @ _outer(gains)).unflatten(-1, (rank, rank)))
    shares = (
        gains[..., None, :, :] @ inverse.movedim(-3, -1) if rank > 1 else (gains * inverse[..., 0].mT)[..., None, :, :]
    )
    return (shares * flat[..., None, :, :]).unflatten(-1, weight.shape[-2:])


def _orthogonal(gains: Tensor, basis: Tensor, peers: Peers) -> Tensor:
    """The gains that span the same background with orthogonal basis images, the strongest first."""
    count, rank = gains.shape[-2:]
    if rank == 1:  # there is nothing to decompose
        gains = gains + 1e-4
        return gains * (peers.mean(gains.square().mean(-2, keepdim=True)) + 1e-12).rsqrt()
    gains, pictures = wide(gains), wide(basis.flatten(-2))
    identity = torch.eye(rank, dtype=torch.float64, device=gains.device)
    # A trace of the cosines keeps the columns independent where the scene has a lower rank, or is black.
    gains = gains + 1e-4 * _cosines(count, rank, gains, peers)
    gram = peers.mean(gains.mT @ gains / count)  # against a black basis, it is so large that rounding hides that trace
    lower = torch.linalg.cholesky_ex(gram + (1e-12 + 1e-14 * gram.detach()) * identity).L
    whitened = torch.linalg.solve_triangular(lower, gains.mT, upper=False).mT
    pictures = lower.mT @ pictures
    rotated: Tensor = whitened @ spectrum(pictures @ pictures.mT)[1]
    return rotated.to(basis)


def _cosines(count: int, rank: int, like: Tensor, peers: Peers) -> Tensor:
    t, k = (torch.arange(size, dtype=like.dtype, device=like.device) for size in (count, rank))
    return torch.cos(math.pi * (t[:, None] + peers.first + 0.5) * k / peers.frames(count)) * (1 + k.clamp_max(1)).sqrt()


def _scenery(coarse: Tensor) -> Tensor:
    """Which basis images (..., rank, 1, 1) are both strong and broad, like a change of light and unlike an object."""
    energy = coarse.detach().square()
    strength = frame_mean(energy)
    broad = frame_mean((energy / strength.where(strength > 0, 1)).square()) < 1 / _BREADTH
    first = torch.arange(coarse.shape[-3], device=coarse.device)[:, None, None] == 0
    return first | (broad & (strength > _FAINT**2 * strength[..., :1, :, :]))


def trust(misfit: Tensor, variance: Tensor) -> Tensor:
    """The weight, from 0 to 1, of cells that miss the background by `misfit` under pixel noise of `variance`."""
    power = filters.blur(misfit.square()) * (filters.CELL**2 / variance)
    excess = (power - _WEIGHTING.quiet).clamp(0, _WEIGHTING.largest)
    return (1 + _WEIGHTING.fall * excess).square().reciprocal()


def _coarse_basis(shares: Tensor, cells: Tensor, peers: Peers) -> Tensor:
    return peers.total((shares * cells[..., None, :, :, :]).sum(-3))


@kernels.reference_for(
    lambda *given: kernels.low_rank.sweep(_WEIGHTING, *given[:5]),
    lambda _, __, gains, *rest: gains.shape[-1] == 1 and rest[-1] is ALONE,
)
def sweep(
    cells: Tensor, weight: Tensor, gains: Tensor, precision: Tensor, variance: Tensor, peers: Peers
) -> tuple[Tensor, ...]:
    """One round of alternating least squares on cells: the new weights and gains, and the basis that they fit."""
    alone = gains.shape[-1] == 1
    coarse = _coarse_basis(_shares(gains, weight * precision, peers), cells, peers)
    gains = fit_gains(cells, weight, coarse)
    return trust(cells - compose(gains, coarse if alone else coarse * _scenery(coarse)), variance), gains, coarse


def fit_background(
    observed: Message, rank: int, rate: float, denoiser: Denoiser, last: LowRank | None, choose_rank: bool, peers: Peers
) -> tuple[LowRank, Tensor]:
    """Fit the background of a noisy clip, going on from the `last` fit. Also gives its derivative (..., T, 1, 1).

    The weights and the gains are found on cells, where the noise is 16 times weaker and the work 16 times less.
    Only the basis images are fitted at full size, and only they meet the image denoiser.
    """
    clip, variance = observed.mean, observed.variance
    cells = filters.pool(clip)
    least = peers.mean(variance.amin(-3, keepdim=True))
    precision = least / variance
    cosines = _cosines(clip.shape[-3], rank, clip, peers).expand(*clip.shape[:-2], rank)
    if last is None:
        gains, weight = cosines, torch.ones_like(cells)
    else:
        gains, weight = last.gains, last.weight
        gains = torch.cat([gains, cosines[..., gains.shape[-1] :]], -1)

    for _ in range(_SWEEPS):
        weight, gains, coarse = sweep(cells, weight, gains, precision, variance, peers)
        gains = _orthogonal(gains, coarse, peers)

    shares = _shares(gains, weight * precision, peers)
    used: Tensor | int = rank
    if choose_rank and rank > 1:  # a basis image that is to be dropped would still disturb the fit of the others
        wanted = _scenery(_coarse_basis(shares, cells, peers))
        gains, used = gains * wanted[..., 0].mT, wanted[..., 0].sum(-2, dtype=gains.dtype)
        shares = _shares(gains, weight * precision, peers)
    spread = peers.total((shares.square() * variance[..., None, :, :, :]).sum(-3))
    noisy = filters.weighted_sum(shares, clip)
    # The typical cell sets the noise level: the few that were seldom seen would have the rest smoothed away.
    sigma = spread.clamp_min(torch.finfo(spread.dtype).tiny).log().mean((-2, -1)).mul(0.5).exp()
    load = used / (used + rate * peers.frames(clip.shape[-3]))
    noisy, sigma = peers.total(noisy), sigma * (1 + _SIGMA_INFLATION * load)
    if (
        isinstance(used, Tensor) and readable_without_sync(used) and int(used.max()) == 1
    ):  # spares the denoiser the empty ones
        basis, slope = denoise_basis(noisy[..., :1, :, :], sigma[..., :1], denoiser)
        basis, slope = F.pad(basis, (0, 0, 0, 0, 0, rank - 1)), F.pad(slope, (0, rank - 1))
    else:
        basis, slope = denoise_basis(noisy, sigma, denoiser)
    if choose_rank:
        kept = _scenery(filters.pool(basis))
        basis, slope = basis * kept, slope * kept[..., 0, 0]
    alpha = (shares.mean((-2, -1)).mT * gains * slope[..., None, :]).sum(-1)
    refitted = fit_gains(cells, weight, filters.pool(basis))
    return LowRank(basis, refitted, weight, spread[..., :1, :, :]), alpha[..., None, None]


def denoise_basis(basis: Tensor, sigma: Tensor, denoiser: Denoiser) -> tuple[Tensor, Tensor]:
    """Denoise basis images (..., rank, H, W) at noise levels (..., rank), and give each one's mean derivative."""
    # A denoiser expects a picture on [0, 1]. The first basis image is one; the others vary about zero.
    grey = frame_mean(basis[..., :1, :, :]) - frame_mean(basis)
    denoised, slope = with_divergence(denoiser, (basis + grey).reshape(-1, 1, *basis.shape[-2:]), sigma.flatten())
    return denoised.view(basis.shape) - grey, slope.reshape(sigma.shape)


def _any_clear(clear: Tensor) -> Tensor:
    return clear.amax((-3, -2, -1), keepdim=True) > 0


def refit_background(
    model: LowRank, frames: Tensor, background: Tensor, clear: Tensor, peers: Peers
) -> tuple[LowRank, Tensor]:
    """Mend the first basis image from the cells of a clip that are `clear`, and give its background again.

    The fit goes to what a place shows most often, which in a crowd is not the background. So do its weights, and a
    stream would fit the light to the crowd. They are replaced too, unless the camera moved and nothing is clear.
    """
    gain = model.gains[..., :1, None]
    shares = (clear * gain / (peers.total((clear * gain.square()).sum(-3, keepdim=True)) + 1)).unsqueeze(-4)
    fault = peers.total(filters.weighted_sum(shares, frames) - filters.weighted_sum(shares, background))
    basis = model.basis + F.pad(fault, (0, 0, 0, 0, 0, model.basis.shape[-3] - 1))
    weight = (clear + K.COVERED_WEIGHT).where(_any_clear(clear), model.weight)
    return model._replace(basis=basis, weight=weight), torch.addcmul(background, gain, fault)


def refit_others(
    model: LowRank, frames: Tensor, background: Tensor, clear: Tensor, peers: Peers
) -> tuple[LowRank, Tensor]:
    """The same for the other basis images, which are drawn toward zero wherever the clear cells do not bear them out.

    People who fill much of the picture are as broad as a change of light, and would pass for one.
    """
    count, rank = model.gains.shape[-2:]
    each = torch.eye(rank, dtype=clear.dtype, device=clear.device)
    other, rested = 1 - each[0, :, None, None], _any_clear(clear)
    # The pull toward zero is one more frame for each basis image, which shows that one alone and is black.
    pull = (other * rested * (_BASIS_RIDGE * count)).expand(*clear.shape[:-3], rank, *clear.shape[-2:])
    gains = torch.cat([model.gains, each.expand(*model.gains.shape[:-2], rank, rank)], -2)
    seen, pulled = _shares(gains, torch.cat([clear, pull], -3), peers).split([count, rank], -3)
    fault = filters.weighted_sum(seen, frames - background) - filters.weighted_sum(pulled, model.basis)
    fault = peers.total(fault) * other
    return model._replace(basis=model.basis + fault), background + compose(model.gains, fault)
