"""A few frames from all over a stream of any length."""

from typing import NamedTuple

from torch import Tensor

from dtmp_torch.background.background_model import BackgroundModel
from dtmp_torch.results import Result

_BUSY = 4e-4  # the masked share of a frame that shows something
_EMPTY = 0.02  # for how much any other frame counts


class Example(NamedTuple):
    """One of them."""

    number: int
    place: float  # how many frames that show something have come, up to it
    frame: Tensor
    probability: Tensor
    model: BackgroundModel | None  # as the frame met it


class Sample:
    """Keeps at most `count` frames, spread evenly over those in which something is masked."""

    def __init__(self, count: int) -> None:
        self.count, self.examples, self._place = count, list[Example](), 0.0

    def add(self, number: int, result: Result, model: BackgroundModel | None = None) -> None:
        kept = self.examples
        self._place += 1 if result.mask.count_nonzero() > _BUSY * result.mask.numel() else _EMPTY
        kept.append(Example(number, self._place, result.frames, result.probability, model))
        if len(kept) > self.count:
            del kept[min(range(1, self.count), key=lambda k: kept[k + 1].place - kept[k - 1].place)]
