"""Turbo message passing (Xue, Yuan and Yang): the paper's graph without its image factor."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from dtmp_torch._support.tensors import power
from dtmp_torch.denoisers import BestRank, SureLet
from dtmp_torch.turbo.extrinsic import as_matrix, each_group, extrinsic, low_rank_variance
from dtmp_torch.turbo.linear import LinearStep, grouped
from dtmp_torch.turbo.messages import Belief, Message


class Parts(NamedTuple):
    """The two messages, the noisy inputs that they came from, and the sparse estimate."""

    low_rank: Message
    sparse: Message
    inputs: tuple[Message, Message] | None
    foreground: Tensor


@dataclasses.dataclass(frozen=True)
class TMPPrior:
    """Updates the low-rank and the sparse part side by side, from damped inputs."""

    linear: LinearStep
    rank: int
    damping: float

    def __call__(self, observed: Message, noise: Tensor, last: Parts | None) -> Belief[Parts]:
        if last is None:
            unknown = Message(self.linear.blank(), grouped(power(self.linear.y)) / 2 + self.linear.floor)
            last = Parts(unknown, unknown, None, unknown.mean)
        for_low_rank, for_sparse = observed.minus(last.sparse), observed.minus(last.low_rank)
        if last.inputs is not None:
            for_low_rank = for_low_rank.toward(last.inputs[0], self.damping)
            for_sparse = for_sparse.toward(last.inputs[1], self.damping)

        background = as_matrix(BestRank(self.rank), for_low_rank)
        mean, alpha = extrinsic(background, for_low_rank)
        low_rank = Message(mean, low_rank_variance(for_low_rank, alpha, self.rank, mean.shape[-3]))

        foreground = each_group(SureLet(), for_sparse)
        mean, alpha = extrinsic(foreground, for_sparse)
        total = low_rank.mean + mean
        error = self.linear.error(self.linear.residual(total), noise)
        sparse = Message(mean, (error - low_rank.variance).maximum(error / 100))

        claimed = low_rank.variance + for_sparse.variance * alpha / (1 - alpha)
        memory = Parts(low_rank, sparse, (for_low_rank, for_sparse), foreground.estimate)
        return Belief(total, background.estimate, None, memory, claimed)
