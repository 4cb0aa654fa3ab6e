"""torchvision's RAFT as a flow estimator."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.modules import borrowed
from dtmp_torch.motion.warping import check_pair

_STRIDE, _SMALLEST = 8, 128  # the sizes that RAFT accepts


class RAFT(nn.Module):
    """Adapts one of torchvision's RAFT models to grey pictures in [0, 1] of any size.

    Args:
        model: for instance `torchvision.models.optical_flow.raft_small(weights="DEFAULT")`.
        updates: how many refinements the model makes.
    """

    def __init__(self, model: nn.Module, updates: int = 12) -> None:
        super().__init__()
        self.model, self.updates = checks.function("model", model), checks.integer("updates", updates, 1)

    @public
    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """The flow (B, 2, H, W) with `first(p) = second(p + flow(p))`, for pictures (B, 1 or 3, H, W)."""
        check_pair(first, second)
        height, width = first.shape[-2:]
        below, right = (max(_SMALLEST - size, -size % _STRIDE) for size in (height, width))
        signed = torch.cat([first, second]).float() * 2 - 1
        pair = F.pad(signed, (0, right, 0, below), "replicate").expand(-1, 3, -1, -1)
        flow: Tensor = borrowed(self.model, pair)(*pair.chunk(2), num_flow_updates=self.updates)[-1]
        return flow[..., :height, :width].to(first.dtype)
