"""Taking the camera's motion out of the pictures that the mask sees.

What the mask remembers stays as it was seen from one pose, the anchor, so that jitter does not blur it. Each frame is
brought there, and the answers are brought back. Poses are those of `motion.camera`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.products import convolve, product
from dtmp_torch._support.tensors import constant
from dtmp_torch.kernels import constants as K, filters
from dtmp_torch.kernels.branches import may_hold
from dtmp_torch.motion import camera
from dtmp_torch.motion.warping import pixel_grid, warp, within
from dtmp_torch.scene.background_model import BackgroundModel

_LEAST = 0.25  # of the mask's pixels: a shake under this is left in, since resampling would blur more
_GREY = 3.0  # contrasts: added to pictures in standard units, since `camera.register` expects a brightness


def _detail(x: Tensor) -> Tensor:
    detail = x - filters.blur(x)
    return detail / (detail.abs() + K.SHAKE_DETAIL)


def _matches(frame: Tensor, background: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How well two pictures' detail matches at some shifts (N, S), the norm of the frame's, and those shifts (S, 2)."""
    pairs, (height, width) = torch.cat([frame, background], 1).detach(), frame.shape[-2:]
    reach, stride = min(K.SHAKE_REACH, min(height, width) // 6), max(1, height // K.SHAKE_ROWS)
    side, (own, known) = 2 * reach + 1, _detail(pairs).split(1, 1)
    own = own[..., reach : height - reach : stride, reach : width - reach]
    match = convolve(known.transpose(0, 1), own, dilation=(stride, 1), groups=len(pairs))[0, :, :side].flatten(1)
    return match, torch.linalg.vector_norm(own, dim=(1, 2, 3)), _shifts(reach, pairs.dtype, pairs.device)


@kernels.reference_for(kernels.scene.shake)
def shake(frame: Tensor, scale: Tensor, pictures: Tensor) -> Tensor:
    """The shift (N, 2) from frames (N, C, h, w) to the background, given those fields of a `BackgroundModel`."""
    match, size, shifts = _matches(frame[:, :1] * scale, pictures[:, 0, :1])
    match[:, len(shifts) // 2].addcmul_(size, size, value=K.SHAKE_MARGIN).add_(1e-6)
    weight = match.sub(match.amax(1, keepdim=True).clamp_min(0), alpha=K.SHAKE_PEAK).relu()
    return product(F.normalize(weight, 1), shifts)


@kernels.reference_for(kernels.scene.prominence)
def prominence(pictures: Tensor) -> Tensor:
    """How much better (N, 1, 1) a model's last frame matches its background in place than two or more pixels away.

    A perfect match is 1. Traffic lowers it, but leaves it above 0 as long as any of the scene's detail shows.
    """
    match, size, shifts = _matches(pictures[:, 1, :1], pictures[:, 0, :1])
    rival = (match * (shifts.abs().amax(1) > 1)).amax(1)
    return ((match[:, len(shifts) // 2] - rival) / (size.square() + 1e-6)).view(-1, 1, 1)


@constant
def _shifts(reach: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return pixel_grid(2 * reach + 1, 2 * reach + 1, dtype, device).flatten(1).T - reach


def find_shake(model: BackgroundModel, frame: Tensor) -> Tensor | None:
    """The pose (N, 3, 3) of a camera that only shakes, or None if it is known to be at rest."""
    shift = F.hardshrink(shake(frame, model.scale, model.pictures), _LEAST)
    if not may_hold("shakes", shift):
        return None
    # A blank frame matches at any shift, and would gain a border of background that passes for a picture.
    variance = (frame[:, :1] * model.scale).detach().var((1, 2, 3), correction=0)[:, None]
    return camera.shifted(shift * (variance > K.BLANK_VARIANCE), frame.shape)


def track_pose(model: BackgroundModel, frame: Tensor, pose: Tensor) -> Tensor | None:
    """The same for a camera that may also turn and zoom, going on from its last pose."""
    own, known = torch.addcmul(model.offset, frame, model.scale)[:, :1], model.pictures[:, 0, :1]
    pose = camera.register(own + _GREY, known + _GREY, pose, wary=True)
    return pose if may_hold("turns", camera.reach(pose, frame.shape)) else None


def to_anchor(model: BackgroundModel, frame: Tensor, pose: Tensor) -> Tensor:
    """A frame as the anchor sees it."""
    return resampled(model, frame, camera.flow_of(camera.inverse(pose), frame.shape))


def resampled(model: BackgroundModel, frame: Tensor, flow: Tensor) -> Tensor:
    """A frame along a flow. Where it does not reach, it shows the background."""
    return warp(frame, flow, "bicubic").where(within(flow), (model.pictures[:, 0] - model.offset) / model.scale)


def from_anchor(maps: Tensor, pose: Tensor) -> Tensor:
    """Maps at the mask's resolution, as the frame sees them."""
    return warp(maps, camera.flow_of(pose, maps.shape))


def in_sight(pose: Tensor, shape: torch.Size) -> Tensor:
    """Where a frame shows what the anchor does."""
    return within(camera.flow_of(pose, shape))
