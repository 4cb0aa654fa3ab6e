"""Finding a camera that may have gone anywhere: a shift by correlation, then an affine pose, then what bends that."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.tensors import constant, frame_mean
from dtmp_torch.kernels import filters
from dtmp_torch.motion import camera
from dtmp_torch.motion.lucas_kanade import gradient, pyramid
from dtmp_torch.motion.warping import warp, within

_LARGEST = 100  # pixels along the short side, in which the shift is sought and the bend is fitted
_FARTHEST = 0.55  # of each side
_BEND_STEPS = 2
_BLOCKS, _SAME = 6, 0.8  # blocks along a side, and the correlation of one that has not moved
_STIFFNESS = 2e-3  # holds the bend at zero where the picture says little of it
_GREY = 3.0  # contrasts: the brightness that pictures are given, since `camera.register` expects one


def _paired(frames: Tensor, reference: Tensor) -> Tensor:
    """Both as (N, 2, H, W), with the same brightness and in units of the reference's contrast."""
    pair = torch.cat([frames, reference], 1).detach()
    pair = pair - frame_mean(pair)
    return pair / (frame_mean(pair[:, 1:].square()).sqrt() + torch.finfo(pair.dtype).tiny ** 0.4) + _GREY


def _small(pair: Tensor) -> Tensor:
    return pyramid(pair, _LARGEST // 2)[-1]


def _detail(x: Tensor) -> Tensor:
    """Of unit power. Strong edges count little more than faint ones, so that no one object decides."""
    detail = x - filters.blur(x, 2)
    detail = detail / (detail.abs() + frame_mean(detail.abs()) + 1e-4)
    return detail * (frame_mean(detail.square()) + 1e-4).rsqrt()


@constant
def _lags(height: int, width: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each place in a padded correlation: its shift (x, y), and the share of the picture that then overlaps."""
    sides = [(n, 8 * round((1 + _FARTHEST) * n / 8 + 0.5)) for n in (width, height)]
    lags = [(torch.arange(m, dtype=dtype, device=device) + m // 2) % m - m // 2 for _, m in sides]
    across, down = ((1 - k.abs() / n) * (k.abs() <= _FARTHEST * n) for k, (n, _) in zip(lags, sides, strict=True))
    return torch.stack(torch.meshgrid(*lags, indexing="xy"), -1).flatten(0, 1), down[:, None] * across


def search(frames: Tensor, reference: Tensor) -> Tensor:
    """The pose of the shift, by up to half their size, from pictures (N, 1, H, W) to their references."""
    detail = _detail(_small(_paired(frames, reference)))
    height, width = detail.shape[-2:]
    lags, overlap = _lags(height, width, detail.dtype, detail.device)
    own, known = torch.fft.rfft2(detail, overlap.shape).unbind(1)
    sums = torch.fft.irfft2(known * own.conj(), overlap.shape).flatten(1)
    overlap = overlap.flatten()
    best = (sums * overlap.rsqrt().where(overlap > 0, 0)).argmax(1)  # the least likely to be chance
    return camera.shifted(lags[best], detail.shape)


@constant
def _terms(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The polynomials (10, H × W) of a place, up to the third degree."""
    x, y, _ = camera.places(height, width, dtype, device)
    return torch.stack([x**i * y**j for i in range(4) for j in range(4 - i)]).flatten(1)


def _bent(pose: Tensor, bend: Tensor, shape: torch.Size) -> Tensor:
    height, width = shape[-2:]
    more = (bend * (max(height, width) / 2)) @ _terms(height, width, bend.dtype, bend.device)
    return camera.flow_of(pose, shape) + more.view(-1, 2, height, width)


def _bend(pair: Tensor, pose: Tensor) -> Tensor:
    """What perspective and a lens add to a pose, as coefficients (N, 2, 10)."""
    (height, width), bend = pair.shape[-2:], pose.new_zeros(len(pose), 2, 10)
    own, known = (pair - filters.blur(pair, 3)).split(1, 1)  # which leaves out the light
    terms = _terms(height, width, pair.dtype, pair.device)
    for _ in range(_BEND_STEPS):
        flow = _bent(pose, bend, pair.shape)
        moved, inside = warp(known, flow), within(flow)
        error = filters.blur((own - moved).square()) + 1e-6
        weight = inside / (1 + error / (6 * frame_mean(error.log()).exp())).square()
        slopes = torch.cat(gradient(moved), 1).flatten(2) * (max(height, width) / 2)
        jacobian = (slopes[:, :, None] * terms).flatten(1, 2)
        system = (jacobian * weight.flatten(2)) @ torch.cat([jacobian, (own - moved).flatten(2)], 1).mT
        normal, pull = system.split(20, -1)
        ridge = (_STIFFNESS * normal.diagonal(0, 1, 2).mean(1) + 1e-6)[:, None].expand(-1, 20).diag_embed()
        bend = bend + torch.linalg.solve_ex(normal + ridge, pull).result.view(-1, 2, 10)
    return bend


class Motion(NamedTuple):
    """What `refine` finds."""

    pose: Tensor  # (N, 3, 3)
    bend: Tensor

    def flow(self, shape: torch.Size) -> Tensor:
        """The flow that warps the references into the frames, at any resolution."""
        return _bent(self.pose, self.bend, shape)


def refine(frames: Tensor, reference: Tensor, pose: Tensor) -> Motion:
    """The camera's motion between pictures (N, 1, H, W) and their references, from a pose that is nearly right."""
    pair = _small(_paired(frames, reference))
    pose = camera.fit(pair[:, :1], pair[:, 1:], pose)
    return Motion(pose, _bend(pair, pose))


def still_share(frames: Tensor, reference: Tensor) -> Tensor:
    """The share (N, 1, 1) of pictures whose detail is where it was, in blocks. Water may flow through all the rest."""
    pair = _small(_paired(frames, reference))
    own, known = (pair - filters.blur(pair, 2)).split(1, 1)
    cross, first, second = (F.adaptive_avg_pool2d(x, _BLOCKS) for x in (own * known, own * own, known * known))
    return frame_mean((cross > _SAME * (first * second).sqrt() + 1e-5).to(pair.dtype))[:, 0]


def matches(frames: Tensor, reference: Tensor, motion: Motion) -> tuple[Tensor, Tensor]:
    """The correlation (N, 1, 1) of the detail in pictures and in their references: after a motion, and without it."""
    own, known = _small(_paired(frames, reference)).split(1, 1)
    flow = motion.flow(own.shape)
    detail = (_detail(torch.cat([own, warp(known, flow, "bicubic"), known], 1)) * within(flow)).flatten(2)
    moved, unmoved = F.cosine_similarity(detail[:, :1], detail[:, 1:], 2)[..., None].split(1, 1)
    return moved, unmoved
