"""The mask under a camera that pans: when to look for it, and how what the mask remembers is carried along.

`steadying` is for a camera that stays near one pose, and is cheaper.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import constant, frame_mean
from dtmp_torch.kernels import filters
from dtmp_torch.kernels.branches import holds
from dtmp_torch.motion import camera, panning
from dtmp_torch.motion.lucas_kanade import gradient, resize_flow
from dtmp_torch.motion.warping import warp, warp_again, within
from dtmp_torch.scene import steadying
from dtmp_torch.scene.background_model import BackgroundModel, UpdateRates, match_light

_FAR = 5.0  # of the mask's pixels: a camera pans if it is this far from its anchor, or has lately come this far
_TURNING = 4.0  # a turn or a zoom counts this many times in that
_SMALLEST = 20  # of the mask's pixels along the short side
_MEMORY = 0.95  # a frame: how long "lately" is
# The camera is sought if the upset rises by the first of these, or is above the second and the frame is out of place.
_SUDDEN, _MUCH = 0.08, 0.38
# The prominence that rules out a jump, and a cut. After either it is above 0, since the solver leans on the background.
_IN_PLACE, _SAME_SCENE = 0.12, 0.3
_MOST, _ALL = 0.6, 0.85  # the upset at which a camera that cannot be found is lost, and at which its scene is
_WRONG, _STALLED = 0.3, 0.04  # the mean ghost score of a background that stays wrong, and its change in a frame
_FAMILIAR = 0.2  # less of a picture's detail than this stays in place through a cut, and more beside someone large
LOST_FRAMES = 4  # a camera that is not found for so long is lost. A glitch is shorter
_SURE = 0.4  # the least match of a camera that has been found
_CERTAIN = 0.6  # and of a jump that needs no second opinion
_CONVINCING = 0.7  # a motion must leave less than this share of the mismatch, or traffic would pull it along
_SLOW, _FAST = 0.1, 2.0  # of the mask's pixels a frame
_LEAST = 0.3  # of the mask's pixels: a smaller motion is left to add up
_MOST_LEFT = 3.0  # of the mask's pixels
_RATE, _METHOD_RATE = 0.05, 0.15  # the least learning rates of a background that is carried, and of a method's
_UNKNOWN = 0.9  # from this learning rate on, a place has no background yet
_TOO_WIDE = 0.25  # a mask that grows by this share of the picture in one frame is taken for a misfit
UNSEEN = -4.0  # the log odds where nothing can be judged
_EDGE = 0.5  # contrasts: steeper slopes count as this, or objects would decide how sharp a frame is
_BLURRED, _SHARPER = 0.8, 1.5  # a frame's sharpness over its background's, beyond which the two cannot be compared


@kernels.reference_for(kernels.scene.mean_of_larger)
def mean_of_larger(first: Tensor, second: Tensor) -> Tensor:
    """From two maps (N, 1, rows, columns) to (N, 1, 1)."""
    return frame_mean(first.maximum(second))[:, 0]


def upset(model: BackgroundModel) -> Tensor:
    """The share (N, 1, 1) of each picture that is masked or wrong."""
    return mean_of_larger(model.occupancy, model.ghost_score)


def is_sudden(before: Tensor, after: Tensor) -> Tensor:
    """Whether the rise of the `upset` in one step suggests that the camera has moved."""
    return after > before + _SUDDEN


def is_much(share: Tensor) -> Tensor:
    """Whether an `upset` could hide such a rise. Heavy traffic has that much too."""
    return share > _MUCH


def is_out_of_place(model: BackgroundModel) -> Tensor:
    """Whether the last frame matches the background better elsewhere, or so much is wrong that it may show a cut.

    It is much cheaper than `locate`.
    """
    prominence = steadying.prominence(model.pictures)
    weak = prominence < _IN_PLACE
    if holds("matches weakly", weak):
        known, own = model.pictures[:, :2, :1].unbind(1)
        weak = weak & (camera.reach(panning.search(own, known), own.shape) > 0)
    share = upset(model)
    if not holds("is mostly upset", share > _MOST):
        return weak
    wrong = (share > _ALL) | ((share > _MOST) & (frame_mean(model.ghost_score)[:, 0] > _WRONG))
    return weak | (wrong & (prominence < _SAME_SCENE))


def is_widely_upset(model: BackgroundModel, lost: Tensor) -> Tensor:
    """Whether so much is masked or wrong that an unfound camera is lost. For one that was `lost` it takes less."""
    return upset(model) > torch.where(lost > 0, _MUCH, _MOST)


@constant
def _units(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """For each column of a pose, one over how much of it makes a pan."""
    unit = max(height, width) / 2 / min(_FAR, min(height, width) / 9) * (min(height, width) >= _SMALLEST)
    return unit * torch.where(torch.arange(3, device=device) < 2, _TURNING, 1.0).to(dtype)


def is_far(pose: Tensor, shape: torch.Size) -> Tensor:
    """Whether poses or drifts are those of a pan."""
    travel = (pose - camera.at_rest(1, pose)) * _units(shape[-2], shape[-1], pose.dtype, pose.device)
    return torch.linalg.matrix_norm(travel, keepdim=True) > 1


def can_follow(model: BackgroundModel) -> bool:
    """Whether the pictures are large enough to tell a pan from an object."""
    return min(model.spread.shape[-2:]) >= _SMALLEST


def pace(last: Tensor, pose: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """Whether a camera that went from one pose to another in a frame rests, and whether it could blur that frame."""
    speed = camera.reach(pose - last + camera.at_rest(1, pose), shape)
    return speed < _SLOW, speed > _FAST


def is_too_wide(before: BackgroundModel, after: BackgroundModel) -> Tensor:
    """Whether one frame has upset more than objects would."""
    return upset(after) > upset(before) + _TOO_WIDE


def stays_wrong(before: BackgroundModel, after: BackgroundModel) -> Tensor:
    """Whether much of a background is wrong, but too little to be replaced, as after a cut to a similar scene.

    So it is if nearly all has been masked for two frames.
    """
    was, now = (frame_mean(model.ghost_score)[:, 0] for model in (before, after))
    return ((now > _WRONG) | (upset(before).minimum(upset(after)) > _ALL)) & ((now - was).abs() < _STALLED)


def is_unfamiliar(frame: Tensor, model: BackgroundModel) -> Tensor:
    """Whether little of a frame shows the background in place. Someone large can mislead `locate`, but not this."""
    return panning.still_share(frame[:, :1], model.pictures[:, 0, :1]) < _FAMILIAR


def drifted(drift: Tensor, last: Tensor, pose: Tensor) -> Tensor:
    """The drift, which is the camera's recent travel, after it has gone from one pose to another."""
    return camera.at_rest(1, drift).lerp(drift, _MEMORY) + (pose - last)


