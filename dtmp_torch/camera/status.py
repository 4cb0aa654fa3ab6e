"""A camera's state, and how one frame changes it.

A camera is still until it is proven to move. Most frames are only watched, which costs next to nothing. One in which
much less of the background's detail matches is examined, and so is each frame of a camera that is not still.
"""

import enum
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean, scalar
from dtmp_torch.camera import evidence, poses, registration
from dtmp_torch.camera.registration import MOST
from dtmp_torch.kernels import filters
from dtmp_torch.kernels.branches import holds

_ALWAYS = 1e30  # an alarm level that every frame is under
_ALARM = 0.8  # a camera is examined once the detail that matches has fallen to this share of its peak
_DRIFT_RATE = 0.15  # the weight of a frame in the drift
_TURNED = 0.6  # the share of its length that the drift keeps when a motion turns back
_SLOW = 0.05  # of the mask's pixels: the drift at which a pan has ended
_FOUND = 0.15  # of its detail: with less a background is missing
_SUDDEN, _STEADY = 0.45, 0.85  # of the picture: with less unchanged it is another view, and with more it is the same
_LOST_FRAMES = 4  # a background that is missing for so long is lost. A cut or a glitch is shorter


class Status(enum.IntEnum):
    """What a camera is doing in one frame."""

    STILL = 0
    """It shows its background in place, though it may shake."""
    MOVING = 1
    """It pans, tilts, turns or zooms, and is followed."""
    CUT = 2
    """Its whole view has just changed. There is no mask."""
    LOST = 3
    """Its view goes on changing, and cannot be followed. There is no mask."""
    BLANK = 4
    """It shows no picture, as when it is covered or off. There is no mask."""
    BLURRED = 5
    """It is much less sharp than its background, as when it is out of focus."""


class Camera(NamedTuple):
    """What is known of N cameras after a frame. All but the poses are (N, 1, 1)."""

    pose: Tensor  # (N, 3, 3): of that frame, against the background
    drift: Tensor  # the running mean of that, from before the background was moved
    suspected: Tensor  # the pose at which the background seemed to be, if that was not yet proof
    status: Tensor  # a `Status`
    missing: Tensor  # for how many frames in a row the background has not been found
    alarm: Tensor  # the next frame is examined if less of its detail matches


def still_cameras(like: Tensor) -> Camera:
    """One for each picture of a batch."""
    rest, zero = poses.at_rest(len(like), like), like.new_zeros(len(like), 1, 1)
    return Camera(rest, rest, rest, zero, zero, zero + _ALWAYS)


def has_drifted(camera: Camera, shape: torch.Size) -> Tensor:
    """Whether a camera has stayed too far from its place for a shake."""
    return poses.reach(camera.drift, shape) > MOST * registration.shake_reach(shape)


def under_way(camera: Camera, motion: registration.Motion, shape: torch.Size) -> Camera:
    """With a motion as its drift, at a length that fades a dozen frames after the last motion.

    One that turns back shortens it, so a shake soon ends, and a pan that reverses does not.
    """
    rest = poses.at_rest(1, motion.pose)
    goes_on = ((motion.pose - rest) * (camera.drift - rest)).sum((1, 2), keepdim=True) >= 0
    length = (poses.reach(camera.drift, shape) * _TURNED).masked_fill(goes_on, 6 * _SLOW)
    drift = rest.lerp(motion.pose, length / poses.reach(motion.pose, shape).clamp_min(_SLOW))
    return camera._replace(drift=drift.where(motion.is_rigid, camera.drift))


def watch(camera: Camera, pose: Tensor | None, match: Tensor, occupancy: Tensor) -> tuple[Camera, Tensor, Tensor]:
    """Take a frame's pose, which is None at rest, and its `match` from `shake`, given the last frame's objects.

    Also gives which cameras are to be examined, and the alarm level for those that then prove to be still.
    """
    level = match[..., None] / torch.rsub(frame_mean(occupancy)[:, 0], 1, alpha=1 - _SUDDEN)  # objects hide some
    now = poses.at_rest(len(match), match) if pose is None else pose
    after = camera._replace(pose=now, drift=camera.drift.lerp(now, _DRIFT_RATE), alarm=camera.alarm.maximum(level))
    return after, level < _ALARM * camera.alarm, level


class Sight(NamedTuple):
    """A frame and what it is compared with, as lumas in the background's units."""

    frame: Tensor  # as it came, in the light of the frame before
    unbiased: Tensor | None  # the same in white noise, if it came from a solver, which leans on the background
    steadied: Tensor  # brought to the background's pose
    aligned: Tensor  # and to its light
    gain: Tensor  # (N, 1, 1, 1): from the one light to the other
    is_blank: Tensor
    background: Tensor
    is_earned: Tensor  # whether that was learnt for long enough to hold no traffic
    past: Tensor  # (N, 2, h, w): the frame before, and the mean of the last few
    occupancy: Tensor  # of the frame before, on cells
    has_stood: Tensor  # whether its objects have mostly stood for long
    home: Tensor  # a background that was given up
    unrest: Tensor  # by how much each place of the background typically changes


class Verdict(NamedTuple):
    """What `examine` finds. The truth values are (N, 1, 1)."""

    camera: Camera
    leaves: Tensor  # whether the background stops being that of a still camera
    returns: Tensor  # whether the one that was given up fits again
    restarts: Tensor  # whether a new one is to start from this frame
    is_unusable: Tensor  # whether the frame can be neither segmented nor learnt
    tolerance: Tensor  # a map of the differences that motion or blur explain


