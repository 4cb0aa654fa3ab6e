"""Taking the camera's motion out of the pictures that the mask sees.

What the mask remembers stays as it was seen from one pose, the anchor, so that jitter does not blur it. Each frame is
brought there, and the answers are brought back. Poses are those of `motion.camera`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import can_ask, constant
from dtmp_torch.kernels import filters
from dtmp_torch.motion import camera
from dtmp_torch.motion.warping import pixel_grid, warp, within
from dtmp_torch.scene.watch import Watch, chosen

# The kernel has these numbers too.
_REACH = 8  # the largest shake that is followed, in the mask's pixels; in small pictures, a sixth of the short side
_ROWS = 24  # about how many of a picture's rows are compared
_FAINT = 0.05  # contrasts: detail counts the same from here up, so that no one edge decides
_AT_REST = 0.1  # a shift must match better than none by this share of a perfect match
_PEAK = 0.7  # the shift is the mean of those that match at least this well, against the best

_LEAST = 0.25  # of the mask's pixels: a shake under this is left in, since resampling would blur more
_RIM = 2  # of the mask's pixels: this much of an old picture's rim is partly its repeated edge
_FAR = 6.0  # of the mask's pixels: the anchor follows a camera that has gone this far and stayed there
_STAYING = 0.2  # the weight of a frame in the running mean of the pose
_GREY = 3.0  # contrasts: added to pictures in standard units, since `camera.register` expects a brightness


def _detail(x: Tensor) -> Tensor:
    detail = x - filters.blur(x)
    return detail / (detail.abs() + _FAINT)


@kernels.twin_of(kernels.scene.shake)
def shake(frame: Tensor, scale: Tensor, pictures: Tensor) -> Tensor:
    """The shift (N, 2) from frames (N, C, h, w) to the backgrounds of a `Watch` with this scale and these pictures."""
    pairs, (height, width) = torch.cat([frame[:, :1] * scale, pictures[:, 0, :1]], 1).detach(), frame.shape[-2:]
    reach, stride = min(_REACH, min(height, width) // 6), max(1, height // _ROWS)
    side, (own, known) = 2 * reach + 1, _detail(pairs).split(1, 1)
    own = own[..., reach : height - reach : stride, reach : width - reach]
    match = F.conv2d(known.transpose(0, 1), own, dilation=(stride, 1), groups=len(pairs))[0, :, :side].flatten(1)
    size = torch.linalg.vector_norm(own, dim=(1, 2, 3))
    match[:, side**2 // 2].addcmul_(size, size, value=_AT_REST).add_(1e-6)
    weight = match.sub(match.amax(1, keepdim=True).clamp_min(0), alpha=_PEAK).relu()
    return F.normalize(weight, 1) @ _shifts(reach, pairs.dtype, pairs.device)


@constant
def _shifts(reach: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return pixel_grid(2 * reach + 1, 2 * reach + 1, dtype, device).flatten(1).T - reach


def is_at_rest(shift: Tensor) -> bool:
    """Whether it is known that no camera has shaken by enough to count."""
    return can_ask(shift) and all(abs(across) <= _LEAST and abs(down) <= _LEAST for across, down in shift.tolist())


def shaken(watch: Watch, frame: Tensor) -> Tensor | None:
    """The pose (N, 3, 3) of a camera that only shakes, or None if it is known to be at rest."""
    shift = shake(frame, watch.scale, watch.pictures)
    if is_at_rest(shift):
        return None
    shift = F.hardshrink(shift, _LEAST)
    return camera.at_rest(1, frame).add(F.pad(shift[..., None], (2, 0, 0, 1)), alpha=2 / max(frame.shape[-2:]))


def followed(watch: Watch, frame: Tensor, pose: Tensor) -> Tensor | None:
    """The same for a camera that may also pan, turn and zoom, going on from its last pose."""
    own, known = torch.addcmul(watch.offset, frame, watch.scale)[:, :1], watch.pictures[:, 0, :1]
    pose = camera.register(own + _GREY, known + _GREY, pose, wary=True)
    return None if can_ask(pose) and not camera.reach(pose, frame.shape).any() else pose


def to_anchor(watch: Watch, frame: Tensor, pose: Tensor) -> Tensor:
    """A frame as the anchor sees it. Where it does not reach, it shows the background."""
    flow = camera.flow_of(camera.inverse(pose), frame.shape)
    return warp(frame, flow, "bicubic").where(within(flow), (watch.pictures[:, 0] - watch.offset) / watch.scale)


def from_anchor(maps: Tensor, pose: Tensor) -> Tensor:
    """Maps at the mask's resolution, as the frame sees them."""
    return warp(maps, camera.flow_of(pose, maps.shape))


def in_sight(pose: Tensor, shape: torch.Size) -> Tensor:
    """Where a frame shows what the anchor does."""
    return within(camera.flow_of(pose, shape))


def moved_on(watch: Watch, frame: Tensor, pose: Tensor, drift: Tensor) -> tuple[Watch, Tensor, Tensor]:
    """Make the present view the anchor, if the camera has gone far. `frame` fills what has come into view.

    `drift` is the running mean of the pose. Both are given back as they then are.
    """
    drift = drift.lerp(pose, _STAYING)
    far, rest = camera.reach(drift, frame.shape) > _FAR, camera.at_rest(1, pose)
    if can_ask(far) and not far.any():
        return watch, pose, drift
    flow = camera.flow_of(pose, frame.shape)
    known, frame = (
        filters.dilate((~within(flow)).to(frame.dtype), _RIM) == 0,
        torch.addcmul(watch.offset, frame, watch.scale),
    )
    pictures = warp(watch.pictures.flatten(1, 2), flow, "bicubic").view(watch.pictures.shape)
    cells = F.interpolate(torch.cat([watch.clear, watch.youth, watch.doubt, watch.still], 1), scale_factor=2)
    clear, youth, doubt, still = filters.pool(warp(cells, flow), 2).split(1, 1)
    new = 1 - filters.pool(known.to(frame.dtype), 2)
    moved = watch._replace(
        pictures=pictures.where(known[:, None], frame[:, None]),
        spread=warp(watch.spread, flow),
        chance=warp(watch.chance, flow),
        clear=clear,
        youth=youth.maximum(0.5 * new),
        doubt=doubt,
        still=still,
    )
    return chosen(far, moved, watch), rest.where(far, pose), rest.where(far, drift)