class Found(NamedTuple):
    """Where N cameras are."""

    motion: panning.Motion
    sure: Tensor  # (N, 1, 1): whether the picture shows its reference at all
    moved: Tensor  # and whether it shows it elsewhere


def locate(frame: Tensor, reference: Tensor, pans: Tensor | bool = False, last: Tensor | None = None) -> Found:
    """From pictures (N, C, h, w) with the same gain. It takes less to convince if the camera already `pans`.

    In a bare scene, an object can match a ghost far away. So a weak match does not count if the `last` frame, as the
    reference sees it, puts the camera elsewhere.
    """
    own, known = frame[:, :1], reference[:, :1]
    motion = panning.refine(own, known, panning.search(own, known))
    match, unmoved = panning.matches(own, known, motion)
    better = (1 - match < _CONVINCING * (1 - unmoved)) | ((match > unmoved) & pans)
    moved = (match > _SURE) & better & (camera.reach(motion.pose, frame.shape) > _LEAST)
    doubtful = moved & (match < _CERTAIN) & is_far(motion.pose, frame.shape)
    if last is not None and holds("is in doubt", doubtful):
        second = locate(frame, last)
        apart = is_far(motion.pose - second.motion.pose + camera.at_rest(1, frame), frame.shape)
        moved = moved & ~(doubtful & second.sure & apart)
    return Found(motion, match > _SURE, moved)


