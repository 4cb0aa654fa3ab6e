"""Optical flow and warping.

A flow estimator is any callable `flow(first, second)` that takes two batches (B, 1, H, W) and returns (B, 2, H, W):
the displacement (x, y), in pixels, for which `first(p) = second(p + flow(p))`.
"""

from torch import Tensor

from dtmp_torch._support.entry_points import public
from dtmp_torch.motion import warping
from dtmp_torch.motion.lucas_kanade import LucasKanade
from dtmp_torch.motion.raft import RAFT

__all__ = ["RAFT", "LucasKanade", "warp"]


@public
def warp(pictures: Tensor, flow: Tensor, mode: str = "bilinear") -> Tensor:
    """Sample `pictures` (B, C, H, W) at `p + flow(p)`, "bilinear" or "bicubic". The edge repeats outward."""
    shapes = [tuple(x.shape) for x in (pictures, flow) if isinstance(x, Tensor)]
    if len(shapes) < 2:
        raise TypeError(f"pictures and flow must be tensors, got {type(pictures).__name__} and {type(flow).__name__}")
    if not (pictures.ndim == flow.ndim == 4 and flow.shape[1] == 2 and len(flow) in (1, len(pictures))):
        raise ValueError(f"warp takes pictures (B, C, H, W) and a flow (B, 2, H, W), got {shapes[0]} and {shapes[1]}")
    return warping.warp(pictures, flow, mode)
