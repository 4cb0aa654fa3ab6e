"""Turbo message passing (Xue, Yuan and Yang): the paper's graph without its image factor."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from dtmp_torch._support.tensors import power
from dtmp_torch.denoisers import BestRank, SureLet
from dtmp_torch.turbo.context import Context
from dtmp_torch.turbo.denoising import as_matrix, each_group, low_rank_variance, make_extrinsic
from dtmp_torch.turbo.linear import grouped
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

    rank: int
    damping: float

    def __call__(self, observed: Message, context: Context[Parts]) -> Belief[Parts]:
        linear, last = context.linear, context.memory
        if last is None:
            unknown = Message(linear.blank(), grouped(power(linear.y)) / 2 + linear.floor)
            last = Parts(unknown, unknown, None, unknown.mean)
        for_low_rank, for_sparse = observed - last.sparse, observed - last.low_rank
        if last.inputs is not None:
            for_low_rank = for_low_rank.toward(last.inputs[0], self.damping)
            for_sparse = for_sparse.toward(last.inputs[1], self.damping)

        background = as_matrix(BestRank(self.rank), for_low_rank)
        mean, alpha = make_extrinsic(background, for_low_rank)
        low_rank = Message(mean, low_rank_variance(for_low_rank, alpha, self.rank, mean.shape[-3]))

        foreground = each_group(SureLet(), for_sparse)
        mean, alpha = make_extrinsic(foreground, for_sparse)
        total = low_rank.mean + mean
        error = context.measured(total).variance
        sparse = Message(mean, (error - low_rank.variance).maximum(error / 100))

        claimed = low_rank.variance + for_sparse.variance * alpha / (1 - alpha)
        memory = Parts(low_rank, sparse, (for_low_rank, for_sparse), foreground.estimate)
        return Belief(Message(total, claimed), background.estimate, memory=memory)
