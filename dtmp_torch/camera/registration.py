"""Registering frames to a background: a shift by correlation, then an affine pose, then what perspective adds.

Pictures are lumas (N, 1, h, w) at the mask's resolution.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.products import convolve, product
from dtmp_torch._support.tensors import constant, frame_mean
from dtmp_torch.camera import poses
from dtmp_torch.kernels import constants as K, filters
from dtmp_torch.motion.lucas_kanade import gradient, pyramid
from dtmp_torch.motion.warping import pixel_grid, warp, within

_LARGEST = 100  # pixels along the short side, at which a camera is registered
_FARTHEST = 0.55  # of each side: the largest shift that is sought
_BLOCKS = 4  # along a side. A certain motion fits most of them better
MOST = 0.7  # the share that counts as most of something
_SHEAR = 0.12  # the share of a motion that may be no shift, turn or zoom
_CHANCE = 7.0  # over the root of the number of pixels: the correlation that unrelated pictures may have

Look = Callable[[Tensor | None], Tensor]  # gives the frames, the more clearly if it is given the poses that they have


@constant
def _shifts(reach: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return pixel_grid(2 * reach + 1, 2 * reach + 1, dtype, device).flatten(1).T - reach


def shake_reach(shape: torch.Size) -> int:
    """The largest shift that counts as a shake."""
    return min(K.SHAKE_REACH, min(shape[-2:]) // 6)


@kernels.reference_for(kernels.scene.shake)
def shake(frame: Tensor, scale: Tensor, pictures: Tensor) -> tuple[Tensor, Tensor]:
    """The small shift (N, 2) from frames (N, C, h, w) to their background, and how much detail (N, 1) then matches.

    It takes those fields of a `BackgroundModel`, and is cheap enough for every frame.
    """
    pairs, (height, width) = torch.cat([frame[:, :1] * scale, pictures[:, 0, :1]], 1).detach(), frame.shape[-2:]
    reach, stride = shake_reach(frame.shape), max(1, height // K.SHAKE_ROWS)
    detail, side = pairs - filters.blur(pairs), 2 * reach + 1
    own, known = (detail / (detail.abs() + K.SHAKE_DETAIL)).split(1, 1)
    own = own[..., reach : height - reach : stride, reach : width - reach]
    match = convolve(known.transpose(0, 1), own, dilation=(stride, 1), groups=len(pairs))[0, :, :side].flatten(1)
    size = torch.linalg.vector_norm(own, dim=(1, 2, 3))
    match[:, side**2 // 2].addcmul_(size, size, value=K.SHAKE_MARGIN).add_(1e-6)
    best = match.amax(1, keepdim=True).relu()
    weight = match.sub(best, alpha=K.SHAKE_PEAK).relu()
    return product(F.normalize(weight, 1), _shifts(reach, pairs.dtype, pairs.device)), best


def reduced(pictures: Tensor) -> Tensor:
    """At the size at which a camera is registered."""
    return pyramid(pictures.detach(), _LARGEST // 2)[-1]


def _normalised(pictures: Tensor) -> Tensor:
    """With no mean and unit contrast."""
    variance, mean = torch.var_mean(pictures, (2, 3), correction=0, keepdim=True)
    return (pictures - mean) * (variance + torch.finfo(variance.dtype).tiny ** 0.8).rsqrt()


def _detail(x: Tensor) -> Tensor:
    """Strong edges count little more than faint ones, so that no one object decides."""
    detail = x - filters.blur(x, 2)
    size = detail.abs()
    return detail / (size + (frame_mean(size) + 1e-4))


@constant
def _lags(height: int, width: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each place in a padded correlation: its shift (x, y), and the weight that evens out its chance value."""
    sides = [(n, 8 * round((1 + _FARTHEST) * n / 8 + 0.5)) for n in (width, height)]
    lags = [(torch.arange(m, dtype=dtype, device=device) + m // 2) % m - m // 2 for _, m in sides]
    across, down = ((1 - k.abs() / n) * (k.abs() <= _FARTHEST * n) for k, (n, _) in zip(lags, sides, strict=True))
    overlap = down[:, None] * across
    return torch.stack(torch.meshgrid(*lags, indexing="xy"), -1).flatten(0, 1), overlap.rsqrt().where(overlap > 0, 0)


def _search(own: Tensor, known: Tensor) -> Tensor:
    """The pose of the shift at which two pictures of detail match best."""
    lags, weight = _lags(own.shape[-2], own.shape[-1], own.dtype, own.device)
    first, second = torch.fft.rfft2(torch.cat([own, known], 1), weight.shape).unbind(1)
    sums = torch.fft.irfft2(second * first.conj(), weight.shape) * weight
    return poses.shifted(lags[sums.flatten(1).argmax(1)], own.shape)


@constant
def _terms(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The polynomials (10, H × W) of a place, up to the third degree. The first three are those of a pose."""
    x, y, _ = poses.places(height, width, dtype, device)
    return torch.stack([x, y, x**0, *(x**i * y ** (n - i) for n in (2, 3) for i in range(n + 1))]).flatten(1)


class Motion(NamedTuple):
    """How N cameras have moved since their background was learnt."""

    pose: Tensor  # (N, 3, 3)
    terms: Tensor  # (N, 2, 10): the flow as coefficients of `_terms`, with what perspective and a lens add to the pose
    fits: Tensor  # (N, 1, 1): whether it explains the frame better than no motion does, and better than chance
    is_certain: Tensor  # whether it does so by far, and nearly everywhere
    is_rigid: Tensor  # and whether it is a motion that a camera can make

    def flow(self, shape: torch.Size) -> Tensor:
        """The flow that warps the backgrounds into the frames, at any resolution."""
        return _flow(self.terms, shape)


def _flow(terms: Tensor, shape: torch.Size) -> Tensor:
    height, width = shape[-2:]
    flow = (terms * (max(height, width) / 2)) @ _terms(height, width, terms.dtype, terms.device)
    return flow.view(-1, 2, height, width)


def _bent(pair: Tensor, start: Tensor) -> Tensor:
    """A step of Gauss and Newton in all the terms, for the detail of frames and backgrounds (N, 2, h, w)."""
    (height, width), (own, known), flow = pair.shape[-2:], pair.split(1, 1), _flow(start, pair.shape)
    moved = warp(known, flow)
    misfit = own - moved
    error = filters.blur(misfit.square()) + 1e-6
    weight = within(flow) / (1 + error / (6 * frame_mean(error.log()).exp())).square()
    slopes = torch.cat(gradient(moved), 1).flatten(2) * (max(height, width) / 2)
    jacobian = (slopes[:, :, None] * _terms(height, width, pair.dtype, pair.device)).flatten(1, 2)
    return start + poses.least_squares(jacobian, weight, misfit)


def _is_rigid(pose: Tensor, weight: Tensor) -> Tensor:
    """Whether poses only shift, turn and zoom a picture where it has `weight`. Lanes of traffic shear it."""
    weight, flow = weight / (weight.sum((2, 3), keepdim=True) + 1e-12), poses.flow_of(pose, weight.shape)
    places = poses.places(flow.shape[-2], flow.shape[-1], pose.dtype, pose.device)
    both = torch.cat([flow, places[:2].expand_as(flow)], 1)
    mean = (both * weight).sum((2, 3), keepdim=True)
    centred = (both - mean).flatten(2)
    (uu, _, ux, uy), (_, vv, vx, vy), (_, _, xx, _), (*_, yy) = (
        row.unbind(1) for row in ((centred * weight.flatten(2)) @ centred.mT).unbind(1)
    )
    shear = (uu + vv - ((ux + vy).square() + (vx - uy).square()) / (xx + yy + 1e-12)).relu().sqrt()
    size = (uu + vv + mean[:, :2].square().sum((1, 2, 3))).sqrt()
    return (shear < _SHEAR * size + 0.05).view(-1, 1, 1)


def _correlations(means: Tensor) -> tuple[Tensor, Tensor]:
    """From the means of a frame's products with two pictures, and of the squares of all three."""
    first, second = (means[:, :2] * (means[:, 2:3] * means[:, 3:] + 1e-12).rsqrt()).unbind(1)
    return first, second


def register(look: Look, background: Tensor) -> Motion:
    """The motion of cameras that may have gone anywhere."""
    known = _normalised(reduced(background))
    detail = _detail(known)
    pose = _search(_detail(_normalised(reduced(look(None)))), detail)
    own = _detail(_normalised(reduced(look(pose))))
    pose, pair = poses.fit(own, detail, pose), torch.cat([own, detail], 1)
    terms = _bent(pair, _bent(pair, F.pad((pose - poses.at_rest(1, pose))[:, :2], (0, 7))))
    flow = _flow(terms, own.shape)
    details = torch.cat([own, warp(detail, flow, "bicubic"), detail], 1) * within(flow)
    products = torch.cat([details[:, :1] * details[:, 1:], details.square()], 1)
    (moved, unmoved), (here, there) = (_correlations(F.adaptive_avg_pool2d(products, n)) for n in (1, _BLOCKS))
    chance = _CHANCE / own[0].numel() ** 0.5
    fits = moved > (unmoved + chance**2).clamp_min(chance)  # so many terms would gain that much from noise alone
    spread = frame_mean((here > there.maximum(0.4 * moved).clamp_min(chance / 2)).to(own.dtype)) > MOST
    return Motion(
        pose,
        terms,
        fits,
        spread & (moved > (2 * unmoved).clamp_min(1.3 * chance)),
        _is_rigid(pose, (known - filters.blur(known, 2)).square()),
    )
