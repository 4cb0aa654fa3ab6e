"""Background subtraction of whole frames: the scene model, with no solver."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import archive, checks, threads
from dtmp_torch._support.entry_points import as_tensor, full_precision
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.tensors import keep_heap
from dtmp_torch.background import background_model, masks, scales, segmenter
from dtmp_torch.background.segmenter import SegmenterState
from dtmp_torch.camera.status import Status
from dtmp_torch.io.stored import subtractor_state
from dtmp_torch.kernels import filters
from dtmp_torch.methods.fast import Fast
from dtmp_torch.operators.colour import from_rgb, mix_channels, mixing, to_rgb
from dtmp_torch.operators.framewise import MOST_FRAME_PIXELS
from dtmp_torch.pipeline import stream, trust
from dtmp_torch.tracking import tracker as tracking
from dtmp_torch.tracking.tracker import Tracker

__all__ = ["Subtractor"]

_WARM_UP = 3, 6, 12, 24, 48  # after so many frames, the background is found anew
_SAMPLES = 10  # from at most so many of them
_SHARPENING = 8  # frames between two updates of the background at full resolution
_LAG = 5  # frames: so that the upkeep falls on none of those, and on no end of a warm-up


def _planes(frame: Tensor, scale: Tensor | float = 1) -> Tensor:
    """A frame (H, W, C) as a solver would have it, times a scale: (C, 1, H, W)."""
    planes = frame[..., :3].permute(2, 0, 1)[:, None]
    if frame.dtype == torch.uint8:  # in fewer passes
        planes, scale = planes.to(torch.float32, memory_format=torch.contiguous_format), scale / 255
    else:
        planes = checks.pixels("frame", planes.contiguous())
    return mix_channels(mixing(planes.dtype, planes.device)[1] * scale, planes) if len(planes) == 3 else planes * scale


def _small(frame: Tensor, side: int) -> Tensor:
    """The same at the mask's resolution: (1, C, h, w)."""
    if frame.dtype == torch.uint8:
        small = scales.pooled(filters.halve_bytes(frame), side // 2)
        return scales.pad_to_even((from_rgb(small[None]) if len(small) == 3 else small[:, None]).transpose(0, 1))
    return scales.downscale(_planes(frame), torch.Size(), side).squeeze(2)


class Subtractor:
    """Find the masks of ordinary video, as OpenCV's background subtractors do.

    Args:
        mask_threshold: the foreground probability above which a pixel is in the mask.
        mask_weights: a file from `teach_mask`, in place of the shipped weights.
        mask_size: frames are halved, and again until their shorter side is under this. Raise it for tiny objects.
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
        mask_size: int = Fast.mask_size,
        adapt_frames: float = Fast.adapt_frames,
        absorb_frames: float = Fast.absorb_frames,
        frozen: bool = False,
        fixed_camera: bool = False,
    ) -> None:
        more: dict[str, Any] = {"mask_size": mask_size, "adapt_frames": adapt_frames, "absorb_frames": absorb_frames}
        method = Fast(mask_threshold=mask_threshold, mask_weights=mask_weights, fixed_camera=fixed_camera, **more)
        self._settings, self._threshold, self.frozen = method.segmenter_settings(), method.mask_threshold, frozen
        self._state: SegmenterState | None = None
        self._sharp = torch.empty(0)  # the background at full resolution, for the detail that the mask's own lacks
        self._kept = torch.empty(0)  # on cells: the share of it that the frames since its last update have left
        self._kind: tuple[tuple[int, ...], torch.dtype, torch.device] | None = None  # of the frames
        self._as_array = False
        self._seen = 0
        self._early: list[Tensor] = []
        self._weighed: tuple[Tensor, ...] = ()  # what has been worked out of those
        self._moved = False  # whether the camera seemed to, in any of them

    def _checked(self, frame: Any) -> Tensor:
        given = as_tensor("frame", frame)
        if not isinstance(given, Tensor):
            raise TypeError(f"frame must be a NumPy array or a torch.Tensor, got {type(given).__name__}")
        if given.ndim < 2 or given.shape[2:] not in ((), (1,), (3,), (4,)) or 0 in given.shape:
            raise ValueError(
                f"frame must be grey (H, W), colour (H, W, 3) or that with alpha, got {tuple(given.shape)}"
            )
        if given.shape[:2].numel() > MOST_FRAME_PIXELS:
            raise ValueError(f"the frame is {tuple(given.shape)}, and the limit is {MOST_FRAME_PIXELS} pixels")
        if self._kind not in (None, kind := (tuple(given.shape), given.dtype, given.device)):
            raise ValueError(f"the frame is {kind}, but those before it were {self._kind}")
        return given.detach()

    def _side(self, size: tuple[int, ...]) -> int:
        """Of the mask's pixels. A state that was loaded keeps its own."""
        if self._state is None:
            return scales.side_for(size, self._settings.mask_size)
        return scales.side_of(self._state.model.spread, size)

    def _warmed(self, state: SegmenterState, small: Tensor) -> SegmenterState:
        """Early on, the background is found again and again from what recurs. Four steps share that work."""
        end = next(count for count in _WARM_UP if count >= self._seen)
        if (status := int(state.camera.status)) in (Status.CUT, Status.LOST, Status.BLANK):
            self._early, self._weighed = [], ()
            return state
        self._early.append(small)
        self._moved |= status == Status.MOVING
        last = end if end < _SAMPLES else end - 3  # of the frames that count
        if self._seen < last or len(frames := self._early[: len(self._early) - self._seen + last]) < 2:
            return state
        if self._moved:  # this is slower, but tells a pan from traffic that passed for one against a poor background
            self._weighed = ()
            fresh = masks.first_state(torch.stack(self._early, 2), self._settings) if self._seen == end else state
            return fresh if int(fresh.camera.status) == Status.STILL else state
        if not self._weighed:
            samples = torch.stack(frames[:: -math.ceil(len(frames) / _SAMPLES)][::-1], 1)
            self._weighed = (masks.steadied(state.model, samples),)
        if self._seen >= end - 2 and len(self._weighed) == 1:
            self._weighed = background_model.levelled(self._weighed[0])
        if self._seen >= end - 1 and len(self._weighed) == 3:
            self._weighed += (background_model.recurrence(self._weighed[0]),)
        if self._seen < end:
            return state
        model, self._weighed = background_model.from_recurrence(*self._weighed), ()
        return SegmenterState(model, state.camera, model)

    def _begun(self, small: Tensor, frozen: bool, anew: bool) -> SegmenterState:
        """The state before a frame."""
        # A camera may start black.
        if self._state is None or anew or (self._seen == 1 and self._early and not self._early[0].diff().any()):
            self._seen, self._early, self._weighed, self._sharp = 1, [small], (), torch.empty(0)
            self._moved = False
            keep_heap()
            return segmenter.initial_state(small[:, None])
        self._seen = max(self._seen, _WARM_UP[-1]) + 1 if frozen else self._seen + 1
        if self._seen <= _WARM_UP[-1]:
            return segmenter.upkeep(self._warmed(self._state, small), self._seen + _LAG)
        self._early, self._weighed = [], ()
        return self._state if frozen else segmenter.upkeep(self._state, self._seen + _LAG)

    def _segment(self, frame: Any, rate: float) -> tuple[Tensor, Tensor]:
        with torch.no_grad(), full_precision(), threads.torch_alone(kernels.serve() or threads.lost_its_workers()):
            given, frozen = self._checked(frame), bool(self.frozen) or rate == 0
            whole, side = torch.atleast_3d(given), self._side(size := given.shape[:2])
            small, learning = _small(whole, side), self._settings.learning._replace(frozen=frozen)
            learning = learning._replace(adapt_frames=1 / rate) if rate > 0 else learning
            self._kind, self._as_array = (tuple(given.shape), given.dtype, given.device), isinstance(frame, np.ndarray)
            before = self._begun(small, frozen, rate >= 1)
            state, logit, updates = segmenter.segment_recovered(
                before, small, self._settings._replace(learning=learning)
            )
            examined, scale = state.camera.status is not before.camera.status, state.model.scale.view(())
            self._state, is_first = state, not self._sharp.numel()
            self._kept = torch.ones_like(updates.rate) if is_first else self._kept * (1 - updates.rate)
            if is_first:
                self._sharp = _planes(whole, scale)
            elif (examined or self._seen % _SHARPENING == 2) and not frozen:
                taken = (1 - self._kept) * updates.clear.maximum(updates.rate)
                shares = scales.refined(taken, size, side, filters.CELL)
                self._sharp, self._kept = filters.mix(self._sharp, _planes(whole, scale), shares), self._kept + taken
            if examined:
                trust.check_camera(state.camera.status, None, before.camera.status)
            probability = scales.enlarged(logit[0, 0].sigmoid() * (self._seen > 1), size, side)
            return probability, probability > self._threshold

    @property
    def status(self) -> Tensor:
        """The camera's `Status` in the last frame, as an integer tensor with no axes."""
        if self._state is None:
            raise ValueError("there is no status before the first frame; call apply")
        return self._state.camera.status.long().view(())

    def apply(self, frame: Any, fgmask: Any = None, learningRate: float = -1) -> Any:
        """Learn from the next frame, and give its mask (H, W) as bytes of 0 and 255, in NumPy or torch as it came.

        Args:
            frame: grey (H, W), or colour (H, W, 3) in RGB or BGR, perhaps with alpha. The first give the background.
            fgmask: as in OpenCV, an array that gets the mask if it has its shape and type.
            learningRate: 0 freezes the background for this frame, and 1 starts again from it. A value between them
                stands for 1 / `adapt_frames`, and a negative one leaves that as it is.
        """
        rate = checks.number("learningRate", learningRate, -math.inf)
        mask = self._returned(self._segment(frame, rate)[1].view(torch.uint8) * 255)
        if type(fgmask) is not type(mask) or (fgmask.shape, fgmask.dtype) != (mask.shape, mask.dtype):
            return mask
        fgmask[...] = mask
        return fgmask

    def background(self) -> Any:
        """The empty scene in the last frame's light, with the shape and the type of a frame. Any alpha is opaque."""
        if self._state is None or self._kind is None:
            raise ValueError("there is no background before the first frame; call apply")
        (shape, dtype, _), model, sharp = self._kind, self._state.model, self._sharp
        coarse, side = (model.pictures[:, 0] - model.offset).transpose(0, 1), self._side(shape[:2])
        coarse = coarse - scales.pad_to_even(scales.pooled(sharp, side))
        picture = (sharp + scales.enlarged(coarse, sharp.shape, side)) / model.scale
        with full_precision():
            picture = (to_rgb(picture) if len(picture) == 3 else picture)[0].permute(1, 2, 0)
        picture = torch.nn.functional.pad(picture, (0, int(shape[2:] == (4,))), value=1).reshape(shape)
        if not dtype.is_floating_point:
            peak = 1 if dtype == torch.bool else torch.iinfo(dtype).max
            picture = (picture.clamp(0 if peak < 256 or not dtype.is_signed else -1, 1) * peak).round()
        return self._returned(picture.to(dtype).contiguous())

    def getBackgroundImage(self) -> Any:
        """OpenCV's name for `background`."""
        return self.background()

    def _returned(self, picture: Tensor) -> Any:
        return picture.numpy() if self._as_array else picture

    def save(self, path: PathLike, *, tracker: Tracker | None = None) -> None:
        """Write all that it and any `tracker` remember to an `.npz` file that every later release reads."""
        header, arrays = checkpoint(self)
        header |= {} if tracker is None else {"tracker": tracking.pack(tracker)}
        archive.write(path, subtractor_state.KIND, subtractor_state.VERSION, header, arrays)

    def load(self, path: PathLike, device: torch.device | str = "cpu", *, tracker: Tracker | None = None) -> None:
        """Go on from a file that one with the same mask weights saved."""
        with archive.read(path, subtractor_state.KIND, subtractor_state.VERSION) as file:
            tracked = {} if tracker is None else tracking.unpacked(tracker, file.header["tracker"])
            resume(self, file, torch.device(device))
        if tracker is not None:
            vars(tracker).update(tracked)


def segment(subtractor: Subtractor, frame: Tensor) -> tuple[Tensor, Tensor]:
    """`apply`, giving the probability and a boolean mask."""
    return subtractor._segment(frame, -1)  # noqa: SLF001


def checkpoint(subtractor: Subtractor) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays that `save` writes, for a file that holds more."""
    own = vars(subtractor)
    header = {
        "mask_weights": repr(own["_settings"].weights),
        "seen": own["_seen"],
        "moved": own["_moved"],
        "frame": None,
    }
    if (state := own["_state"]) is None:
        return header, {}
    header["frame"] = {"shape": own["_kind"][0], "dtype": str(own["_kind"][1]), "is_array": own["_as_array"]}
    fields = {
        "sharp": own["_sharp"],
        "kept": own["_kept"],
        "early": torch.cat([state.model.spread[:0], *own["_early"]]),
    }
    return header, subtractor_state.pack(fields | stream.segmenter_fields(state))


def resume(subtractor: Subtractor, file: archive.Archive, device: torch.device) -> None:
    """`load` from such a file."""
    own, frame = vars(subtractor), file.header["frame"]
    archive.check_same(file.header, {"mask_weights": repr(own["_settings"].weights)})
    found: dict[str, Any] = {
        "_seen": checks.integer("seen", file.header["seen"], 0),
        "_state": None,
        "_kind": None,
        "_weighed": (),
        "_moved": checks.boolean("moved", file.header["moved"]),
    }
    if frame is not None:
        fields = subtractor_state.unpack(file, device, shape := tuple(frame["shape"]))
        dtypes = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}
        found |= {
            "_kind": (shape, dtypes[frame["dtype"]], fields["sharp"].device),
            "_state": stream.segmenter_from(fields),
        }
        found |= {"_sharp": fields["sharp"], "_kept": fields["kept"], "_early": list(fields["early"][:, None])}
        found["_as_array"] = bool(frame["is_array"]) and device.type == "cpu"
    own.update(found)
    keep_heap()
