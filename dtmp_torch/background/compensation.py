"""Bringing a frame and the mask's background together, when the camera has moved.

Under a shake the frame is resampled, so that the background stays sharp. Under a pan the background is.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.background.background_model import BackgroundModel, match_light
from dtmp_torch.camera import poses
from dtmp_torch.kernels import filters
from dtmp_torch.motion.lucas_kanade import resize_flow
from dtmp_torch.motion.warping import warp, within

_LEAST_RATE, _EDGE_RATE = 0.05, 0.85  # the learning rates of a background that is resampled in every frame
_UNKNOWN = 0.9  # from this learning rate on, a place has no background yet


def align_frame(model: BackgroundModel, frame: Tensor, pose: Tensor) -> Tensor:
    """A frame as its background sees it. Where it does not reach, it shows the background."""
    flow = poses.flow_of(poses.inverse(pose), frame.shape)
    return warp(frame, flow, "bicubic").where(within(flow), (model.pictures[:, 0] - model.offset) / model.scale)


def warp_model(model: BackgroundModel, flow: Tensor) -> BackgroundModel:
    """The model along a flow. What has come into view gets the learning rate 1, and is left to `fill_unknown`."""
    new = (~within(flow)).to(flow.dtype)
    pictures = warp(model.pictures.flatten(1, 2), flow, "lanczos").view(model.pictures.shape)  # others would blur it
    spread, activity = (warp(x, flow).lerp(frame_mean(x), new) for x in (model.spread, model.activity))
    maps = torch.cat([model.occupancy, model.learning_rate, model.ghost_score, model.still], 1)
    new = F.max_pool2d(new, 2)
    occupancy, rate, ghost_score, still = (warp(maps, resize_flow(flow, maps.shape)) * (1 - new)).split(1, 1)
    # A slow pan would smear the edge inward, so that learns fast.
    least = F.pad(torch.full_like(rate[..., 1:-1, 1:-1], _LEAST_RATE), (1, 1, 1, 1), value=_EDGE_RATE)
    rate = rate.maximum(new).maximum(least)
    return BackgroundModel(pictures, spread, activity, occupancy, rate, ghost_score, still, model.scale, model.offset)


def fill_unknown(model: BackgroundModel, frame: Tensor, moved: Tensor) -> tuple[BackgroundModel, Tensor, Tensor]:
    """`match_light`, and for cameras that have `moved`, take from the frame what has no background yet.

    Those places count as occupied in the model that it gives, since they say nothing of the light or the camera.
    """
    new = ((model.learning_rate > _UNKNOWN) & moved[..., None]).to(frame.dtype)
    fitted, lit, exposed = match_light(model._replace(occupancy=model.occupancy.maximum(new)), frame)
    pictures = model.pictures.lerp(lit[:, None], filters.repeat(new, frame.shape, 2)[:, None])
    rate = model.learning_rate.masked_fill(new > 0, _EDGE_RATE)  # beside an object it would not fall by itself
    return fitted._replace(pictures=pictures, learning_rate=rate), lit, exposed
