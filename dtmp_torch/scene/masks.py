"""From recovered frames to the probability of foreground, for a stream or a clip. Every method shares it.

Frames are as a solver has them, (..., T, H, W), with any colour channels just before T. What the channels share has
size one along their axis; `lead` is the shape before T of such a thing.
"""

import math
from typing import NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dtmp_torch import kernels
from dtmp_torch._support.tensors import assemble_each, can_ask, frame_runs, has_values, select
from dtmp_torch.kernels import filters
from dtmp_torch.motion import camera
from dtmp_torch.scene import background_model, following, mask_net, steadying
from dtmp_torch.scene.background_model import BackgroundModel, LearningRates, UpdateRates, segment

_FLAT = 1e-10
FINE = 2  # the side of the mask's own pixels; a compressed frame is hardly sharper than this
_SAMPLES = 23  # frames that a clip's first background is found from
_NEVER = 1e6  # frames

_State = TypeVar("_State")
_Step = tuple[_State, Tensor, UpdateRates]  # the state after a frame, and its log odds


class SegmenterState(NamedTuple):
    """All that the segmenter remembers of N cameras."""

    model: BackgroundModel
    pose: Tensor  # (N, 3, 3): of the last frame, against the model's anchor
    drift: Tensor  # how far the camera has lately come, as a pose
    lost: Tensor  # (N, 1, 1): for how many frames in a row it could not be found. This alone is not stored


class SegmenterSettings(NamedTuple):
    """A method's choices for the segmenter."""

    learning: LearningRates = LearningRates()
    turns: bool = False  # whether a camera that does not pan may turn and zoom, or only shakes
    twice: bool = False  # whether the log odds are the mean of those for the frame and for its mirror image
    weights: mask_net.MaskWeights | None = None  # the shipped ones when None


class ClipMasks(NamedTuple):
    """What the segmenter finds in a clip."""

    logit: Tensor  # (*lead, T, h, w): the log odds of an object, on the mask's pixels
    clear: Tensor  # on cells: how far each frame shows the background. It is 0 if the camera mostly moved
    segmenter: SegmenterState  # after the last frame
    lost: Tensor  # the most that its `lost` has been
    panned: bool  # whether any camera was followed


def pad_to_even(small: Tensor) -> Tensor:
    """Pictures with their last row and column repeated, where that makes their sides even."""
    *axes, height, width = small.shape
    if not (height % 2 or width % 2):
        return small
    return F.pad(small.flatten(0, -3), (0, width % 2, 0, height % 2), "replicate").unflatten(0, axes)


def _downscale(frames: Tensor, lead: torch.Size) -> Tensor:
    """Frames at the segmenter's resolution: (N, C, T, h, w)."""
    small = filters.pool(frames, FINE)
    if small.requires_grad:  # the mask works in units of a frame's contrast, and has no derivative where there is none
        flat = small.detach().std((-2, -1), correction=0, keepdim=True) < _FLAT
        small = small.detach() if can_ask(flat) and flat.all() else small.detach().where(flat, small)
    count, small = small.shape[-3], pad_to_even(small)
    return small.view(math.prod(lead), -1, count, *small.shape[-2:])


def _find_pose(segmenter: SegmenterState, frame: Tensor, settings: SegmenterSettings) -> Tensor | None:
    model = segmenter.model
    pose = segmenter.pose
    return steadying.track_pose(model, frame, pose) if settings.turns else steadying.find_shake(model, frame)


def _segment_aligned(before: BackgroundModel, frame: Tensor, settings: SegmenterSettings) -> _Step[BackgroundModel]:
    model, logit, updates = segment(before, frame, mask_net.layers(settings.weights, frame), settings.learning)
    if settings.twice:
        mirrored = mask_net.layers(settings.weights, frame, mirrored=True)
        logit = logit.lerp(segment(before, frame, mirrored, settings.learning)[1], 0.5)
    return model if settings.learning.frozen else background_model.relearn_highlights(before, model), logit, updates


def _steady_step(segmenter: SegmenterState, frame: Tensor, settings: SegmenterSettings) -> _Step[SegmenterState]:
    """For a camera that stays near its anchor."""
    (model, last, drift, lost), pose = segmenter, _find_pose(segmenter, frame, settings)
    if pose is None:
        model, logit, updates = _segment_aligned(model, frame, settings)
        return SegmenterState(model, camera.at_rest(len(frame), frame), drift, lost), logit, updates
    model, logit, updates = _segment_aligned(
        model, steadying.to_anchor(model, frame, camera.flow_of(camera.inverse(pose), frame.shape)), settings
    )
    logit = steadying.from_anchor(logit, pose)
    if settings.turns:  # so does the method's background, which learns in the frame's own view
        clear, rate, settle = steadying.from_anchor(torch.cat(updates[:3], 1), pose).split(1, 1)
        logit = logit.where(steadying.in_sight(pose, logit.shape), following.UNSEEN)
        updates = UpdateRates(clear, rate, settle, updates.frozen)
    return SegmenterState(model, pose, following.drifted(drift, last, pose), lost), logit, updates


