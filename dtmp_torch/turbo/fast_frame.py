"""The default prior for one frame of a stream: the scene's background, and clustered shrinkage of the rest."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from dtmp_torch import _cells
from dtmp_torch.denoisers import clustered
from dtmp_torch.turbo.background import compose, fit_gains
from dtmp_torch.turbo.messages import Belief, Message
from dtmp_torch.turbo.scene import Scene

TUNING = clustered.Tuning(margin=0.85, time=0.5, doubt=0.05, habit=0.4, slope=0.5)


class FrameMemory(NamedTuple):
    """What the last iteration found."""

    gains: Tensor  # (..., 1, rank)
    change: Tensor  # (..., 1, H, W): the denoised frame less its background
    excess: Tensor  # each band's unexplained energy beyond the noise


@dataclasses.dataclass(frozen=True)
class FramePrior:
    """A denoiser of one noisy frame that remembers the frames before it."""

    scene: Scene
    coarse_basis: Tensor
    prediction: clustered.Prediction  # of the frame less its background
    excess: Tensor  # the previous frame's
    tuning: clustered.Tuning

    def __call__(self, observed: Message, noise: Tensor, memory: FrameMemory | None) -> Belief:
        gains = fit_gains(_cells.pool(observed.mean), self.scene.weight, self.coarse_basis)
        background = compose(gains, self.scene.basis)
        evidence = clustered.weigh(observed.mean - background, observed.variance, self.prediction, self.tuning)
        shrunk = clustered.shrink(evidence, 1 + self.excess / evidence.variance, background.shape, self.tuning)
        found = FrameMemory(gains, shrunk.frames, (evidence.energy - 1) * evidence.variance)
        return Belief(background + shrunk.frames, background, shrunk.alpha, found)
