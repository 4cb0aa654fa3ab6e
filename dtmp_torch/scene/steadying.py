"""Taking the camera's motion out of the pictures that the mask sees.

What the mask remembers stays as it was seen from one pose, the anchor, so that jitter does not blur it. Each frame is
brought there, and the answers are brought back. Poses are those of `motion.camera`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import can_ask, constant
from dtmp_torch.kernels import constants as K, filters
from dtmp_torch.motion import camera
from dtmp_torch.motion.warping import pixel_grid, warp, within
from dtmp_torch.scene.background_model import BackgroundModel, select

_LEAST = 0.25  # of the mask's pixels: a shake under this is left in, since resampling would blur more
_RIM = 2  # of the mask's pixels: this much of an old picture's rim is partly its repeated edge
_FAR = 6.0  # of the mask's pixels: the anchor follows a camera that has gone this far and stayed there
_STAYING = 0.2  # the weight of a frame in the running mean of the pose
_GREY = 3.0  # contrasts: added to pictures in standard units, since `camera.register` expects a brightness


def _detail(x: Tensor) -> Tensor:
    detail = x - filters.blur(x)
    return detail / (detail.abs() + K.SHAKE_DETAIL)


@kernels.reference_for(kernels.scene.shake)
def shake(frame: Tensor, scale: Tensor, pictures: Tensor) -> Tensor:
    """The shift (N, 2) from frames (N, C, h, w) to the background, given those fields of a `BackgroundModel`."""
    pairs, (height, width) = torch.cat([frame[:, :1] * scale, pictures[:, 0, :1]], 1).detach(), frame.shape[-2:]
    reach, stride = min(K.SHAKE_REACH, min(height, width) // 6), max(1, height // K.SHAKE_ROWS)
    side, (own, known) = 2 * reach + 1, _detail(pairs).split(1, 1)
    own = own[..., reach : height - reach : stride, reach : width - reach]
    match = F.conv2d(known.transpose(0, 1), own, dilation=(stride, 1), groups=len(pairs))[0, :, :side].flatten(1)
    size = torch.linalg.vector_norm(own, dim=(1, 2, 3))
    match[:, side**2 // 2].addcmul_(size, size, value=K.SHAKE_MARGIN).add_(1e-6)
    weight = match.sub(match.amax(1, keepdim=True).clamp_min(0), alpha=K.SHAKE_PEAK).relu()
    return F.normalize(weight, 1) @ _shifts(reach, pairs.dtype, pairs.device)


@constant
def _shifts(reach: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return pixel_grid(2 * reach + 1, 2 * reach + 1, dtype, device).flatten(1).T - reach


def is_at_rest(shift: Tensor) -> bool:
    """Whether it is known that no camera has shaken by enough to count."""
    return can_ask(shift) and all(abs(across) <= _LEAST and abs(down) <= _LEAST for across, down in shift.tolist())


def find_shake(model: BackgroundModel, frame: Tensor) -> Tensor | None:
    """The pose (N, 3, 3) of a camera that only shakes, or None if it is known to be at rest."""
    shift = shake(frame, model.scale, model.pictures)
    if is_at_rest(shift):
        return None
    # A blank frame matches at any shift, and would gain a border of background that passes for a picture.
    variance = (frame[:, :1] * model.scale).detach().var((1, 2, 3), correction=0)[:, None]
    shift = F.hardshrink(shift, _LEAST) * (variance > K.BLANK_VARIANCE)
    return camera.at_rest(1, frame).add(F.pad(shift[..., None], (2, 0, 0, 1)), alpha=2 / max(frame.shape[-2:]))


def track_pose(model: BackgroundModel, frame: Tensor, pose: Tensor) -> Tensor | None:
    """The same for a camera that may also pan, turn and zoom, going on from its last pose."""
    own, known = torch.addcmul(model.offset, frame, model.scale)[:, :1], model.pictures[:, 0, :1]
    pose = camera.register(own + _GREY, known + _GREY, pose, wary=True)
    return None if can_ask(pose) and not camera.reach(pose, frame.shape).any() else pose


def to_anchor(model: BackgroundModel, frame: Tensor, pose: Tensor) -> Tensor:
    """A frame as the anchor sees it. Where it does not reach, it shows the background."""
    flow = camera.flow_of(camera.inverse(pose), frame.shape)
    return warp(frame, flow, "bicubic").where(within(flow), (model.pictures[:, 0] - model.offset) / model.scale)


def from_anchor(maps: Tensor, pose: Tensor) -> Tensor:
    """Maps at the mask's resolution, as the frame sees them."""
    return warp(maps, camera.flow_of(pose, maps.shape))


def in_sight(pose: Tensor, shape: torch.Size) -> Tensor:
    """Where a frame shows what the anchor does."""
    return within(camera.flow_of(pose, shape))


def move_anchor(
    model: BackgroundModel, frame: Tensor, pose: Tensor, drift: Tensor
) -> tuple[BackgroundModel, Tensor, Tensor]:
    """Make the present view the anchor, if the camera has gone far. `frame` fills what has come into view.

    `drift` is the running mean of the pose. Both are given back as they then are.
    """
    drift = drift.lerp(pose, _STAYING)
    far, rest = camera.reach(drift, frame.shape) > _FAR, camera.at_rest(1, pose)
    if can_ask(far) and not far.any():
        return model, pose, drift
    flow = camera.flow_of(pose, frame.shape)
    known = filters.dilate((~within(flow)).to(frame.dtype), _RIM) == 0
    frame = torch.addcmul(model.offset, frame, model.scale)
    pictures = warp(model.pictures.flatten(1, 2), flow, "bicubic").view(model.pictures.shape)
    maps = torch.cat([model.occupancy, model.learning_rate, model.ghost_score, model.still], 1)
    cells = F.interpolate(maps, scale_factor=2)
    occupancy, learning_rate, ghost_score, still = filters.pool(warp(cells, flow), 2).split(1, 1)
    new = 1 - filters.pool(known.to(frame.dtype), 2)
    pictures = pictures.where(known[:, None], frame[:, None])
    spread, activity = warp(model.spread, flow), warp(model.activity, flow)
    on_cells = occupancy, learning_rate.maximum(0.5 * new), ghost_score, still
    moved = BackgroundModel(pictures, spread, activity, *on_cells, model.scale, model.offset)
    return select(far, moved, model), rest.where(far, pose), rest.where(far, drift)
