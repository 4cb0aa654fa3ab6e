"""Background subtraction of whole frames: the scene model, with no solver."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import checks, threads
from dtmp_torch._support.entry_points import as_tensor, full_precision
from dtmp_torch._support.files import PathLike
from dtmp_torch.background import masks
from dtmp_torch.background.segmenter import SegmenterState, initial_state, segment_recovered, upkeep
from dtmp_torch.camera.status import Status
from dtmp_torch.kernels import filters
from dtmp_torch.methods.fast import Fast
from dtmp_torch.operators.colour import from_rgb, to_rgb
from dtmp_torch.operators.framewise import MOST_FRAME_PIXELS
from dtmp_torch.pipeline import trust

__all__ = ["Subtractor"]

_WARM_UP = 3, 6, 12, 24, 48  # after so many frames
_SAMPLES = 24  # the most frames that a background is found from


class Subtractor:
    """Find the masks of ordinary video, as OpenCV's background subtractors do.

    Args:
        mask_threshold: the foreground probability above which a pixel is in the mask.
        mask_weights: a file from `teach_mask`, in place of the shipped weights.
        adapt_frames: the time, in frames, over which the background follows slow changes.
        absorb_frames: after how many frames an object that has stopped joins the background.
        frozen: stop the background from learning. It is an attribute, and can change at any time.
        fixed_camera: the camera never pans or zooms, though it may shake.

    >>> subtractor, frame = Subtractor(), np.tile(np.arange(100, 164, dtype=np.uint8), (48, 1))
    >>> int(subtractor.apply(frame).max()), subtractor.background().shape
    (0, (48, 64))
    """

    def __init__(
        self,
        *,
        mask_threshold: float = Fast.mask_threshold,
        mask_weights: PathLike | None = None,
        adapt_frames: float = Fast.adapt_frames,
        absorb_frames: float = Fast.absorb_frames,
        frozen: bool = False,
        fixed_camera: bool = False,
    ) -> None:
        learning: dict[str, Any] = {"adapt_frames": adapt_frames, "absorb_frames": absorb_frames}
        method = Fast(mask_threshold=mask_threshold, mask_weights=mask_weights, fixed_camera=fixed_camera, **learning)
        self._settings, self._threshold, self.frozen = method.segmenter_settings(), method.mask_threshold, frozen
        self._state: SegmenterState | None = None
        self._sharp = torch.empty(0)  # the background at full resolution, for the detail that the mask's own lacks
        self._kind: tuple[tuple[int, ...], torch.dtype, torch.device] | None = None  # of the frames
        self._as_array = False
        self._seen = 0
        self._early: list[Tensor] = []

    def _pixels(self, frame: Any) -> Tensor:
        """A frame as a solver would have it: (C, 1, H, W)."""
        given = as_tensor("frame", frame)
        if not isinstance(given, Tensor):
            raise TypeError(f"frame must be a NumPy array or a torch.Tensor, got {type(given).__name__}")
        if given.ndim < 2 or given.shape[2:] not in ((), (1,), (3,)):
            raise ValueError(f"frame must be grey (H, W) or colour (H, W, 3), got {tuple(given.shape)}")
        if given.shape[:2].numel() > MOST_FRAME_PIXELS:
            raise ValueError(f"the frame is {tuple(given.shape)}, and the limit is {MOST_FRAME_PIXELS} pixels")
        pixels, kind = checks.pixels("frame", given.detach()), (tuple(given.shape), given.dtype, given.device)
        if self._kind not in (None, kind):
            raise ValueError(f"the frame is {kind}, but those before it were {self._kind}")
        self._kind, self._as_array = kind, isinstance(frame, np.ndarray)
        pixels = torch.atleast_3d(pixels).permute(2, 0, 1)
        return (from_rgb(pixels[None]) if len(pixels) == 3 else pixels[None]).contiguous()

    def _begun(self, small: Tensor) -> SegmenterState:
        """The state before a frame. Early on it starts again and again, from what recurs in the frames so far."""
        if self._state is None or (self._seen == 1 and not self._early[0].diff().any()):  # a camera may start black
            self._seen, self._early, self._sharp = 1, [small], torch.empty(0)
            return initial_state(small[:, None])
        self._seen = max(self._seen, _WARM_UP[-1]) + 1 if self.frozen else self._seen + 1
        self._early = [*self._early, small] if self._seen <= _WARM_UP[-1] else []
        if self._seen not in _WARM_UP or int(self.status) in (Status.CUT, Status.LOST, Status.BLANK):
            return self._state if self.frozen else upkeep(self._state, self._seen)
        fresh = masks.first_state(torch.stack(self._early, 2), self._settings)
        return fresh if (fresh.camera.status == Status.STILL).item() else self._state

    @property
    def status(self) -> Tensor:
        """The camera's `Status` in the last frame, as an integer tensor with no axes."""
        if self._state is None:
            raise ValueError("there is no status before the first frame; call apply")
        return self._state.camera.status.long().view(())

    def apply(self, frame: Any) -> Any:
        """Learn from the next frame, and give its mask (H, W) as bytes of 0 and 255, in NumPy or torch as it came.

        A frame is grey (H, W) or colour (H, W, 3), in RGB or BGR. The first frames give the background.
        """
        with torch.no_grad(), full_precision(), threads.torch_alone(kernels.serve() or threads.lost_its_workers()):
            pixels = self._pixels(frame)
            small = masks.downscale(pixels, torch.Size()).squeeze(2)
            settings = self._settings._replace(learning=self._settings.learning._replace(frozen=bool(self.frozen)))
            state, logit, updates = segment_recovered(before := self._begun(small), small, settings)
            lit, rate = pixels * state.model.scale, filters.enlarge(updates.rate, pixels.shape)
            self._state, self._sharp = state, self._sharp.lerp(lit, rate) if self._sharp.numel() else lit
            if state.camera.status is not before.camera.status:
                trust.check_camera(state.camera.status, None, before.camera.status)
            probability = filters.enlarge(logit[0, 0].sigmoid(), pixels.shape, masks.FINE)
            return self._returned((probability > self._threshold).byte() * (255 * (self._seen > 1)))

    def background(self) -> Any:
        """The empty scene in the last frame's light, with the shape and the type of a frame."""
        if self._state is None or self._kind is None:
            raise ValueError("there is no background before the first frame; call apply")
        (shape, dtype, _), model, sharp = self._kind, self._state.model, self._sharp
        coarse = (model.pictures[:, 0] - model.offset).transpose(0, 1) - masks.pad_to_even(
            filters.pool(sharp, masks.FINE)
        )
        picture = (sharp + filters.enlarge(coarse, sharp.shape, masks.FINE)) / model.scale
        with full_precision():
            picture = (to_rgb(picture) if len(picture) == 3 else picture)[0].permute(1, 2, 0).reshape(shape)
        if not dtype.is_floating_point:
            peak = 1 if dtype == torch.bool else torch.iinfo(dtype).max
            picture = (picture.clamp(0 if peak < 256 or not dtype.is_signed else -1, 1) * peak).round()
        return self._returned(picture.to(dtype).contiguous())

    def _returned(self, picture: Tensor) -> Any:
        return picture.numpy() if self._as_array else picture
