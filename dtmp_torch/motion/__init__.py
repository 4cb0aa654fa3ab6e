"""Optical flow and warping.

A flow estimator is any callable `flow(first, second)` that takes two batches (B, 1, H, W) and returns (B, 2, H, W):
the displacement (x, y), in pixels, for which `first(p) = second(p + flow(p))`.
"""

from dtmp_torch._support.doors import public
from dtmp_torch.motion import warping
from dtmp_torch.motion.lucas_kanade import LucasKanade
from dtmp_torch.motion.raft import RAFT

__all__ = ["RAFT", "LucasKanade", "warp"]

warp = public(warping.warp)
warp.__module__ = __name__  # where pickle finds it
