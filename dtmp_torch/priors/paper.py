"""The right half of the paper's factor graph: lines 4 to 19 of Algorithms 1 and 2. See docs/paper.md."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from dtmp_torch._support.tensors import power
from dtmp_torch.turbo.context import Context
from dtmp_torch.turbo.denoising import Denoised, low_rank_variance, make_extrinsic
from dtmp_torch.turbo.linear import LinearStep, grouped
from dtmp_torch.turbo.messages import Belief, Message

Factor = Callable[[Message], Denoised]
_REPEATED = 0.17  # the share of the image denoiser's error that is the same in every frame


class Split(NamedTuple):
    """What one iteration hands to the next: the foreground's message, and its estimate."""

    message: Message
    foreground: Tensor


@dataclasses.dataclass(frozen=True)
class PaperPrior:
    """Three factors on a clip or a frame: it is a picture, and the sum of a low-rank and a sparse part."""

    image_factor: Factor
    low_rank_factor: Factor
    sparse_factor: Factor
    rank: int
    frames: int  # the columns of the low-rank matrix
    start: Split

    def __call__(self, observed: Message, context: Context[Split]) -> Belief[Split]:
        last = context.memory or self.start
        image = context.measured(make_extrinsic(self.image_factor(observed), observed)[0])  # 4, 5

        # The image denoiser's blur does not average out over the frames, so the low-rank factor weighs it less.
        discounted = Message(image.mean, image.variance * (1 + _REPEATED * self.frames))
        noisy = discounted * observed - last.message  # 6 to 9
        low_rank = self.low_rank_factor(noisy)
        mean, alpha = make_extrinsic(low_rank, noisy)  # 10
        background = Message(mean, low_rank_variance(noisy, alpha, self.rank, self.frames))  # 11

        noisy = image * observed - background  # 6, 7, 12, 13
        sparse = self.sparse_factor(noisy)
        mean, _ = make_extrinsic(sparse, noisy)  # 14
        total = context.measured(background.mean + mean)  # 16, 17
        foreground = Message(mean, (total.variance - background.variance).maximum(total.variance / 100))  # 15
        merged = context.merge(image, total)  # 18, 19
        return Belief(merged, low_rank.estimate, memory=Split(foreground, sparse.estimate))


def first_split(linear: LinearStep, guess: Tensor, foreground: Tensor) -> Split:
    """The start: a foreground that is as uncertain as the whole guess."""
    return Split(Message(foreground, grouped(power(linear.residual(guess))) + linear.floor), foreground)
