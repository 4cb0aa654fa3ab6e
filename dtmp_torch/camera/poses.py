"""The camera's own motion, as an affine map.

A pose (N, 3, 3) takes a pixel of a frame to its place in a reference picture. Both are measured from the centre, in
units of half the long side, so one pose serves a picture at any resolution.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.products import product
from dtmp_torch._support.tensors import constant, frame_mean, readable_without_sync
from dtmp_torch.kernels import constants as K, filters
from dtmp_torch.motion.lucas_kanade import gradient, pyramid
from dtmp_torch.motion.warping import pixel_grid, warp, within

_GREY = 3.0  # contrasts: added to pictures that have no mean, since a fit expects a brightness
_STEPS = 3  # of Gauss-Newton at each level
SMALLEST = 20  # pixels along the short side: in fewer, a pan cannot be told from an object


@constant
def places(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Each pixel's (x, y, 1) in the units of a pose, as (3, H, W)."""
    grid = pixel_grid(height, width, dtype, device)
    x, y = ((grid[i] - (size - 1) / 2) * (2 / max(height, width)) for i, size in enumerate((width, height)))
    return torch.stack([x, y, torch.ones_like(x)])


@constant
def _identities(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(3, dtype=dtype, device=device).expand(count, 3, 3)


def at_rest(count: int, like: Tensor) -> Tensor:
    """`count` identity poses."""
    return _identities(count, like.dtype, like.device)


def shifted(shift: Tensor, shape: torch.Size) -> Tensor:
    """The poses for shifts (N, 2), in pixels of a picture of `shape`."""
    return at_rest(1, shift).add(F.pad(shift[..., None], (2, 0, 0, 1)), alpha=2 / max(shape[-2:]))


def inverse(pose: Tensor) -> Tensor:
    """The poses that lead back."""
    if readable_without_sync(pose):
        return torch.linalg.inv_ex(pose).inverse
    cofactors = torch.linalg.cross(pose.roll(-1, 1), pose.roll(1, 1))  # a graph must not hold cuBLAS's inverse
    return (cofactors / cofactors[:, 2:, 2:]).mT  # the last row is (0, 0, 1), so that one is the determinant


def flow_of(pose: Tensor, shape: torch.Size) -> Tensor:
    """The flow (N, 2, H, W) that warps a reference picture into the frame."""
    height, width = shape[-2:]
    change = (pose - at_rest(1, pose))[:, :2] * (max(height, width) / 2)
    return product(change, places(height, width, pose.dtype, pose.device).flatten(1)).view(-1, 2, height, width)


def reach(pose: Tensor, shape: torch.Size) -> Tensor:
    """About how many pixels (N, 1, 1) a pose moves a corner by."""
    return (pose - at_rest(1, pose)).square().sum((1, 2), keepdim=True).sqrt() * (max(shape[-2:]) / 2)


def _misfit(frames: Tensor, reference: Tensor, pose: Tensor) -> tuple[Tensor, Tensor]:
    """The reference as the frames see it, and how far each pixel fits."""
    flow = flow_of(pose, frames.shape)
    moved, inside = warp(reference, flow), within(flow).to(frames.dtype)
    weight = inside
    for _ in range(2):  # the light may have changed; the second fit leaves out the objects that the first found
        moved = moved * (frame_mean(weight * frames * moved) / (frame_mean(weight * moved.square()) + 1e-12))
        error = filters.blur((frames - moved).square()) + K.POSE_GRAIN**2
        typical = (frame_mean(inside * error.log()) / (frame_mean(inside) + 1e-6)).exp()  # objects barely raise it
        weight = inside / (1 + error / (K.POSE_INLIER * typical)).square()
    return moved, weight


def least_squares(jacobian: Tensor, weight: Tensor, misfit: Tensor) -> Tensor:
    """The change (N, 2, k) in a flow's coefficients that best explains a misfit, for a Jacobian (N, 2k, pixels)."""
    count = jacobian.shape[1]
    normal, pull = ((jacobian * weight.flatten(2)) @ torch.cat([jacobian, misfit.flatten(2)], 1).mT).split(count, -1)
    # The ridge holds the flow still along directions that the picture's texture says nothing of.
    ridge = (1e-3 * normal.diagonal(0, 1, 2).mean(1) + 1e-6)[:, None].expand(-1, count).diag_embed()
    return torch.linalg.solve_ex(normal + ridge, pull).result.view(-1, 2, count // 2)


@kernels.reference_for(kernels.motion.pose_step)
def step(pairs: Tensor, pose: Tensor) -> Tensor:
    """A step of Gauss and Newton, for frames and references (N, 2, H, W)."""
    (height, width), (frames, reference) = pairs.shape[-2:], pairs.split(1, 1)
    moved, weight = _misfit(frames, reference, pose)
    slopes = torch.cat(gradient(frames.lerp(moved, 0.5)), 1) * (max(height, width) / 2)
    jacobian = (slopes[:, :, None] * places(height, width, frames.dtype, frames.device)).flatten(3).flatten(1, 2)
    change = least_squares(jacobian, weight, frames - moved).clamp(-K.POSE_MAX_STEP, K.POSE_MAX_STEP)
    return torch.baddbmm(pose, pose[..., :2], change)


def fit(frames: Tensor, reference: Tensor, pose: Tensor) -> Tensor:
    """Refine the poses of frames (N, 1, H, W) against reference pictures, coarse to fine, ignoring what moves."""
    pair = torch.cat([frames, reference], 1).detach() / _GREY + 1
    for level in reversed(pyramid(pair, SMALLEST)):
        for _ in range(_STEPS):
            pose = step(level, pose)
    return pose