def _panning_step(segmenter: SegmenterState, frame: Tensor, settings: SegmenterSettings) -> _Step[SegmenterState]:
    """For a camera that may be anywhere."""
    (before, last, drift, lost), rest = segmenter, camera.at_rest(len(frame), frame)
    lit, pans = torch.addcmul(before.offset, frame, before.scale), following.is_far(drift, frame.shape)
    motion, sure, moved = following.locate(lit, before.pictures[:, 0], pans)
    pans, reached = pans | moved, motion.pose.where(moved, last)
    drift = following.drifted(drift, last, reached).where(sure, drift)
    rests, fast = following.pace(last, reached, frame.shape)

    # Bring the model and the frame together, segment, and bring the answers back.
    carried, left, pose = following.plan(motion, moved, rests | ~following.is_far(drift, frame.shape), frame.shape)
    model = select(carried.flatten(1).any(1), following.carry(before, carried), before)
    seen = select(moved, steadying.to_anchor(model, frame, -left), frame)
    ready, blurred, sharper = following.compare(model, seen)
    model, logit, updates = _segment_aligned(select(pans, ready, model), seen, settings)
    logit, updates = select(moved, following.in_view(logit, updates, left), (logit, updates))

    # A frame that a fast camera has blurred is passed over. Where all is unsure, the background starts again.
    blurred = blurred & fast
    model, logit, updates = select(blurred, (ready, *following.unjudged(ready)), (model, logit, updates))
    unsure = ~sure | (sharper & ~blurred) | following.is_too_wide(before, model)
    if unsure.any():
        unsure = unsure & (background_model.match_light(before, frame)[2][:, 0] > 0)  # a blank frame says nothing
        anew = background_model.initialise(frame[:, None])
        model, pose, logit, updates = select(
            pans & unsure, (anew, rest, *following.unjudged(anew)), (model, pose, logit, updates)
        )
        # After a cut, a frame is unlike the background too, but it is like the frame before.
        sure = sure | ~unsure | following.locate(lit, before.pictures[:, 1]).sure
    return SegmenterState(model, pose, drift, (lost + 1) * ~sure), logit, updates


def _step(
    segmenter: SegmenterState, frame: Tensor, settings: SegmenterSettings, pans: Tensor | None
) -> _Step[SegmenterState]:
    if pans is None:
        return _steady_step(segmenter, frame, settings)
    found = _panning_step(segmenter, frame, settings)
    return found if pans.all() else select(pans, found, _steady_step(segmenter, frame, settings))


def is_under_way(segmenter: SegmenterState) -> Tensor:
    """Which cameras (N, 1, 1) have lately panned."""
    return following.is_far(segmenter.drift, segmenter.model.spread.shape)


def panning_cameras(segmenter: SegmenterState) -> Tensor | None:
    """Which cameras (N, 1, 1) are to be followed in the next frame, if any. It waits for the device."""
    if not has_values(segmenter.pose):
        return None
    pans = is_under_way(segmenter) | following.is_widely_upset(segmenter.model) | (segmenter.lost > 0)
    return pans if pans.any() else None


def starting_cameras(before: SegmenterState, after: SegmenterState, pans: Tensor | None) -> Tensor | None:
    """The same for a frame that is to be done again, because one that was not followed turns out to have panned."""
    if not has_values(after.pose):
        return None
    shape, others = after.model.spread.shape, True if pans is None else ~pans
    far = (following.is_far(after.pose, shape) | following.is_far(after.drift, shape)) & others
    sudden = following.is_sudden(following.upset(before.model), following.upset(after.model)) & others
    if not (far | sudden).any():
        return None
    starts = far | (sudden & following.may_have_moved(after.model.pictures[:, 1], before.model.pictures[:, 0]))
    return None if not starts.any() else starts if pans is None else starts | pans


def segment_frame(
    segmenter: SegmenterState, frame: Tensor, lead: torch.Size, settings: SegmenterSettings, pans: Tensor | None = None
) -> _Step[SegmenterState]:
    """The log odds for the next frame (..., 1, H, W) of a stream, and how far a background may learn from it."""
    segmenter, logit, updates = _step(segmenter, _downscale(frame, lead).squeeze(2), settings, pans)
    logit, clear, rate, settle = (x if len(lead) == 1 else x.view(*lead, *x.shape[1:]) for x in (logit, *updates[:3]))
    return segmenter, logit, UpdateRates(clear, rate, settle, updates.frozen)


