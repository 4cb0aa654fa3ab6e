"""One frame of the mask, at its own resolution: find the camera, and then the objects.

A camera is still until it is proven to move. A background that is given up is kept, and is taken back when it fits.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.fusion import fusable
from dtmp_torch._support.tensors import frame_mean, select
from dtmp_torch.background import background_model, compensation, mask_net, standing
from dtmp_torch.background.background_model import BackgroundModel, LearningRates, UpdateRates, segment
from dtmp_torch.camera import evidence, poses, registration, status
from dtmp_torch.camera.registration import Look, Motion
from dtmp_torch.camera.status import Camera, Sight, Status
from dtmp_torch.kernels import constants as K
from dtmp_torch.kernels.branches import holds, may_hold
from dtmp_torch.motion.warping import warp

_LEAST = 0.25  # of the mask's pixels: a smaller shift is left in, since resampling would blur more
_PAN_RATE = 0.15  # the least learning rate of a solver's background in a pan
_QUIET = 0.1  # contrasts: the spread of a quiet scene
MASK_SIZE = 320  # masks of real scenes are best where they are found on 135 to 270 rows
NO_OBJECT = -4.0  # the log odds where nothing can be judged

Unbiased = Callable[[], Tensor] | None  # gives a solver's frame in white noise, which leans on no background


class SegmenterState(NamedTuple):
    """All that the segmenter remembers of N cameras."""

    model: BackgroundModel
    camera: Camera
    home: BackgroundModel  # the last that a still camera had learnt


Hold = Callable[[SegmenterState], SegmenterState]  # `hold_objects`, or a recording of it


class SegmenterSettings(NamedTuple):
    """A method's choices for the segmenter."""

    learning: LearningRates = LearningRates()
    twice: bool = False  # whether the log odds are the mean of those for the frame and for its mirror image
    weights: mask_net.MaskWeights | None = None  # the shipped ones when None
    fixed_camera: bool = False
    mask_size: int = MASK_SIZE


class Segmented(NamedTuple):
    """What one frame gives."""

    state: SegmenterState
    logit: Tensor  # (N, 1, h, w): the log odds of an object
    updates: UpdateRates


def initial_state(frames: Tensor) -> SegmenterState:
    """From frames (N, T, C, h, w) of a camera at rest."""
    model = background_model.initialise(frames)
    return SegmenterState(model, status.still_cameras(frames), model)


def follows(state: SegmenterState, settings: SegmenterSettings) -> bool:
    return (
        not (settings.fixed_camera or settings.learning.frozen) and min(state.model.spread.shape[-2:]) >= poses.SMALLEST
    )


def compensate_pan(
    state: SegmenterState, look: Look, settings: SegmenterSettings
) -> tuple[SegmenterState, Motion | None]:
    """Move the backgrounds of moving cameras to their next frame. The motion `fits` for those that were moved."""
    model, camera, home = state
    if not (follows(state, settings) and holds("is moving", moving := camera.status == Status.MOVING.value)):
        return state, None
    motion, shape = registration.register(look, model.pictures[:, 0, :1]), model.spread.shape
    moved = moving & motion.fits & (poses.reach(motion.pose, shape) > _LEAST / 2)
    found = (
        compensation.warp_model(model, motion.flow(shape)),
        status.under_way(camera, motion, shape),
    )
    return SegmenterState(*select(moved, found, (model, camera)), home), motion._replace(fits=moved)


def find_pose(model: BackgroundModel, frame: Tensor) -> tuple[Tensor | None, Tensor]:
    """The pose of a frame that is near its background, or None if it is known to be at rest, and `shake`'s match."""
    shift, match = registration.shake(frame, model.scale, model.pictures)
    if not may_hold("shakes", shift := F.hardshrink(shift, _LEAST)):
        return None, match
    # A blank frame matches at any shift, and would gain a border of background that passes for a picture.
    variance = (frame[:, :1] * model.scale).detach().var((1, 2, 3), correction=0)[:, None]
    return poses.shifted(shift * (variance > K.BLANK_VARIANCE), frame.shape), match


@fusable
def _segment(before: SegmenterState, frame: Tensor, pose: Tensor | None, settings: SegmenterSettings) -> Segmented:
    """Segment a frame that was aligned from a pose, and give the answers as the camera saw it."""
    model, logit, updates = segment(before.model, frame, mask_net.layers(settings.weights, frame), settings.learning)
    if settings.twice:
        mirrored = mask_net.layers(settings.weights, frame, mirrored=True)
        logit = logit.lerp(segment(before.model, frame, mirrored, settings.learning)[1], 0.5)
    if not settings.learning.frozen:
        model = background_model.relearn_highlights(before.model, model)
    if pose is not None:
        logit = warp(logit, poses.flow_of(pose, logit.shape))
    return Segmented(before._replace(model=model), logit, updates)


