"""One frame of the mask, at its own resolution: for a camera that stays near one pose, and for one that pans."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from dtmp_torch._support.tensors import select
from dtmp_torch.kernels.branches import holds
from dtmp_torch.motion import camera
from dtmp_torch.scene import background_model, following, mask_net, steadying
from dtmp_torch.scene.background_model import BackgroundModel, LearningRates, UpdateRates, segment

_State = TypeVar("_State")
Step = tuple[_State, Tensor, UpdateRates]  # the state after a frame, and its log odds


class SegmenterState(NamedTuple):
    """All that the segmenter remembers of N cameras."""

    model: BackgroundModel
    pose: Tensor  # (N, 3, 3): of the last frame, against the model's anchor
    drift: Tensor  # how far the camera has lately come, as a pose
    lost: Tensor  # (N, 1, 1): for how many frames in a row it could not be found. It is not stored
    followed: Tensor  # (N, 1, 1): whether it is sought in the next frame. That follows from the rest


class SegmenterSettings(NamedTuple):
    """A method's choices for the segmenter."""

    learning: LearningRates = LearningRates()
    turns: bool = False  # whether a camera that does not pan may turn and zoom, or only shakes
    twice: bool = False  # whether the log odds are the mean of those for the frame and for its mirror image
    weights: mask_net.MaskWeights | None = None  # the shipped ones when None


def initial_state(frames: Tensor) -> SegmenterState:
    """From frames (N, T, C, h, w) of a camera at rest."""
    rest, never = camera.at_rest(len(frames), frames), frames.new_zeros(len(frames), 1, 1)
    return SegmenterState(background_model.initialise(frames), rest, rest, never, never.bool())


def at_rest(segmenter: SegmenterState) -> SegmenterState:
    """With its cameras back at their anchors. That undoes the way out, or repeated shakes would add up to a pan."""
    rest = camera.at_rest(len(segmenter.pose), segmenter.pose)
    return (
        segmenter
        if segmenter.pose is rest
        else segmenter._replace(pose=rest, drift=segmenter.drift + (rest - segmenter.pose))
    )


def find_pose(segmenter: SegmenterState, frame: Tensor, settings: SegmenterSettings) -> Tensor | None:
    """That of a camera which stays near its anchor, or None if it is known to be at rest."""
    model, pose = segmenter[:2]
    return steadying.track_pose(model, frame, pose) if settings.turns else steadying.find_shake(model, frame)


def _segment_aligned(before: BackgroundModel, frame: Tensor, settings: SegmenterSettings) -> Step[BackgroundModel]:
    model, logit, updates = segment(before, frame, mask_net.layers(settings.weights, frame), settings.learning)
    if settings.twice:
        mirrored = mask_net.layers(settings.weights, frame, mirrored=True)
        logit = logit.lerp(segment(before, frame, mirrored, settings.learning)[1], 0.5)
    if not settings.learning.frozen:
        model = background_model.relearn_highlights(before, model)
    return model, logit, updates


def _steady_step(segmenter: SegmenterState, frame: Tensor, settings: SegmenterSettings) -> Step[SegmenterState]:
    """For a camera that stays near its anchor."""
    (model, last, drift, *rest), pose = segmenter, find_pose(segmenter, frame, settings)
    if pose is None:
        model, logit, updates = _segment_aligned(model, frame, settings)
        return at_rest(segmenter)._replace(model=model), logit, updates
    model, logit, updates = _segment_aligned(model, steadying.to_anchor(model, frame, pose), settings)
    logit = steadying.from_anchor(logit, pose)
    if settings.turns:  # so does the method's background, which learns in the frame's own view
        clear, rate, settle = steadying.from_anchor(torch.cat(updates[:3], 1), pose).split(1, 1)
        logit = logit.where(steadying.in_sight(pose, logit.shape), following.UNSEEN)
        updates = UpdateRates(clear, rate, settle, updates.frozen)
    return SegmenterState(model, pose, following.drifted(drift, last, pose), *rest), logit, updates