def shown(segmenter: SegmenterState, frame: Tensor) -> tuple[BackgroundModel, Tensor]:
    """One camera's next frame (..., 1, H, W) in standard units, and the model as that frame sees it."""
    model, small = segmenter.model, _downscale(frame, torch.Size()).squeeze(2)
    motion, _, moved = following.locate(small * model.scale, model.pictures[:, 0])
    if moved.any():
        model = following.compare(following.carry(model, motion.flow(small.shape)), small).model
    return background_model.match_light(model, small)[:2]


def _initial_state(frames: Tensor) -> SegmenterState:
    rest = camera.at_rest(len(frames), frames)
    return SegmenterState(background_model.initialise(frames), rest, rest, frames.new_zeros(len(frames), 1, 1))


def _state_from_samples(small: Tensor, settings: SegmenterSettings) -> SegmenterState:
    """Start from frames from all over a clip, as its last frame sees them."""
    count = small.shape[2]
    last = _initial_state(small[:, None, :, -1])
    samples: list[Tensor] = []
    for t in range(count - 1, -1, -math.ceil(count / _SAMPLES)):
        frame = small[:, :, t]
        pose = _find_pose(last, frame, settings) if samples else None
        samples.append(
            frame
            if pose is None
            else steadying.to_anchor(last.model, frame, camera.flow_of(camera.inverse(pose), frame.shape))
        )
        last = last if pose is None else last._replace(pose=pose)
    return _initial_state(torch.stack(samples[::-1], 1))


def segment_clip(frames: Tensor, lead: torch.Size, settings: SegmenterSettings) -> ClipMasks:
    """Learn the background from every other frame, going backward, and then segment all the frames in order."""
    small = _downscale(frames, lead)
    count, segmenter = small.shape[2], _state_from_samples(small, settings)
    settings = settings._replace(learning=settings.learning._replace(absorb_frames=_NEVER, frozen=False))

    def attempt(*arguments: object) -> _Step[SegmenterState]:
        if small.requires_grad:  # keep only the state, and not the network's activations
            return checkpoint(_step, *arguments, use_reentrant=False, preserve_rng_state=False)
        return _step(*arguments)  # type: ignore[arg-type]

    def step(before: SegmenterState, t: int) -> _Step[SegmenterState]:
        pans = panning_cameras(before)
        found = attempt(before, small[:, :, t], settings, pans)
        pans = starting_cameras(before, found[0], pans)
        return found if pans is None else attempt(before, small[:, :, t], settings, pans)

    for t in range(count - 1, -1, -2):
        segmenter = step(segmenter, t)[0]
    logits, poses, drifts, lost = [], [], [], []
    for t in range(count):
        segmenter, logit, _ = step(segmenter, t)
        logits.append(logit)
        poses.append(segmenter.pose)
        drifts.append(segmenter.drift)
        lost.append(segmenter.lost)
    logit, reach = torch.cat(logits, 1), camera.reach(torch.stack(poses, 1).flatten(0, 1), small.shape)
    pans = following.is_far(torch.stack(drifts, 1).flatten(0, 1), small.shape)
    panned = has_values(pans) and bool(pans.any())
    rested = ((reach == 0) & ~pans).view(-1, count, 1, 1)
    clear = torch.rsub(filters.pool(filters.dilate(logit, 2), 2).sigmoid(), 1, alpha=2).relu().square()
    clear = clear * (rested & (rested.sum(1, keepdim=True) > count / 2))
    return ClipMasks(
        logit.view(*lead, *logit.shape[1:]),
        clear.view(*lead, *clear.shape[1:]),
        segmenter,
        torch.stack(lost).amax(0),
        panned,
    )


def migrate_v1(background: Tensor, square: Tensor, probability: Tensor) -> SegmenterState:
    """A state from what version 1 stored: the background, the mean `square` difference from it, and a probability."""
    lead = square.shape[:-3]
    segmenter = _initial_state(_downscale(background, lead).transpose(1, 2))
    model, (height, width) = segmenter.model, square.shape[-2:]
    maps = torch.cat([square.clamp_min(0).sqrt(), probability], -3).view(-1, 2, height, width)
    spread, probability = F.pad(maps, (0, width % 2, 0, height % 2), "replicate").split(1, 1)
    spread = (0.8 * spread * model.scale).expand_as(model.spread)
    model = model._replace(spread=spread, activity=spread[:, :1], occupancy=filters.pool(probability, 2))
    model = model._replace(learning_rate=model.learning_rate / 20)
    return segmenter._replace(model=model)


@kernels.reference_for(kernels.scene.split)
def split(logit: Tensor, frames: Tensor, background: Tensor, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """The probability of each pixel, the mask, and what the objects add to the background."""

    def part(run: slice) -> tuple[Tensor, ...]:
        probability = filters.enlarge(logit[..., run, :, :].sigmoid(), frames.shape, FINE)
        return probability, (frames[..., run, :, :] - background[..., run, :, :]) * (2 * probability).clamp_max(1)

    probability, foreground = assemble_each(part, frame_runs(frames), -3)
    return probability, probability > threshold, foreground
