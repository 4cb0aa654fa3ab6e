"""The right half of the paper's factor graph: lines 4 to 19 of Algorithms 1 and 2. See docs/paper.md."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from dtmp_torch._support.tensors import power
from dtmp_torch.turbo.extrinsic import Denoised, extrinsic, low_rank_variance
from dtmp_torch.turbo.linear import LinearStep, grouped
from dtmp_torch.turbo.messages import Belief, Message
from dtmp_torch.turbo.steps import line_search

Factor = Callable[[Message], Denoised]
_REPEATED = 0.17  # the share of the image denoiser's error that is the same in every frame


class Split(NamedTuple):
    """What one iteration hands to the next: the foreground's message, and its estimate."""

    message: Message
    foreground: Tensor


@dataclasses.dataclass(frozen=True)
class PaperPrior:
    """Three factors on a clip or a frame: it is a picture, and the sum of a low-rank and a sparse part."""

    linear: LinearStep
    image_factor: Factor
    low_rank_factor: Factor
    sparse_factor: Factor
    rank: int
    frames: int  # the columns of the low-rank matrix
    start: Split

    def __call__(self, observed: Message, noise: Tensor, last: Split | None) -> Belief[Split]:
        linear, last = self.linear, last or self.start

        picture, _ = extrinsic(self.image_factor(observed), observed)  # 4
        picture_residual = linear.residual(picture)
        image = Message(picture, linear.error(picture_residual, noise))  # 5

        noisy = self.discounted(image).times(observed).minus(last.message)  # 6 to 9
        low_rank = self.low_rank_factor(noisy)
        mean, alpha = extrinsic(low_rank, noisy)  # 10
        background = Message(mean, low_rank_variance(noisy, alpha, self.rank, self.frames))  # 11

        noisy = image.times(observed).minus(background)  # 6, 7, 12, 13
        sparse = self.sparse_factor(noisy)
        mean, _ = extrinsic(sparse, noisy)  # 14
        sum_residual = linear.residual(background.mean + mean)
        total = Message(background.mean + mean, linear.error(sum_residual, noise))  # 16, 17
        foreground = Message(mean, (total.variance - background.variance).maximum(total.variance / 100))  # 15

        merged = self.merge(image, picture_residual, total, sum_residual)  # 18, 19
        memory = Split(foreground, sparse.estimate)
        return Belief(merged, low_rank.estimate, None, memory, claimed=image.times(total).variance)

    def discounted(self, image: Message) -> Message:
        """The image message as the low-rank factor should weigh it: its blur does not average out over frames."""
        return Message(image.mean, image.variance * (1 + _REPEATED * self.frames))

    def merge(self, image: Message, image_residual: Tensor, total: Message, sum_residual: Tensor) -> Tensor:
        """The best mean of two messages whose errors are correlated. Their residuals measure that correlation."""
        share = line_search(image_residual, image_residual - sum_residual, self.linear.floor)
        return image.mean.lerp(total.mean, share[..., None])


def first_split(linear: LinearStep, guess: Tensor, foreground: Tensor) -> Split:
    """The start: a foreground that is as uncertain as the whole guess."""
    return Split(Message(foreground, grouped(power(linear.residual(guess))) + linear.floor), foreground)
