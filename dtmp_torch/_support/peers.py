"""The processes that share a clip, each holding a run of its frames."""

import torch
import torch.distributed as dist
from torch import Tensor


class Peers:
    """One process alone, for which every exchange is trivial."""

    first = 0  # where this process's frames start in the clip

    def frames(self, own: int) -> int:
        """The whole clip's frame count."""
        return own

    def total(self, x: Tensor) -> Tensor:
        """The sum over the processes."""
        return x

    def mean(self, x: Tensor) -> Tensor:
        """The mean over the processes."""
        return x

    def bordered(self, x: Tensor) -> tuple[Tensor, int]:
        """Frames (..., T, H, W) with the neighbouring processes' edge frames, and how many were put before them."""
        return x, 0


ALONE = Peers()


class Group(Peers):
    """The processes of a `torch.distributed` group, in the order of their frames."""

    def __init__(self, counts: list[int], group: dist.ProcessGroup | None) -> None:
        self.group, self.rank, self.counts = group, dist.get_rank(group), counts
        self.first = sum(counts[: self.rank])

    def frames(self, own: int) -> int:
        return sum(self.counts)

    def total(self, x: Tensor) -> Tensor:
        x = x.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(x, group=self.group)
        return x

    def mean(self, x: Tensor) -> Tensor:
        return self.total(x * (self.counts[self.rank] / sum(self.counts)))

    def bordered(self, x: Tensor) -> tuple[Tensor, int]:
        received: list[list[Tensor]] = [[], []]
        operations = []
        for side, (peer, edge) in enumerate(((self.rank - 1, x[..., :1, :, :]), (self.rank + 1, x[..., -1:, :, :]))):
            if 0 <= peer < len(self.counts):
                received[side].append(x.new_empty(edge.shape))
                peer = peer if self.group is None else dist.get_global_rank(self.group, peer)
                operations.append(dist.P2POp(dist.isend, edge.contiguous(), peer, self.group))
                operations.append(dist.P2POp(dist.irecv, received[side][0], peer, self.group))
        for request in dist.batch_isend_irecv(operations) if operations else ():
            request.wait()
        return torch.cat([*received[0], x, *received[1]], -3), len(received[0])
