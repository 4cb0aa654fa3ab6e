"""What the mask's network sees of each pixel. Pictures are those of `background_model`."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.products import convolve
from dtmp_torch._support.tensors import constant, readable_without_sync, scalar
from dtmp_torch.kernels import constants as K, filters

# In the order of the channels: each feature's name, and the factor that brings its typical values to about 1.
# The first four are in units of the spread. All but the last two are then compressed by a logarithm.
FEATURES = {
    "difference from the background": K.UNUSUAL_UNIT,
    "difference from the recent mean": K.UNUSUAL_UNIT,
    "difference from the settled mean": K.UNUSUAL_UNIT,
    "difference that no shadow explains": K.UNUSUAL_UNIT,
    "signed difference from the background": K.CHANGE_UNIT,
    "recent mean less the background": K.CHANGE_UNIT,
    "difference from the last frame": K.MOTION_UNIT,
    "spread": K.SPREAD_UNIT,
    "activity": K.SPREAD_UNIT,
    "edges gained": K.NEW_EDGE_UNIT,
    "edges lost": K.NEW_EDGE_UNIT,
    "edges of the background": K.OLD_EDGE_UNIT,
    "edges of the dimming": K.DIMMING_EDGE_UNIT,
    "brightness": 1.0,
    "dimming": K.DIMMING_UNIT,
    "learning rate": K.MAP_UNIT,
}


@constant
def _neighbours(dtype: torch.dtype, device: torch.device) -> Tensor:
    impulses = torch.eye(9, dtype=dtype, device=device).view(9, 1, 3, 3)
    return impulses[1::2] - impulses[4]


def _edges(x: Tensor) -> Tensor:
    """The sum of the absolute differences from the four neighbours."""
    padded = F.pad(x, (1, 1, 1, 1), "replicate")
    if not readable_without_sync(x):  # in few launches
        differences = convolve(padded.flatten(0, 1)[:, None], _neighbours(x.dtype, x.device))
        return torch.linalg.vector_norm(differences, 1, 1).reshape(x.shape)
    across, down = padded[..., 1:-1, :].diff(dim=-1).abs(), padded[..., 1:-1].diff(dim=-2).abs()
    return across[..., 1:] + across[..., :-1] + down[..., 1:, :] + down[..., :-1, :]


@constant
def _factors(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.cat([torch.full((1, 1, 1), factor, dtype=dtype, device=device) for factor in FEATURES.values()])


def features(
    frame: Tensor, pictures: Tensor, spread: Tensor, activity: Tensor, learning_rate: Tensor, offset: Tensor
) -> Tensor:
    """The network's input for a frame in standard units, given those fields of a `BackgroundModel`."""
    luma, spread = frame[:, :1], spread + K.MIN_SPREAD
    known = pictures[:, :, 0].minimum(luma.amax((2, 3), keepdim=True))  # highlights may have clipped
    background, differences = known[:, :1], luma - known
    change, _, recent, _ = differences.split(1, 1)
    # A shadow dims all that it covers by one factor. Black is the frame's zero, if that is plausible.
    darkest = filters.pool(pictures[:, 0, :1], 2).amin((2, 3), keepdim=True)
    light = (background - offset[:, :1].clamp(darkest - K.MAX_BLACK, darkest)).relu() + K.MIN_LIGHT
    dimming = (change / light).clamp(-1, 1)
    unshadowed = change.clamp(scalar(0, light), change.add(light, alpha=K.MAX_SHADOW))
    size, motion_size, recent_size, settled_size = differences.abs().split(1, 1)
    settled_size = settled_size.minimum(size)  # or the path that an object took would show for long after
    unusual = torch.cat([size, recent_size, settled_size, unshadowed.abs()], 1) / spread[:, :1]
    if frame.shape[1] > 1:
        tint = (((frame[:, 1:] - pictures[:, 0, 1:]).abs() / spread[:, 1:]).sum(1, keepdim=True) - 2).relu()
        unusual = unusual + F.pad(tint, (0, 0, 0, 0, 3, 0))
    # An object brings edges of its own, a ghost takes some away, and a shadow only weakens them.
    own, old, changed, dimmed = _edges(torch.cat([luma, background, change, dimming], 1)).split(1, 1)
    gained = own - old
    sizes = [unusual, change, change - recent, motion_size, spread[:, :1], activity]
    sizes += [changed + gained, changed - gained, old, dimmed, luma]
    scaled = torch.cat([*sizes, dimming, F.interpolate(learning_rate, scale_factor=2)], 1)
    scaled = scaled * _factors(frame.dtype, frame.device)
    return torch.cat([scaled[:, :-2].abs().log1p().copysign(scaled[:, :-2]), scaled[:, -2:]], 1)