def _starts_moving(camera: Camera, sight: Sight, sought: Tensor) -> tuple[Camera, Tensor, Tensor]:
    """Register cameras that are `sought`. Gives which are proven to move, and which by more than a shake."""
    shape, look = sight.frame.shape, sight.frame if sight.unbiased is None else sight.unbiased
    motion = registration.register(lambda _: look, sight.background)
    calm = evidence.calm_places(sight.unrest)
    rest, reach = poses.at_rest(1, motion.pose), registration.shake_reach(shape)
    travel, step = poses.reach(motion.pose, shape) / reach, poses.reach(motion.pose - camera.suspected + rest, shape)
    # A solver's frame can hide the votes for a motion, which its readings still show. They are proof if the motion is
    # small and the background too old to hold traffic, or if it goes on from where the last frame's readings put it.
    is_open = frame_mean(calm * (1 - filters.repeat(sight.occupancy, shape, 2)))[:, 0] > _SUDDEN
    seems = sought & motion.is_rigid & motion.is_certain & is_open & (sight.unbiased is not None)
    goes_on = (poses.reach(camera.suspected, shape) > 0) & (step < reach)
    proven = seems & (goes_on | (sight.is_earned & (travel < 2)))
    proven = proven | (sought & evidence.proves(sight.frame * sight.gain, sight.background, motion, calm))
    camera = camera._replace(drift=camera.drift.add((motion.pose - camera.pose) * proven, alpha=2 * _DRIFT_RATE))
    zooms = (motion.pose[:, :1, :1] + motion.pose[:, 1:2, 1:2] - 2).abs() * max(shape[-2:]) > 2  # by a pixel in all
    drifted = has_drifted(camera, shape)
    starts = proven & (drifted | zooms | (travel > 1))
    setting_off = under_way(camera._replace(drift=rest), motion, shape).drift
    drift = setting_off.where(starts, rest.where(drifted & sought, camera.drift))
    pose, suspected = motion.pose.where(starts, camera.pose), motion.pose.where(seems & ~starts, rest)
    return camera._replace(pose=pose, drift=drift, suspected=suspected), starts, starts & (travel > 1)


def examine(camera: Camera, level: Tensor, sight: Sight, follows: bool, learns: bool) -> Verdict:
    """Find the status of cameras from a frame. If they are not followed, none is ever moving."""
    frame, _, steadied, aligned, gain, is_blank, background, _, past, occupancy, has_stood, home, _ = sight
    was_moving, was_lost = camera.status == Status.MOVING, camera.status == Status.LOST
    was_away, starts = was_moving | (camera.missing > 0), torch.zeros_like(is_blank)
    returns = jumps = starts

    # The background is missing if the view changed at once, or lately, or in nearly every place. Objects do not.
    same = evidence.unchanged(aligned, background)
    kept, lately = torch.maximum(*(frame_mean(evidence.unchanged(x, past)) for x in (frame, steadied))).unbind(1)
    found = evidence.found_fraction(aligned, background, filters.repeat(1.05 - occupancy, frame.shape, 2))
    sharpness, tolerance = evidence.compare_edges(aligned, background, same)
    steady, alike = kept > _STEADY, frame_mean(same)[:, 0]
    masked = frame_mean(occupancy)[:, 0]
    sudden = kept + (1 - _SUDDEN) * masked < _SUDDEN
    settled = steady & ~has_stood & ((lately < _SUDDEN) | (masked > _STEADY))
    replaced = (settled | was_away) & (alike < _SUDDEN) & (found < _FOUND * (1 + was_away))
    wanders = was_lost & (kept < (_SUDDEN + _STEADY) / 2)
    missing = ~is_blank & (replaced | wanders | (sudden & (found < 4 * _FOUND)))
    passes = was_moving & ~missing & (poses.reach(camera.drift, frame.shape) > 4 * _SLOW)  # home, and does not stop
    if learns and holds("is away", away := ~(is_blank | wanders | passes) & (was_away | missing)):
        everywhere = scalar(1, frame).expand_as(frame)
        returns = away & evidence.outvotes(frame, home, background / gain, everywhere, evidence.QUORUM / 2)
    missing = missing & ~returns
    sought = ~(is_blank | returns) & (missing | ~was_moving)
    if follows and not holds("none is sought", ~sought.any()):  # a question is first guessed to be false
        camera, starts, jumps = _starts_moving(camera, sight, sought)
    else:
        camera = camera._replace(suspected=poses.at_rest(len(frame), frame))

    count = camera.missing.where(is_blank, (camera.missing + 1) * missing)
    moving = starts | (was_moving & ~returns & (poses.reach(camera.drift, frame.shape) > _SLOW))
    blurred = (sharpness < evidence.MISFIT) & (alike > 1 - _SUDDEN) & ~returns
    status = blurred.to(count.dtype) * int(Status.BLURRED)
    status = status.masked_fill(moving, Status.MOVING).masked_fill(missing & ~starts, Status.CUT)
    status = status.masked_fill((count >= _LOST_FRAMES) & ~starts & (was_lost | ~steady), Status.LOST)
    status = status.masked_fill(is_blank, Status.BLANK)
    level = level.where((found > MOST) | (camera.alarm == _ALWAYS), camera.alarm.lerp(level, 0.1))
    doubted = (status != Status.STILL) | was_away | (poses.reach(camera.suspected, frame.shape) > 0)
    return Verdict(
        camera._replace(status=status, missing=count, alarm=level.masked_fill(doubted, _ALWAYS)),
        leaves=~was_away & (starts | missing | returns),
        returns=returns,
        restarts=missing & ~starts & (count > 1) & (steady | (count >= _LOST_FRAMES)),
        is_unusable=missing | jumps | (moving & (sharpness < evidence.MISFIT)),
        tolerance=tolerance * (moving | blurred | was_away)[..., None],
    )
