"""The mask under a camera that pans: what it remembers is carried along, frame by frame.

Each resampling blurs the background a little, so it learns fast while it is carried. `steadying` is for a camera that
stays near one pose, and is cheaper and sharper.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.kernels import filters
from dtmp_torch.motion import camera, panning
from dtmp_torch.motion.lucas_kanade import gradient, resize_flow
from dtmp_torch.motion.warping import warp, warp_again, within
from dtmp_torch.scene.background_model import BackgroundModel, match_light

_FAR = 5.0  # of the mask's pixels: a camera pans if it is this far from its anchor, or has lately come this far
_MEMORY = 0.95  # a frame: how long "lately" is
_SUDDEN, _MOST = 0.06, 0.6  # the camera is sought if the upset rises by the first of these, or is above the second
SURE = 0.4  # the least match of a camera that has been found
FAST = 2.0  # of the mask's pixels a frame: a slower camera blurs no frame
_LEAST = 0.3  # of the mask's pixels: a smaller motion is left to add up
_MOST_LEFT = 3.0  # of the mask's pixels
_RATE, RESAMPLED_RATE = 0.05, 0.15  # the least learning rates of a background that is carried, and of a method's
_UNKNOWN = 0.9  # from this learning rate on, a place has no background yet
_EDGE = 0.5  # contrasts: steeper slopes count as this, or objects would decide how sharp a frame is
_BLURRED, _SHARPER = 0.8, 1.5  # a frame's sharpness over its background's, beyond which the two cannot be compared


def upset(model: BackgroundModel) -> Tensor:
    """The share (N, 1, 1) of each picture that is masked or wrong."""
    return frame_mean(model.occupancy.maximum(model.ghost_score))[:, 0]


def is_sudden(before: Tensor, after: Tensor) -> Tensor:
    """Whether the `upset` of one step suggests that the camera has moved."""
    return after > (before + _SUDDEN).clamp_max(_MOST)


def is_widely_upset(model: BackgroundModel) -> Tensor:
    """Whether so much is masked or wrong that the camera is sought in every frame."""
    return upset(model) > _MOST


def is_far(pose: Tensor, shape: torch.Size) -> Tensor:
    """Whether poses or drifts are those of a pan."""
    return camera.reach(pose, shape) > min(_FAR, min(shape[-2:]) / 9)


def drifted(drift: Tensor, last: Tensor, pose: Tensor) -> Tensor:
    """The drift, which is the camera's recent travel, after it has gone from one pose to another."""
    return camera.at_rest(1, drift).lerp(drift, _MEMORY) + (pose - last)


def has_jumped(frame: Tensor, background: Tensor) -> Tensor:
    """Whether pictures (N, C, h, w) show their backgrounds, but elsewhere."""
    _, match, unmoved = panning.search(frame[:, :1], background[:, :1])
    return (match > 0.5 * SURE) & (unmoved < 0.6 * match)


def locate(model: BackgroundModel, frame: Tensor) -> tuple[panning.Motion, Tensor]:
    """How the camera has moved from the background, and whether that is sure and enough to count."""
    own, known = torch.addcmul(model.offset, frame, model.scale)[:, :1], model.pictures[:, 0, :1]
    motion = panning.refine(own, known, panning.search(own, known).pose)
    return motion, (motion.match > SURE) & (camera.reach(motion.pose, frame.shape) > _LEAST)


def plan(motion: panning.Motion, moved: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """Split a motion into a flow that carries the model, and the flow and the pose of what that leaves.

    A shift by whole cells loses nothing, so the model takes only that, until too much is left.
    """
    flow, rest = motion.flow(shape) * moved[..., None], camera.at_rest(1, motion.pose)
    whole = 2 * (frame_mean(flow) / 2).round()
    left = camera.shifted(-whole.flatten(1), shape) @ motion.pose.where(moved, rest)
    taken = (flow - whole).abs().amax((1, 2, 3), keepdim=True) > _MOST_LEFT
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
