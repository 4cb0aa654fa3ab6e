"""A prior with an image denoiser beside it, as in the paper. That gains most on smooth frames and at high rates."""

import dataclasses
from typing import Generic

from torch import Tensor

from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.kernels import constants
from dtmp_torch.turbo.extrinsic import each_frame
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.messages import Belief, Memory, Message, Prior
from dtmp_torch.turbo.steps import line_search


@dataclasses.dataclass(frozen=True)
class Merged(Generic[Memory]):
    """Each frame takes as much of the denoiser's message as makes the mean of the two fit the readings best."""

    prior: Prior[Memory]
    denoiser: Denoiser
    linear: LinearStep

    def __call__(self, observed: Message, noise: Tensor, memory: Memory | None) -> Belief[Memory]:
        belief, picture = self.prior(observed, noise, memory), each_frame(self.denoiser, observed)
        assert belief.alpha is not None
        alphas = [self.linear.sensing.pooled(x).clamp(0, constants.MAX_ALPHA) for x in (belief.alpha, picture.alpha)]
        own, other = (
            self.linear.residual(observed.mean.lerp(frames, 1 / (1 - alpha)))
            for frames, alpha in zip((belief.frames, picture.estimate), alphas, strict=True)
        )
        share = line_search(own, own - other, self.linear.floor)[..., None]
        share = share * (1 - alphas[0]) / (1 - alphas[1].lerp(alphas[0], share))  # the same mean, as one of estimates
        return belief._replace(
            frames=belief.frames.lerp(picture.estimate, share), alpha=alphas[0].lerp(alphas[1], share)
        )
