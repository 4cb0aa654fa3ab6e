"""The sums behind a run's figures."""

import dataclasses
from typing import Any

from dtmp_torch import metrics
from dtmp_torch.camera.status import Status
from dtmp_torch.cli.camera import Shot
from dtmp_torch.pipeline import trust
from dtmp_torch.results import Result

_MOST_NAMED = 1000  # failed frames
_SSIM_FRAMES = 16  # one frame in so many is scored, since that takes longer than to solve it


@dataclasses.dataclass
class Tally:
    """Its fields are stored in a checkpoint."""

    frames: int = 0
    dropped_frames: int = 0
    warm_up_frames: int = 0
    warm_up_seconds: float = 0.0
    seconds: float = 0.0  # in the solver, after the warm-up
    squared_error: float | None = None
    worst_error: float = 0.0
    unscored_frames: int = 0  # whose truth is not known
    stride: int = 1  # every such frame is kept for the contact sheet
    segments: int = 0  # finished pieces of each video
    saved_frames: int = 0  # how much of the arrays is final, with the dropped frames in them
    ssim_sum: float = 0.0
    ssim_frames: int = 0
    fit_sum: float = 0.0
    fitted_frames: int = 0
    worst_fit: float | None = None
    failed: list[int] = dataclasses.field(default_factory=list)  # the first few
    given_up: list[str] = dataclasses.field(default_factory=list)  # the pictures and videos that could not be made
    self_taught: str | None = None  # what that changed

    def fail(self, number: int) -> None:
        self.failed += [number][: _MOST_NAMED - len(self.failed)]

    def score(self, shot: Shot, result: Result) -> None:
        self.unscored_frames += shot.truth is None
        if (truth := shot.truth) is not None:
            error = float((result.frames - truth).square().mean())
            self.squared_error, self.worst_error = (self.squared_error or 0) + error, max(self.worst_error, error)
            if self.frames % _SSIM_FRAMES == 0 and min(result.mask.shape) >= metrics.SSIM_WINDOW:
                self.ssim_sum, self.ssim_frames = (
                    self.ssim_sum + metrics.ssim(result.frames, truth),
                    self.ssim_frames + 1,
                )
        if result.fit is not None and result.status != Status.BLANK:
            fit = float(result.fit)
            self.fit_sum, self.fitted_frames = self.fit_sum + fit, self.fitted_frames + 1
            self.worst_fit = fit if self.worst_fit is None else min(self.worst_fit, fit)
            if fit < trust.FAILED:
                self.fail(shot.number)

    def figures(self, rate: float, told: list[Warning]) -> dict[str, Any]:
        streamed, seconds = self.frames - self.warm_up_frames, self.seconds + self.warm_up_seconds
        found = {key: getattr(self, key) for key in ("frames", "warm_up_frames", "dropped_frames", "self_taught")}
        found |= {"seconds": seconds, "fps": streamed / self.seconds if streamed > 0 else self.frames / seconds}
        failed = set(self.failed).union(*(each.frames for each in told if isinstance(each, trust.FitWarning)))
        unseen = self.fitted_frames and (rate < 1 or failed)  # at rate 1 there is no reading to predict
        found |= {"fit": self.fit_sum / self.fitted_frames if unseen else None}
        found |= {"worst_fit": self.worst_fit if unseen else None, "failed_frames": sorted(failed)[:_MOST_NAMED]}
        if self.squared_error is not None:
            errors = {
                "psnr": self.squared_error / (self.frames - self.unscored_frames),
                "worst_frame_psnr": self.worst_error,
            }
            found |= {key: metrics.decibels(error) if error else None for key, error in errors.items()}
            found["ssim"] = self.ssim_sum / self.ssim_frames if self.ssim_frames else None
        return found | {"warnings": list(map(str, told))}
