"""Separate one long clip on several devices."""

import re

import torch
import torch.distributed as dist
from torch import Tensor

from dtmp_torch import methods
from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.peers import Group
from dtmp_torch.io.footage.region import Region, region_of
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.pipeline import clip, output, problem, trust
from dtmp_torch.results import Callback, Result, restrict_to_region, without_blank_fits

__all__ = ["separate", "share"]


def share(frames: int, group: dist.ProcessGroup | None = None) -> slice:
    """The run of a clip's frames that this process should hold."""
    rank, size = dist.get_rank(group), dist.get_world_size(group)
    frames = checks.integer(f"the frame count of a clip for {size} processes", frames, 2 * size)
    return slice(rank * frames // size, (rank + 1) * frames // size)


@torch.no_grad()
@public
def separate(
    y: Tensor,
    op: Framewise,
    method: str | AnyMethod = "fast",
    *,
    start: int = 0,
    group: dist.ProcessGroup | None = None,
    callback: Callback | None = None,
    lost: Tensor | None = None,
    roi: Region | None = None,
) -> Result:
    """Solve a clip whose frames are spread over the processes of `torch.distributed`, in the order of their ranks.

    Every process calls it with the measurements of its own frames, and gets the result for those. Only the
    background's statistics and the edge frames travel. If a process dies, the others raise ConnectionError, at the
    latest when the group's timeout ends. Under NCCL that needs `TORCH_NCCL_BLOCKING_WAIT=1` in the environment before
    the group is made; otherwise torch's watchdog ends the process. It computes no gradients.

    Args:
        y: this process's measurements.
        op: the clip's operator.
        method: "fast", or its settings. They must be the same in every process.
        start: the number of the whole clip's first frame.
        group: the default group when None.
        callback: called after each iteration, with this process's frames.
        lost: True where a reading of `y` is missing.
        roi: as for `separate`.
    """
    chosen = methods.resolve(method, {}, "offline")
    if type(chosen) is not methods.Fast or not isinstance(op, Framewise) or op.repeat:
        raise ValueError(
            f"several devices need method 'fast' and a new pattern each frame, got {chosen.name!r} and {op!r}"
        )
    start, callback = checks.integer("start", start, 0), checks.function("callback", callback)
    op = op.match_channels(checks.floating("y", y).shape[:-1])
    op.check_clip(y)
    region = None if roi is None else region_of(roi, op.shape)
    try:
        with torch.cuda.device_of(y):  # NCCL sends from the current device
            counts = torch.zeros(dist.get_world_size(group), dtype=torch.long, device=y.device)
            counts[dist.get_rank(group)] = y.shape[-len(op.shape)]
            dist.all_reduce(counts, group=group)
            peers = Group(counts.tolist(), group)
            checks.integer("rank", chosen.rank, 1, min(peers.counts))
            linear = problem.prepare_clip(chosen, y, op, start + peers.first, lost)
            result = output.to_user_layout(clip.solve_clip(chosen, linear, callback, peers)[1], linear)
            trust.check_fit(result.fit, op, y, linear, start + peers.first)
            return restrict_to_region(without_blank_fits(result), region)
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or re.search("gloo|nccl", str(error), re.IGNORECASE):
            raise ConnectionError(
                f"another process has died or stopped answering: {str(error).splitlines()[0]}"
            ) from error
        raise
