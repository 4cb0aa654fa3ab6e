"""The default prior for a whole clip: a weighted low-rank background, and learned shrinkage of the rest."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from dtmp_torch._support.peers import ALONE, Peers
from dtmp_torch.background.low_rank import LowRank, fit_background
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.priors.shrinkage import Nearby, Weights, shrink_clip
from dtmp_torch.turbo.context import Context
from dtmp_torch.turbo.messages import Belief, Message

# Neighbours predict one another, so a frame's noise comes back to it and would slowly build up. After this many
# iterations the predictions move less and less, by a constant factor each time.
_FREE_ITERATIONS, _SETTLING = 8, 0.7


class ClipMemory(NamedTuple):
    """What one iteration hands to the next."""

    model: LowRank
    iterations: int
    change: Tensor | None = None  # (..., T, H, W): the denoised frames less their background
    excess: Tensor | None = None


@dataclasses.dataclass(frozen=True)
class ClipPrior:
    """One joint denoiser of a noisy clip.

    At first the noise hides all but the background, so `plain` iterations fit only that. The rank stays at 1 for
    `narrow` iterations, until the weights have found the objects: a slow one would pass for a basis image.
    """

    weights: Weights
    rank: int
    rate: float
    image_denoiser: Denoiser
    plain: int
    narrow: int
    choose_rank: bool = False
    peers: Peers = ALONE

    def background(self, observed: Message, last: LowRank | None, done: int) -> tuple[LowRank, Tensor]:
        """The background after `done` iterations, and its derivative by the noisy clip."""
        rank = 1 if done < self.narrow else self.rank
        return fit_background(observed, rank, self.rate, self.image_denoiser, last, self.choose_rank, self.peers)

    def __call__(
        self, observed: Message, context: Context[ClipMemory], moved: Tensor | None = None
    ) -> Belief[ClipMemory]:
        """Denoise. `moved` is a better guess at the frames, less their background, than their neighbours' mean."""
        last, done, before, excess = context.memory or (None, 0, None, None)
        model, leak = self.background(observed, last, done)
        if done < self.plain:
            return Belief(model.frames(), model, leak, ClipMemory(model, done + 1))
        nearby = None
        if before is not None and excess is not None and self.peers.frames(before.shape[-3]) > 1:
            around, offset = self.peers.bordered(before)
            if around is not before:
                excess = self.peers.bordered(excess.mT.flatten(-2))[0].unflatten(-1, (excess.shape[-1], -1)).mT
            nearby = Nearby(around, excess, offset, moved)
        shrunk, change = shrink_clip(self.weights, observed, model.gains, model.basis, nearby)
        if before is not None and done > _FREE_ITERATIONS:
            change = before.lerp(change, _SETTLING ** (done - _FREE_ITERATIONS))
        alpha = shrunk.alpha + leak * shrunk.removed
        return Belief(shrunk.frames, model, alpha, ClipMemory(model, done + 1, change, shrunk.excess))