def plan(motion: panning.Motion, moved: Tensor, rests: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """Split a motion into a flow that carries the model, and the flow and the pose of what that leaves.

    A shift by whole cells loses nothing, so the model takes only that, until too much is left or the camera `rests`.
    """
    flow, rest = motion.flow(shape) * moved[..., None], camera.at_rest(1, motion.pose)
    whole = 2 * (frame_mean(flow) / 2).round()
    left = camera.shifted(-whole.flatten(1), shape) @ motion.pose.where(moved, rest)
    taken = ((flow - whole).abs().amax((1, 2, 3), keepdim=True) > _MOST_LEFT) | rests[..., None]
    carried = flow.where(taken, whole)
    return carried, flow - carried, rest.where(taken[:, 0], left)


def carry(model: BackgroundModel, flow: Tensor) -> BackgroundModel:
    """The model along a flow. What has come into view gets the learning rate 1, and is left to `compare`."""
    new = (~within(flow)).to(flow.dtype)
    pictures = warp_again(model.pictures.flatten(1, 2), flow).view(model.pictures.shape)
    spread, activity = (warp(x, flow).lerp(frame_mean(x), new) for x in (model.spread, model.activity))
    maps, new = (
        torch.cat([model.occupancy, model.learning_rate, model.ghost_score, model.still], 1),
        F.max_pool2d(new, 2),
    )
    occupancy, rate, ghost_score, still = (warp(maps, resize_flow(flow, maps.shape)) * (1 - new)).split(1, 1)
    rate = rate.maximum(new).clamp_min(_RATE)
    return BackgroundModel(pictures, spread, activity, occupancy, rate, ghost_score, still, model.scale, model.offset)


class Comparison(NamedTuple):
    """A carried model, made ready for a frame."""

    model: BackgroundModel
    blurred: Tensor  # (N, 1, 1): whether the frame is too blurred to be judged or learnt
    sharper: Tensor  # or whether the background is


def compare(model: BackgroundModel, frame: Tensor) -> Comparison:
    """Take from the frame what has no background, and raise the spread to what the frame typically misses edges by."""
    new = (model.learning_rate > _UNKNOWN).to(frame.dtype)
    ignored = model.occupancy.maximum(new)
    lit, new = match_light(model._replace(occupancy=ignored), frame)[1], filters.repeat(new, frame.shape, 2)
    pictures = model.pictures.lerp(lit[:, None], new[:, None])
    pair = torch.cat([lit[:, :1], pictures[:, 0, :1]], 1).detach()
    slopes, counted = torch.cat(gradient(pair), 1).abs(), 1 - filters.repeat(ignored, frame.shape, 2)
    own, known = (frame_mean(slopes.clamp_max(_EDGE) * counted) + 1e-4).view(-1, 2, 2, 1).split(1, 2)  # across and down
    edges = filters.blur((slopes[:, :2] + slopes[:, 2:]).amax(1, keepdim=True))
    share, weight = filters.blur(pair.diff(dim=1).abs()) / (edges + 0.02) + 1e-3, edges * counted + 1e-6
    typical = (frame_mean(weight * share.log()) / frame_mean(weight)).exp()  # objects barely raise it
    model = model._replace(pictures=pictures, spread=model.spread.maximum(typical * edges))
    return Comparison(model, (own / known).amin(1) < _BLURRED, (own / known).amax(1) > _SHARPER)


def in_view(logit: Tensor, updates: UpdateRates, left: Tensor) -> tuple[Tensor, UpdateRates]:
    """The answers as the frame sees them. A method's background is resampled in every frame, and must learn faster."""
    clear, rate, settle = warp(torch.cat(updates[:3], 1), resize_flow(left, updates.rate.shape)).split(1, 1)
    return warp(logit, left), UpdateRates(clear, rate.maximum(_METHOD_RATE * clear), settle, False)


def unjudged(model: BackgroundModel) -> tuple[Tensor, UpdateRates]:
    """The answers for a frame that has no mask, and is learnt only where there is no background."""
    new = (model.learning_rate > _UNKNOWN).to(model.learning_rate)
    return torch.full_like(model.activity, UNSEEN), UpdateRates(torch.ones_like(new), new, -torch.ones_like(new), False)
