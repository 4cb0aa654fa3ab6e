"""The default prior for a whole clip: a weighted low-rank background, and clustered shrinkage of the rest."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._peers import ALONE, Peers
from dtmp_torch._tensors import assemble, frame_runs
from dtmp_torch.denoisers import clustered
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.turbo.background import LowRank, fit_background
from dtmp_torch.turbo.messages import Belief, Message

TUNING = clustered.Tuning(margin=0.8, time=0.55, doubt=0.1, habit=0.3, slope=1.8)
# Neighbours predict one another, so a frame's noise comes back to it and would slowly build up. After this many
# iterations the predictions move less and less, by a constant factor each time.
_FREE_ITERATIONS, _SETTLING = 8, 0.7


class ClipMemory(NamedTuple):
    """What one iteration hands to the next."""

    model: LowRank
    change: Tensor | None  # (..., T, H, W): the denoised frames less their background
    iterations: int


@dataclasses.dataclass(frozen=True)
class ClipPrior:
    """One joint denoiser of a noisy clip.

    At first the noise hides all but the background, so `plain` iterations fit only that. The rank stays at 1 for
    `narrow` iterations, until the weights have found the objects: a slow one would pass for a basis image.
    """

    rank: int
    rate: float
    image_denoiser: Denoiser
    plain: int
    narrow: int
    tuning: clustered.Tuning
    choose_rank: bool = False
    peers: Peers = ALONE

    def __call__(
        self,
        observed: Message,
        noise: Tensor,
        memory: ClipMemory | None,
        moved: Callable[[slice], Tensor] | None = None,
    ) -> Belief:
        """Denoise. `moved` gives a better guess at some frames, less their background, than their neighbours' mean."""
        clip = observed.mean
        last, before, done = memory or (None, None, 0)
        rank = 1 if done < self.narrow else self.rank
        model, leak = fit_background(observed, rank, self.rate, self.image_denoiser, last, self.choose_rank, self.peers)
        if done < self.plain:
            return Belief(model.frames(), model, leak, ClipMemory(model, None, done + 1))
        variance = observed.variance.expand(*clip.shape[:-2], 1, 1)

        around, offset = (None, 0) if before is None else self.peers.bordered(before)

        def look(run: slice) -> clustered.Evidence:
            noisy = clip[..., run, :, :] - model.frames(run)
            prediction = None
            if around is not None and around.shape[-3] > 1:
                shifted = slice(run.start + offset, run.stop + offset)
                prediction = clustered.predict(clustered.neighbours(around, shifted) if moved is None else moved(run))
            return clustered.weigh(noisy, variance[..., run, :, :], prediction, self.tuning)

        runs = frame_runs(clip)
        parts = clustered.shrink_clip(look, runs, clip.shape, self.tuning)
        alphas = []

        def next_part(run: slice) -> Tensor:
            part = next(parts)
            alphas.append(part.alpha + leak[..., run, :, :] * part.removed)
            return part.frames

        change = assemble(next_part, runs, -3)
        frames = model.frames().add_(change)
        if before is not None and done > _FREE_ITERATIONS:
            change = before.lerp(change, _SETTLING ** (done - _FREE_ITERATIONS))
        return Belief(frames, model, torch.cat(alphas, -3), ClipMemory(model, change, done + 1))