def _panning_step(segmenter: SegmenterState, frame: Tensor, settings: SegmenterSettings) -> Step[SegmenterState]:
    """For a camera that may be anywhere."""
    (before, last, drift, lost, followed), rest = segmenter, camera.at_rest(len(frame), frame)
    lit, pans = torch.addcmul(before.offset, frame, before.scale), following.is_far(drift, frame.shape)
    motion, sure, moved = following.locate(lit, before.pictures[:, 0], pans, before.pictures[:, 1])
    pans, reached = pans | moved, motion.pose.where(moved, last)
    drift = following.drifted(drift, last, reached)
    rests, fast = following.pace(last, reached, frame.shape)

    # Bring the model and the frame together, segment, and bring the answers back.
    carried, left, pose = following.plan(motion, moved, rests | ~following.is_far(drift, frame.shape), frame.shape)
    model = select(carried.flatten(1).any(1), following.carry(before, carried), before)
    seen = select(moved, steadying.resampled(model, frame, -left), frame)
    ready, blurred, sharper = following.compare(model, seen)
    model, logit, updates = _segment_aligned(select(pans, ready, model), seen, settings)
    logit, updates = select(moved, following.in_view(logit, updates, left), (logit, updates))

    # A frame that a fast camera has blurred is passed over. Where all is unsure, the background starts again.
    blurred = blurred & fast
    model, logit, updates = select(blurred, (ready, *following.unjudged(ready)), (model, logit, updates))
    unsure = ~sure | (sharper & ~blurred) | following.is_too_wide(before, model)
    if holds("is unsure", unsure):
        unsure = unsure & (background_model.match_light(before, frame)[2][:, 0] > 0)  # a blank frame says nothing
        anew = background_model.initialise(frame[:, None])
        again = anew, rest, *following.unjudged(anew)
        # After a cut, a frame is unlike the background too, but it is like the frame before. So it is when a lost
        # camera rests, and the background is still of some view along its way.
        steady = following.locate(lit, before.pictures[:, 1]).sure
        wrong = following.stays_wrong(before, model) & following.is_unfamiliar(lit, before)
        cut = ~sure & steady & (wrong | (lost >= following.LOST_FRAMES))
        model, pose, logit, updates = select((pans | cut) & unsure, again, (model, pose, logit, updates))
        # A still scene without detail matches neither, and is not upset.
        sure = sure | ~unsure | steady
        sure = sure | ~(pans | following.is_widely_upset(model, lost))
        logit = select(sure, logit, following.unjudged(model)[0])
    return SegmenterState(model, pose, drift, (lost + 1) * ~sure, followed), logit, updates


def next_frame(
    segmenter: SegmenterState, frame: Tensor, settings: SegmenterSettings, pans: Tensor | None
) -> Step[SegmenterState]:
    """Segment a frame (N, C, h, w), following the cameras `pans`."""
    if pans is None:
        return _steady_step(segmenter, frame, settings)
    found = _panning_step(segmenter, frame, settings)
    return (
        found
        if len(pans) == 1 or not holds("some stay", ~pans)
        else select(pans, found, _steady_step(segmenter, frame, settings))
    )


def is_under_way(segmenter: SegmenterState) -> Tensor:
    """Which cameras (N, 1, 1) have lately panned."""
    return following.is_far(segmenter.drift, segmenter.model.spread.shape)


def _sought(model: BackgroundModel, upset: Tensor, known: Tensor, *poses: Tensor) -> Tensor | None:
    """The cameras that are `known` to be, that have the pose of a pan, or that are upset and out of place, if any."""
    much, rest = following.is_much(upset), camera.at_rest(len(upset), upset)
    for pose in poses:
        known = known if pose is rest else known | following.is_far(pose, model.spread.shape)
    if not holds("is doubted", known | much):
        return None
    known = known | (much & following.is_out_of_place(model)) if holds("is crowded", much & ~known) else known
    return known if holds("is sought", known) else None


def with_followed(segmenter: SegmenterState) -> SegmenterState:
    """A state that says which cameras are to be followed in the next frame."""
    model, _, drift, lost, followed = segmenter
    found = _sought(model, following.upset(model), lost > 0, drift) if following.can_follow(model) else None
    return segmenter._replace(followed=torch.zeros_like(followed) if found is None else found)


def follow_camera(
    before: SegmenterState, frozen: bool, attempt: Callable[[Tensor | None], tuple[SegmenterState, _State]]
) -> tuple[SegmenterState, _State]:
    """Take a frame, given the cameras to follow. If one that was not followed may have panned, it is taken again."""
    follows = not frozen and following.can_follow(before.model)
    pans = before.followed if follows and holds("pans", before.followed) else None
    after, found = attempt(pans)
    if follows and (pans is None or holds("others stay", ~pans)):
        was, now = following.upset(before.model), following.upset(after.model)
        starts = _sought(after.model, now, following.is_sudden(was, now), after.pose, after.drift)
        if starts is None and pans is None:
            return after, found
        if starts is not None and (pans is None or holds("another starts", starts & ~pans)):
            after, found = attempt(starts if pans is None else starts | pans)
    return with_followed(after), found


def follow_frame(
    segmenter: SegmenterState,
    frame: Tensor,
    settings: SegmenterSettings,
    step: Callable[..., Step[SegmenterState]] = next_frame,
) -> Step[SegmenterState]:
    """`next_frame` for a frame that is already recovered."""

    def attempt(pans: Tensor | None) -> tuple[SegmenterState, tuple[Tensor, UpdateRates]]:
        after, logit, updates = step(segmenter, frame, settings, pans)
        return after, (logit, updates)

    after, answers = follow_camera(segmenter, settings.learning.frozen, attempt)
    return after, *answers
