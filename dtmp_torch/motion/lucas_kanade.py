"""Dense optical flow by Lucas and Kanade's method, coarse to fine."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dtmp_torch import kernels
from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.products import convolve
from dtmp_torch._support.tensors import constant, frame_mean
from dtmp_torch.kernels import constants, filters
from dtmp_torch.motion.warping import check_pair, warp, within

_SMALLEST = 6  # pixels along the short side of the coarsest level


@constant
def _binomial(dtype: torch.dtype, device: torch.device) -> Tensor:
    line = torch.tensor([1, 4, 6, 4, 1], dtype=dtype, device=device) / 16
    return line[:, None] * line


@kernels.reference_for(kernels.motion.halve)
def halve(pictures: Tensor) -> Tensor:
    """Blur pictures (B, C, H, W), and bring them to half their size."""
    # As channels of one picture they meet a depthwise convolution, which is many times faster.
    planes, (height, width) = filters.extend(pictures.flatten(0, 1)[None], 2), pictures.shape[-2:]
    weights = _binomial(pictures.dtype, pictures.device).expand(planes.shape[1], 1, 5, 5)
    blurred = convolve(planes, weights, groups=planes.shape[1])
    return F.interpolate(blurred, (height // 2, width // 2), mode="bilinear")[0].unflatten(0, pictures.shape[:2])


def pyramid(pictures: Tensor, smallest: int = _SMALLEST) -> list[Tensor]:
    """Pictures (B, C, H, W) at half the size again and again, the largest first."""
    levels = [pictures]
    while min(levels[-1].shape[-2:]) >= 2 * smallest:
        levels.append(halve(levels[-1]))
    return levels


def gradient(pictures: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences along x and y."""
    x = filters.extend(pictures, 1)
    return (x[..., 1:-1, 2:] - x[..., 1:-1, :-2]) / 2, (x[..., 2:, 1:-1] - x[..., :-2, 1:-1]) / 2


def resize_flow(flow: Tensor, shape: torch.Size) -> Tensor:
    """The same motion, for pictures of another size."""
    if flow.shape[-2:] == shape[-2:]:
        return flow
    if shape[-2:] == (2 * flow.shape[-2], 2 * flow.shape[-1]):
        return filters.enlarge(2 * flow, shape, 2)
    scaled = torch.stack([flow[:, 0] * (shape[-1] / flow.shape[-1]), flow[:, 1] * (shape[-2] / flow.shape[-2])], 1)
    return F.interpolate(scaled, shape[-2:], mode="bilinear")


@kernels.reference_for(kernels.motion.refine_flow)
def refine(pairs: Tensor, flow: Tensor, radius: int) -> Tensor:
    """Linearise about `flow`, and solve each window's least squares for the whole displacement."""
    first, second = pairs.split(1, 1)
    moved = warp(second, flow)
    dx, dy = gradient(first.lerp(moved, 0.5))
    misfit = first - moved
    target = torch.addcmul(torch.addcmul(misfit, dx, flow[:, :1]), dy, flow[:, 1:])
    error = misfit.square()
    weight = within(flow) / (1 + error / (frame_mean(error) / constants.FLOW_OUTLIER * 10 + 1e-12))
    wx, wy = weight * dx, weight * dy
    sums = filters.pool(torch.cat([wx * dx, wx * dy, wy * dy, wx * target, wy * target], 1), 2)
    wide = filters.enlarge(filters.blur(filters.pool(sums, 4)), sums.shape, 4)
    sums = filters.blur(sums, radius) + constants.FLOW_WIDE * wide + constants.FLOW_WHOLE * frame_mean(wide)
    xx, xy, yy, xt, yt = sums.split(1, 1)
    # A ridge toward the present flow, for edges along which nothing can be told.
    ridge = 1e-3 * (xx + yy) + 1e-9
    u, v = filters.pool(flow, 2).split(1, 1)
    xx, yy, xt, yt = xx + ridge, yy + ridge, xt + ridge * u, yt + ridge * v
    solved = torch.cat([yy * xt - xy * yt, xx * yt - xy * xt], 1) / (xx * yy - xy * xy)
    return filters.enlarge(solved, first.shape, 2)


class LucasKanade(nn.Module):
    """The default flow estimator. It follows displacements up to about a sixth of the picture's short side.

    Args:
        iterations: refinements at each level of the pyramid.
        radius: of the window in which the flow is taken as constant, in cells of 2×2 pixels.
    """

    def __init__(self, iterations: int = 3, radius: int = 2) -> None:
        super().__init__()
        self.iterations = checks.integer("iterations", iterations, 1)
        self.radius = checks.integer("radius", radius, 1, kernels.motion.LARGEST_RADIUS)

    @public
    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """The flow (B, 2, H, W) with `first(p) = second(p + flow(p))`, for pictures (B, C, H, W)."""
        check_pair(first, second)
        pair = torch.stack([first.mean(1), second.mean(1)], 1)
        pair = pair / (pair.abs().mean((1, 2, 3), keepdim=True) + torch.finfo(pair.dtype).tiny)
        levels = pyramid(pair)
        flow = torch.zeros_like(levels[-1])
        for level in reversed(levels):
            flow = resize_flow(flow, level.shape)
            for _ in range(self.iterations):
                flow = refine(level, flow, self.radius)
        return flow
