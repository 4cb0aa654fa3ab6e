"""The segmenter's background model: the features that its network takes, and the update that the network controls.

Pictures are (N, C, h, w), at half the frames' resolution and with even sides. C is 1, or a luma and two chromas. They
are kept in standard units, in which the background has no mean and unit contrast, so no gain or offset matters.
Maps on cells are (N, 1, h / 2, w / 2).
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import can_ask, constant, frame_mean, scalar
from dtmp_torch.kernels import constants as K, filters
from dtmp_torch.scene.mask_net import Layers, network

_FIRST_SPREAD = 0.1  # contrasts: the spread of a scene that has been seen once
_MIN_DIMMING = 1.05  # the least fall of the exposure that uncovers highlights
_NEAR_PEAK = 0.4  # contrasts: how far noise lifts the brightest pixel above the peak


class BackgroundModel(NamedTuple):
    """What the segmenter knows of the scene. The order of the fields is stored in files."""

    pictures: Tensor  # (N, 4, C, h, w): the background, the last frame, the recent mean and a slow background
    spread: Tensor  # (N, C, h, w): the mean absolute difference from the background, while nothing passes
    probability: Tensor  # (N, 1, h, w): the last frame's probability
    clear: Tensor  # on cells: how far the last frame showed the background
    learning_rate: Tensor  # on cells: one over the number of frames that the background is a mean of
    ghost_score: Tensor  # on cells: the running probability that the background is wrong
    still: Tensor  # on cells: for how many frames an object has stood there
    scale: Tensor  # (N, 1, 1, 1): from the last frame to standard units
    offset: Tensor  # (N, C, 1, 1)


class LearningRates(NamedTuple):
    """How a background learns."""

    adapt_frames: float = 40.0
    absorb_frames: float = 300.0
    frozen: bool = False


class UpdateRates(NamedTuple):
    """How much a background should learn from one frame, on cells."""

    clear: Tensor  # how far it shows the background
    rate: Tensor  # the share of the background that it is to replace. It is high for a ghost or a new scene
    frozen: bool  # whether the background is to stay as it is


def _standardise(model: BackgroundModel) -> BackgroundModel:
    """Bring all to the units in which the background's variance, with its spread, is 1."""
    variance, mean = torch.var_mean(model.pictures[:, 0], (2, 3), correction=0, keepdim=True)
    variation = frame_mean(model.spread[:, :1]) + K.MIN_SPREAD
    unit = torch.addcmul(variance[:, :1], variation, variation, value=4).rsqrt()
    unit = unit.minimum(scalar(K.MAX_OFFSET, unit) / (model.offset[:, :1].abs() + 1))
    pictures, offset = (model.pictures - mean[:, None]) * unit[:, None], (model.offset - mean) * unit
    return model._replace(pictures=pictures, spread=model.spread * unit, scale=model.scale * unit, offset=offset)


def _least_variance(mean: Tensor) -> Tensor:
    """The variance that rounding alone gives to pictures with this mean."""
    return torch.addcmul(scalar(1e-30, mean), mean.detach(), mean.detach(), value=1e-10)


def initialise(frames: Tensor) -> BackgroundModel:
    """Start from the median of some frames (N, T, C, h, w), with the last of them just seen."""
    variance, mean = torch.var_mean(frames, (3, 4), correction=0, keepdim=True)
    scale = variance[:, :, :1].maximum(_least_variance(mean[:, :, :1])).rsqrt()
    count, cells = frames.shape[1], torch.zeros_like(frames[:, 0, :1, ::2, ::2])
    # Objects upset a frame's mean and contrast. They only serve to find a first median, which the light is fitted to.
    rough = filters.median((frames - mean) * scale)
    each = [x.flatten(0, 1) for x in (frames, rough[:, None].expand_as(frames), scale, -mean * scale)]
    lights = _fit_light(each[0], each[1], each[2], each[3], 1.0)
    scale, offset = (x.unflatten(0, frames.shape[:2]) for x in lights[:2])
    frames = torch.addcmul(offset, frames, scale).clamp(-K.CLIP_LEVEL, K.CLIP_LEVEL)
    background, last = filters.median(frames), frames[:, -1]
    spread = 1.2 * filters.blur(filters.median((frames - background[:, None]).abs()))
    spread = spread + _FIRST_SPREAD / count**2
    # Blank frames give no units. Any picture will do in their place: the first real frame is then a new scene.
    blank = torch.cat([background, last], 1).detach().std((1, 2, 3), keepdim=True) < K.BLANK_VARIANCE
    background = background + blank * torch.linspace(-2, 2, last.shape[-1], dtype=last.dtype, device=last.device)
    pictures, probability = torch.stack([background, last, last, background], 1), torch.zeros_like(last[:, :1])
    maps = cells + 1, cells + 1 / count, cells, cells
    return _standardise(BackgroundModel(pictures, spread, probability, *maps, scale[:, -1], offset[:, -1]))


