"""Telling an object that has parked from a ghost, by whose outline it is.

From nearby, the two look alike: both came with a moving edge, and then stood. So the network slowly takes a plain
object for a ghost. But along its rim a ghost continues the frame's surroundings, and an object does not.
"""

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.background.background_model import BackgroundModel
from dtmp_torch.kernels import filters

PERIOD = 8  # frames between two calls of `hold_objects`. A ghost takes longer than that to heal
EARNED = 1 / 8  # a background that learns more slowly than this has been seen for long enough to be trusted
STOOD = 4  # frames
_OUTLINE = 0.3  # by this share of their difference, the background must continue the surroundings better than the frame


def hold_objects(model: BackgroundModel) -> BackgroundModel:
    """Keep the standing objects that have an outline of their own from being healed away."""
    background, frame = filters.pool(model.pictures[:, :2], 2).unbind(1)
    stands, outside = (model.still > STOOD).to(frame.dtype), torch.rsub(model.occupancy, 1, alpha=2).relu()
    nearby = filters.blur(torch.cat([outside, outside * frame], 1), 2)
    surroundings = nearby[:, 1:] / (nearby[:, :1] + 1e-6)

    def distance(first: Tensor, second: Tensor) -> Tensor:
        return (first - second).abs().sum(1, keepdim=True)

    rim = torch.cat(
        [distance(frame, surroundings) - distance(background, surroundings), distance(frame, background)], 1
    )
    rim = filters.blur(rim * (stands * nearby[:, :1]), 2)
    # The middle of a large object has no rim nearby, and goes by a wider window, or by the whole picture.
    rim = rim + 0.3 * filters.enlarge(filters.blur(filters.pool(rim), 1), rim.shape) + 0.03 * frame_mean(rim)
    held = filters.dilate(stands) * ((rim[:, :1] > _OUTLINE * rim[:, 1:]) & (model.learning_rate < EARNED))
    # The network goes on seeing it as one that has just stopped, which it has not yet taken into the settled mean.
    first, settled = model.pictures[:, :3], model.pictures[:, 3:]
    settled = settled.lerp(first[:, :1], filters.repeat(held, settled.shape, 2)[:, None])
    return model._replace(pictures=torch.cat([first, settled], 1), ghost_score=model.ghost_score * (1 - held))
