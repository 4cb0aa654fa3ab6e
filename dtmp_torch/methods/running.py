"""What the methods with a running low-rank background share."""

import dataclasses

from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch.background.background_model import LearningRates
from dtmp_torch.background.low_rank import LowRank, fit_background
from dtmp_torch.background.segmenter import SegmenterSettings
from dtmp_torch.denoisers import SlidingDCT
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import Method
from dtmp_torch.methods.keepers import FastStream, Follower, RunningKeeper
from dtmp_torch.priors.band_net import Part, shipped
from dtmp_torch.priors.shrinkage import Weights
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Memory, Message

NARROW = 4  # fits of a background at rank 1, before the weights have found the objects


@dataclasses.dataclass(frozen=True, kw_only=True)
class Running(Method[FastStream]):
    """A method whose background learns wherever the mask is clear, and follows the camera.

    Attributes:
        choose_rank: take `rank` as a limit, and drop the basis images that are faint or confined to a small part
            of the picture.
        adapt_frames: the time, in frames, over which a stream's background follows slow changes.
        absorb_frames: after how many frames an object that has stopped joins a stream's background.
    """

    choose_rank: bool = False
    adapt_frames: float = 40.0
    absorb_frames: float = 2000.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._convert(checks.boolean, "choose_rank")
        self._convert(checks.number, "adapt_frames", 1)
        self._convert(checks.number, "absorb_frames", 1)

    def lowers_rank(self) -> bool:
        return self.choose_rank

    def _denoiser(self) -> Denoiser:
        return SlidingDCT()

    def weights(self, y: Tensor, part: Part) -> Weights:
        return shipped(part, y.dtype, y.device)

    def _with_background(self, task: Task, found: Solution[Memory]) -> Solution[LowRank]:
        """Fit a background to frames that were solved without one."""
        sensing, clean, model = task.linear.sensing, Message(found.frames, found.observed.variance), None
        most = min(self.rank, sensing.shape[-3])
        for rank in [1] * NARROW * (most > 1) + [most] * 3:
            model = fit_background(clean, rank, sensing.rate, SlidingDCT(), model, self.choose_rank, task.peers)[0]
        assert model is not None
        return found._replace(background=model.frames()).remembering(model)

    def segmenter_settings(self) -> SegmenterSettings:
        return super().segmenter_settings()._replace(learning=LearningRates(self.adapt_frames, self.absorb_frames))

    def keeper(self) -> RunningKeeper:
        return RunningKeeper(self.rank, self.choose_rank, self._denoiser, self.weights)

    def follower(self) -> Follower:
        return Follower()