def _fit_light(
    frame: Tensor, background: Tensor, scale: Tensor, offset: Tensor, clear: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """The scale and offset that take a frame to the background, fitted where the last ones fit best.

    The third value is 0 for a blank frame, which says nothing of the scene, and otherwise 1.
    """
    cells = filters.pool(torch.cat([frame, background], 1), 2)
    own, known = cells.chunk(2, 1)
    miss = (torch.addcmul(offset, own, scale) - known)[:, :1].abs().clamp(K.MIN_SPREAD, K.CLIP_LEVEL)
    ratio = miss / frame_mean(miss.log()).exp()
    weight = (torch.addcmul(scalar(4, ratio), ratio, ratio).pow(-2) * (clear + 0.01)).flatten(2)
    weight = weight / weight.sum(2, keepdim=True)
    mean = cells.flatten(2) @ weight.mT
    lumas = (cells.flatten(2) - mean)[:, :: frame.shape[1]]
    last = F.pad(scale[..., 0].reciprocal(), (0, 0, 0, 1), value=1)
    moments = torch.baddbmm(last * last.mT, lumas * weight, lumas.mT, beta=K.LIGHT_INERTIA)[..., None, None]
    (own_mean, known_mean) = mean[..., None].chunk(2, 1)
    (own_power, product, _, known_power) = moments.flatten(1, 2).chunk(4, 1)
    whole = own[:, :1].detach().var((2, 3), correction=0, keepdim=True)
    own_power = own_power.maximum(_least_variance(own_mean[:, :1]).add(whole, alpha=0.01))
    perfect = (own_power * known_power).sqrt()
    fitted = known_power / product.maximum(K.MIN_CORRELATION * perfect)
    has_picture = (product > K.BLANK_CORRELATION * perfect) & (fitted < K.BLANK_DIMMING * scale)
    scale = fitted.where(has_picture, fitted.minimum(K.BLANK_GROWTH * scale))
    power = own_power * scale * scale
    exposed = torch.addcdiv(scalar(-0.5, scale), power, known_power, value=0.5 / K.BLANK_VARIANCE).clamp(0, 1)
    return scale, torch.addcmul(known_mean, own_mean, scale, value=-1), exposed


def match_light(model: BackgroundModel, frame: Tensor) -> tuple[BackgroundModel, Tensor, Tensor]:
    """Fit the light to a frame. Gives the frame in standard units, and its exposure: 0 if it is blank, up to 1."""
    scale, offset, exposed = _fit_light(frame, model.pictures[:, 0], model.scale, model.offset, model.clear)
    frame = model.pictures[:, 0].lerp(torch.addcmul(offset, frame, scale).clamp(-K.CLIP_LEVEL, K.CLIP_LEVEL), exposed)
    return model._replace(scale=scale, offset=offset), frame, exposed


def _edges(x: Tensor) -> Tensor:
    """The sum of the absolute differences from the four neighbours."""
    padded = F.pad(x, (1, 1, 1, 1), "replicate")
    across, down = padded[..., 1:-1, :].diff(dim=-1).abs(), padded[..., 1:-1].diff(dim=-2).abs()
    return across[..., 1:] + across[..., :-1] + down[..., 1:, :] + down[..., :-1, :]


@constant
def _feature_scales(dtype: torch.dtype, device: torch.device) -> Tensor:
    """The factor for each feature."""
    sizes = K.CHANGE_UNIT, K.MOTION_UNIT, K.SPREAD_UNIT, K.NEW_EDGE_UNIT, K.OLD_EDGE_UNIT, K.NEW_EDGE_UNIT, 1
    factors = *[K.UNUSUAL_UNIT] * 5, *sizes, K.MAP_UNIT, K.MAP_UNIT, K.DIMMING_UNIT, K.MAP_UNIT
    return torch.cat([torch.full((1, 1, 1), factor, dtype=dtype, device=device) for factor in factors])


def features(model: BackgroundModel, frame: Tensor) -> Tensor:
    """The network's input for a frame in standard units."""
    luma, spread = frame[:, :1], model.spread + K.MIN_SPREAD
    known = model.pictures[:, :, 0].minimum(luma.amax((2, 3), keepdim=True))  # highlights may have clipped
    background, _, recent, _ = known.split(1, 1)
    change, motion, drift, lasting = (luma - known).split(1, 1)
    # No offset is known, so the darkest place stands in for black. A shadow dims all that it covers by one factor.
    black = filters.pool(model.pictures[:, 0, :1], 2).amin((2, 3), keepdim=True) - K.BLACK_MARGIN
    light = (background - black).clamp_min(K.BLACK_MARGIN)
    dimming = (change / light).clamp(-1, 1)
    unshadowed = change - change.clamp(-K.MAX_SHADOW * light, scalar(0, light))
    unusual = torch.cat([change, drift, lasting, recent - background, unshadowed], 1).abs() / spread[:, :1]
    lingers = unusual[:, 3:4]
    if frame.shape[1] > 1:
        tint = (((frame[:, 1:] - model.pictures[:, 0, 1:]).abs() / spread[:, 1:]).sum(1, keepdim=True) - 2).relu()
        unusual, lingers = unusual + F.pad(tint, (0, 0, 0, 0, 4, 0)), lingers.add(tint, alpha=0.25)
    own, old, changed = _edges(torch.cat([luma, background, change], 1)).split(1, 1)
    # An object brings edges of its own, a ghost takes some away, and a shadow only weakens them.
    gained = own - old
    maps = torch.cat([model.learning_rate, model.ghost_score], 1)
    learning_rate, ghost_score = F.interpolate(maps, scale_factor=2).split(1, 1)
    # The previous mask is an input only where recent frames also differ from the background, or an error would persist.
    confirmed = torch.cat([model.probability, ghost_score], 1) * (lingers - 1).clamp(0, 1)
    sizes = [unusual, change, motion.abs(), spread[:, :1], changed + gained, old, changed - gained, luma]
    scaled = torch.cat([*sizes, confirmed, dimming, learning_rate], 1) * _feature_scales(frame.dtype, frame.device)
    return torch.cat([scaled[:, :-4].abs().log1p().copysign(scaled[:, :-4]), scaled[:, -4:]], 1)


def update(
    model: BackgroundModel, frame: Tensor, logit: Tensor, ghost: Tensor, exposed: Tensor, learning: LearningRates
) -> tuple[BackgroundModel, UpdateRates]:
    """Update the model with a frame in standard units, given the network's log odds of an object and of a ghost."""
    background, last, recent, slow = model.pictures.unbind(1)
    probability, ghost, change = logit.sigmoid(), ghost.sigmoid(), frame - background
    cover = F.max_pool2d(probability, 4, 2, 1)
    clear = torch.rsub(cover, 1, alpha=2).relu()
    ghost_score = model.ghost_score.lerp(ghost, K.GHOST_RATE)
    if learning.frozen:
        pictures = torch.stack([background, frame, recent.lerp(frame, K.RECENT_RATE), slow], 1)
        model = model._replace(pictures=pictures, probability=probability, clear=clear, ghost_score=ghost_score)
        return model, UpdateRates(clear, 0 * clear, True)

    size, one = change.abs(), scalar(1, frame)
    healing = (ghost_score - K.GHOST_THRESHOLD).relu()
    unsure = torch.rsub(cover, 1 / K.GHOST_MARGIN, alpha=1 / K.GHOST_MARGIN).clamp_max(1)
    ghost_speed = learning.absorb_frames / K.GHOST_FRAMES / (1 - K.GHOST_THRESHOLD)
    increment = torch.addcmul(one, healing, unsure, value=ghost_speed)
    variation = (frame - last).abs().sub(size, alpha=K.STILL_SHARE).sub(model.spread, alpha=2)
    moving = filters.pool(variation if frame.shape[1] == 1 else variation.mean(1, keepdim=True), 2) > 0
    still = torch.where(moving, 0.5 * model.still, model.still + increment) * (clear == 0)
    absorbed = filters.dilate(still, 2) >= learning.absorb_frames
    free = (2 * clear).minimum(exposed)  # a ghost always keeps some foreground probability
    fresh = (healing * free * (0.5 / (1 - K.GHOST_THRESHOLD))).maximum(absorbed)
    # A sudden rise of the ghost score may be a corrupt frame, which must not be learnt.
    known = clear * torch.rsub(ghost - model.ghost_score, 1, alpha=2).clamp(scalar(0, frame), exposed)
    decayed = model.learning_rate / torch.addcmul(one, known, model.learning_rate)
    learning_rate = decayed.clamp_min(1 / learning.adapt_frames).maximum(fresh)
    rate = (known * torch.addcmul(learning_rate, ghost_score, ghost_score, value=K.GHOST_BOOST)).clamp(fresh, one)
    spreading = torch.addcmul(scalar(K.SPREAD_LEAK, frame), known, learning_rate, value=0.5)
    rates = F.interpolate(torch.cat([rate, spreading, K.SLOW_RATE * rate], 1), scale_factor=2)
    background, slow = background.lerp(frame, rates[:, :1]), slow.lerp(frame, rates[:, 2:])
    pictures = torch.stack([background, frame, recent.lerp(frame, K.RECENT_RATE), slow], 1)
    spread = model.spread.lerp(size.minimum(scalar(3 * K.MIN_SPREAD, frame).add(model.spread, alpha=3)), rates[:, 1:2])
    probability = probability * (rates[:, :1] < 1)
    maps = clear, learning_rate, ghost_score, still
    model = BackgroundModel(pictures, spread, probability, *maps, model.scale, model.offset)
    return _standardise(model), UpdateRates(known, rate, False)


def segment(
    model: BackgroundModel, frame: Tensor, layers: Layers, learning: LearningRates
) -> tuple[BackgroundModel, Tensor, UpdateRates]:
    """Find the log odds (N, 1, h, w) that each pixel of a frame shows an object, and learn from the frame."""
    if kernels.serve(frame, model.pictures, layers.packed):
        *state, logit, clear, rate = kernels.scene.segment(model, frame, layers.widths, layers.packed, learning)
        return BackgroundModel(*state), logit, UpdateRates(clear, rate, learning.frozen)
    model, frame, exposed = match_light(model, frame)
    logit, ghost = network(layers.parts, features(model, frame))
    model, updates = update(model, frame, logit, ghost, exposed, learning)
    return model, logit, updates


def may_have_dimmed(before: BackgroundModel, model: BackgroundModel) -> bool:
    """False if it is known that the exposure has not fallen."""
    readable = can_ask(model.scale) and model.scale.numel() == 1
    return not (readable and model.scale.item() <= _MIN_DIMMING * before.scale.item())


def relearn_highlights(before: BackgroundModel, model: BackgroundModel) -> BackgroundModel:
    """After the exposure falls, learn the background anew where it had been clipped."""
    if not may_have_dimmed(before, model):
        return model
    fallen = model.scale > _MIN_DIMMING * before.scale
    background, frame = model.pictures[:, 0, :1], model.pictures[:, 1]
    peak = background.amax((2, 3), keepdim=True)
    uncovered = fallen & (torch.minimum(background + _NEAR_PEAK, frame[:, :1]) > peak)
    # The fit of the light may lag by a frame, so these places get a high learning rate and a wide spread.
    return model._replace(
        pictures=frame[:, None].where(uncovered[:, None], model.pictures),
        spread=model.spread.add(uncovered, alpha=_NEAR_PEAK),
        learning_rate=model.learning_rate.maximum(filters.pool(uncovered.to(frame.dtype), 2)),
    )


def select(which: Tensor, first: BackgroundModel, second: BackgroundModel) -> BackgroundModel:
    """`first` for the cameras for which `which` holds, and `second` for the others."""
    pairs = zip(first, second, strict=True)
    return BackgroundModel(*(a.where(which.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
