"""What a frame says of its camera: where the background's detail is found, what has changed, and how sharp it is.

Pictures are lumas (N, 1, h, w) at the mask's resolution, in units of the background's contrast. Answers are (N, 1, 1).
Detail is compared at a reduced size, since a solver copies the finest from the background, wherever the camera points.
"""

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.camera import poses
from dtmp_torch.camera.registration import Motion, reduced, shake_reach
from dtmp_torch.kernels import filters
from dtmp_torch.motion.lucas_kanade import gradient
from dtmp_torch.motion.warping import warp, within

_NOISE = 0.02  # contrasts: fainter detail says little
MISFIT = 0.65  # a window shows a background if it misses less than this share of its detail, or of a rival's misfit
_MAJORITY = 3.0  # a background needs this many times the votes of its rival
QUORUM = 0.25  # and this share of all windows
_UNCHANGED = 0.2  # contrasts: the difference up to which coarse pictures are the same
_CALM = 0.12  # contrasts: the typical change of a place that no traffic crosses
_EDGE = 0.5  # contrasts: steeper slopes count as this, or one edge would decide how sharp a frame is


def _windows(frame: Tensor, backgrounds: Tensor, weight: Tensor) -> list[Tensor]:
    """In small windows, for K backgrounds: the power of their detail less the frame's, that of theirs, and a weight."""
    pictures, count = reduced(torch.cat([weight, frame, backgrounds], 1)), backgrounds.shape[1]
    own, known = (pictures[:, 1:] - filters.blur(pictures[:, 1:], 2)).split([1, count], 1)
    powers = torch.cat([(own - known).square(), known.square(), pictures[:, :1]], 1)
    return list(filters.blur(filters.pool(powers, 2)).split([count, count, 1], 1))


def found_fraction(frame: Tensor, background: Tensor, weight: Tensor) -> Tensor:
    """How much of a background's detail a frame shows in place. It is 1 if there is none to show."""
    misfit, power, weight = _windows(frame, background, weight)
    weight = weight * power / (power + 4 * _NOISE**2)
    return ((frame_mean(weight * (misfit < MISFIT * power)) + 1e-3) / (frame_mean(weight) + 1e-3))[:, 0]


def outvotes(frame: Tensor, candidate: Tensor, rival: Tensor, weight: Tensor, quorum: float = QUORUM) -> Tensor:
    """Whether much of a frame shows the detail of one background, and hardly any shows that of another.

    Each window has one vote, however strong its edges are: cars can outshine a bare road, but cannot move its kerb.
    """
    misfit, power, weight = _windows(frame, torch.cat([candidate, rival], 1), weight)
    wins = (misfit < MISFIT * power) & (misfit + _NOISE**2 < MISFIT * misfit.flip(1))
    votes, against = frame_mean(wins * weight)[..., 0].split(1, 1)
    return votes > (_MAJORITY * against).clamp_min(quorum)


def calm_places(unrest: Tensor) -> Tensor:
    """1 where the background typically changes by little."""
    noise = filters.pool(unrest := unrest.detach(), 2).amin((2, 3), keepdim=True)
    return (filters.blur(unrest, 2) < _CALM + noise).to(unrest.dtype)


def proves(frame: Tensor, background: Tensor, motion: Motion, calm: Tensor) -> Tensor:
    """Whether a background's detail is found where a camera's motion puts it, and no longer in its old place.

    Only places that had been `calm` count: elsewhere the background may hold cars, which are found elsewhere too.
    """
    flow = motion.flow(frame.shape)
    moved, inside = warp(background, flow, "bicubic"), within(flow).to(frame.dtype)
    return motion.fits & motion.is_rigid & outvotes(frame, moved, background, inside * calm)


def prefers_motion(frame: Tensor, other: Tensor, motion: Motion, still: Tensor) -> Tensor:
    """Whether a frame is better explained by moving an `other` frame than by the background of a `still` camera."""
    flow = motion.flow(frame.shape)
    misfit, _, weight = _windows(
        frame, torch.cat([warp(other, flow, "bicubic"), still], 1), within(flow).to(frame.dtype)
    )
    votes, against = frame_mean((misfit + _NOISE**2 < MISFIT * misfit.flip(1)) * weight)[..., 0].split(1, 1)
    return motion.fits & motion.is_rigid & (votes > (_MAJORITY / 2 * against).clamp_min(QUORUM))


def unchanged(frame: Tensor, others: Tensor) -> Tensor:
    """1 where a coarse frame is the same as other pictures (N, K, h, w), for its own contrast or for theirs."""
    contrast = frame_mean((frame - frame_mean(frame)).detach().abs()).clamp_min(1)
    return (filters.blur((frame - others).detach(), 2).abs() < _UNCHANGED * contrast).to(frame.dtype)


def compare_edges(frame: Tensor, background: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The frame's sharpness over the background's, across or down, and a map of what it typically misses edges by."""
    pair = torch.cat([frame, background], 1).detach()
    slopes = torch.cat(gradient(pair), 1).abs()
    steep = slopes.clamp_max(_EDGE).unflatten(1, (2, 2))
    own, known = (frame_mean(steep * (steep[:, :, 1:] * weight[:, None]))[..., 0] + _NOISE**2).split(1, 2)
    seen, learnt = slopes.unflatten(1, (2, 2)).sum(1).split(1, 1)
    edges = filters.blur(learnt.maximum(seen * weight))  # an object's own edges excuse nothing
    share, weight = filters.blur(pair.diff(dim=1).abs()) / (edges + _NOISE) + 1e-3, edges * weight + 1e-6
    return (own / known).amin(1), (frame_mean(weight * share.log()) / frame_mean(weight)).exp() * edges


def is_flat(frame: Tensor, background: Tensor, black: Tensor) -> Tensor:
    """Whether a frame shows no picture. A dim one is still like its background, or has contrast for its brightness."""
    cells = filters.pool(torch.cat([frame, background], 1).detach()).flatten(2)
    contrast, mean = torch.std_mean(cells, 2, correction=0, keepdim=True)
    own, known = (cells - mean).split(1, 1)
    likeness = torch.cosine_similarity(own, known, 2)[..., None]
    faint = contrast[:, :1] < (_NOISE * (mean[:, :1] - black[:, 0]).abs()).clamp(_NOISE, _UNCHANGED)
    return faint & ((likeness < MISFIT) | (contrast[:, :1] < _NOISE))


def is_traffic(motion: Motion, shape: torch.Size) -> Tensor:
    """Whether two frames close in time differ by a shear, as lanes do. Farther apart, one car can pass for another."""
    is_large = poses.reach(motion.pose, shape) > shake_reach(shape) / 2  # so that noise does not pass for a shear
    return motion.fits & ~motion.is_rigid & (motion.is_certain | is_large)