def _examine(
    state: SegmenterState,
    frame: Tensor,
    aligned: Tensor,
    pose: Tensor | None,
    level: Tensor,
    unbiased: Unbiased,
    settings: SegmenterSettings,
) -> Segmented:
    """Find the status of cameras that are in doubt, and segment their frames if that makes sense."""
    (model, camera, home), learns = state, not settings.learning.frozen
    fitted, lit, exposed = compensation.fill_unknown(model, aligned, camera.status == Status.MOVING)
    model = model._replace(pictures=fitted.pictures)
    unlit = torch.addcmul(model.offset, frame, model.scale)
    is_flat = evidence.is_flat(unlit[:, :1], model.pictures[:, 0, :1], model.offset[:, :1])
    earned, blank = frame_mean(model.learning_rate)[:, 0] < standing.EARNED, is_flat | (exposed[:, 0] < 0.5)
    unit = (frame_mean(model.spread[:, :1]).detach() / _QUIET).clamp_min(1)  # what varies by itself is no evidence
    kept = home.pictures[:, 0, :1] * (model.scale / home.scale)
    steadied = torch.addcmul(model.offset, aligned, model.scale)[:, :1]
    lumas = torch.cat([unlit[:, :1], steadied, lit[:, :1], model.pictures[:, :3, 0], kept], 1).detach() / unit
    raw, steadied, relit, background, past, kept = lumas.split([1, 1, 1, 1, 2, 1], 1)
    noisy, gain = None if unbiased is None else unbiased()[:, :1], fitted.scale.detach() / model.scale.detach()
    objects = fitted.occupancy.detach(), frame_mean(model.still)[:, 0] > K.GHOST_FRAMES
    unrest = model.activity.minimum(model.spread[:, :1])  # an object that was masked as it passed has left no trace
    sight = Sight(raw, noisy, steadied, relit, gain, blank, background, earned, past, *objects, kept, unrest)
    verdict = status.examine(camera, level, sight, follows(state, settings), learns)
    if not learns:
        return _segment(state._replace(camera=verdict.camera), aligned, pose, settings)

    # What motion or blur explains is no object. Nor is it a ghost, or a blurred frame would soon be the background.
    moving, blurred = (verdict.camera.status[..., None] == each for each in (Status.MOVING, Status.BLURRED))
    ready = model._replace(
        spread=model.spread.maximum(verdict.tolerance * unit), ghost_score=model.ghost_score * ~blurred
    )
    ready = ready._replace(learning_rate=fitted.learning_rate)  # a frame that is passed over fills nothing for good
    if holds("changes its background", verdict.returns | verdict.leaves):
        ready, home = select(verdict.returns, home, ready), select(verdict.leaves & earned, model, home)
    after, logit, updates = _segment(SegmenterState(ready, verdict.camera, home), aligned, pose, settings)
    least = (_PAN_RATE * moving.to(frame.dtype)).masked_fill((verdict.returns | (camera.missing > 1))[..., None], 1)
    found = Segmented(after, logit, updates._replace(rate=updates.rate.maximum(updates.clear * least)))
    if not holds("is passed over", unusable := is_flat | verdict.is_unusable):
        return found

    model = model._replace(pictures=torch.cat([model.pictures[:, :1], unlit[:, None], model.pictures[:, 2:]], 1))
    after, nothing = after._replace(model=model), torch.zeros_like(updates.rate)
    if holds("starts again", verdict.restarts):
        anew = background_model.initialise(frame[:, None]), after.camera._replace(pose=poses.at_rest(len(frame), frame))
        after = select(verdict.restarts, SegmenterState(*anew, home), after)
    passed = Segmented(after, torch.full_like(logit, NO_OBJECT), UpdateRates(nothing + 1, nothing, nothing, False))
    return select(unusable, passed, found)


def next_frame(
    state: SegmenterState, frame: Tensor, settings: SegmenterSettings, unbiased: Unbiased = None
) -> Segmented:
    """Segment frames (N, C, h, w), after `compensate_pan`."""
    pose, match = find_pose(state.model, frame)
    camera, doubted, level = status.watch(state.camera, pose, match, state.model.occupancy)
    state, aligned = state._replace(camera=camera), frame
    if pose is not None:
        aligned = compensation.align_frame(state.model, frame, pose)
        doubted = doubted | status.has_drifted(camera, frame.shape) if follows(state, settings) else doubted
    if not holds("is doubted", doubted):
        return _segment(state, aligned, pose, settings)
    found = _examine(state, frame, aligned, pose, level, unbiased, settings)
    if len(frame) > 1 and not holds("all are doubted", doubted.all()):
        return select(doubted, found, _segment(state, aligned, pose, settings))
    return found


def hold_objects(state: SegmenterState) -> SegmenterState:
    """Keep what has parked before a still camera from being healed away."""
    model = state.model
    if not may_hold("stands", model.still > standing.STOOD):
        return state
    return state._replace(model=select(state.camera.status == Status.STILL, standing.hold_objects(model), model))


def upkeep(state: SegmenterState, count: int, hold: Hold = hold_objects) -> SegmenterState:
    """The state after work that is needed only now and then, `count` frames into a stream."""
    return state if count % standing.PERIOD else hold(state)


def segment_recovered(
    state: SegmenterState, frame: Tensor, settings: SegmenterSettings, unbiased: Unbiased = None
) -> Segmented:
    """Both steps, for a frame that was recovered with no regard to the camera's motion."""
    state = compensate_pan(state, lambda _: (frame if unbiased is None else unbiased())[:, :1], settings)[0]
    return next_frame(state, frame, settings, unbiased)
