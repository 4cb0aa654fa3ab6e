"""The segmenter's background model: the empty scene, and its update, which the network controls.

Pictures are (N, C, h, w), at the mask's resolution and with even sides. C is 1, or a luma and two chromas. They
are kept in standard units, in which the background has no mean and unit contrast, so no gain matters.
Maps on cells are (N, 1, h / 2, w / 2).
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.products import product
from dtmp_torch._support.tensors import frame_mean, scalar
from dtmp_torch.background.features import features
from dtmp_torch.background.mask_net import Layers, network
from dtmp_torch.kernels import constants as K, filters

_FIRST_SPREAD = 0.1  # contrasts: the spread of a scene that has been seen once
_ALIKE = 0.04  # contrasts: places that differ by less than this are as good as the same
_MIN_DIMMING = 1.05  # the least fall of the exposure that uncovers highlights
_NEAR_PEAK = 0.4  # contrasts: how far noise lifts the brightest pixel above the peak


class BackgroundModel(NamedTuple):
    """What the segmenter knows of the scene."""

    pictures: Tensor  # (N, 4, C, h, w): the empty background, the last frame, and the recent and the settled mean
    spread: Tensor  # (N, C, h, w): the mean absolute difference from the background, while nothing passes
    activity: Tensor  # (N, 1, h, w): the typical difference from the recent mean, under the mask too
    occupancy: Tensor  # on cells: the probability of an object, which fades once that has gone
    learning_rate: Tensor  # on cells: one over the number of frames that the background is a mean of
    ghost_score: Tensor  # on cells: the running probability that the background is wrong
    still: Tensor  # on cells: for how many frames an object has stood there
    scale: Tensor  # (N, 1, 1, 1): from the last frame to standard units
    offset: Tensor  # (N, C, 1, 1)


class LearningRates(NamedTuple):
    """How a background learns."""

    adapt_frames: float = 40.0
    absorb_frames: float = 2000.0
    frozen: bool = False


class UpdateRates(NamedTuple):
    """How much a background should learn from one frame, on cells."""

    clear: Tensor  # how far it shows the background
    rate: Tensor  # the share of the background that it is to replace. It is high for a ghost or a new scene
    settle: Tensor  # for a background that predicts: positive where an object stands, and negative where there is none
    frozen: bool  # whether the background is to stay as it is


def _clear(probability: Tensor) -> Tensor:
    """How far a place with this probability of an object shows the background."""
    return torch.rsub(probability, 1, alpha=2).relu()


def _standardise(model: BackgroundModel) -> BackgroundModel:
    """Bring all to the units in which the background's variance, with its spread, is 1."""
    variance, mean = torch.var_mean(model.pictures[:, 0], (2, 3), correction=0, keepdim=True)
    variation = frame_mean(model.spread[:, :1]) + K.MIN_SPREAD
    unit = torch.addcmul(variance[:, :1], variation, variation, value=4).rsqrt()
    unit = unit.minimum(scalar(K.MAX_OFFSET, unit) / (model.offset[:, :1].abs() + 1))
    pictures, offset = (model.pictures - mean[:, None]) * unit[:, None], (model.offset - mean) * unit
    spread, activity, scale = model.spread * unit, model.activity * unit, model.scale * unit
    return model._replace(pictures=pictures, spread=spread, activity=activity, scale=scale, offset=offset)


def _least_variance(mean: Tensor) -> Tensor:
    """The variance that rounding alone gives to pictures with this mean."""
    return torch.addcmul(scalar(1e-30, mean), mean.detach(), mean.detach(), value=1e-10)


def recurrence(frames: Tensor) -> Tensor:
    """How closely each place of frames (N, T, C, h, w) comes back in the others, from 0 to 1 for the closest.

    The empty scene looks the same whenever it shows, and people do not. So this finds it where a median would not.
    """
    cells, others = filters.pool(frames, 2), 1 - torch.eye(frames.shape[1], dtype=frames.dtype, device=frames.device)
    density = torch.ones_like(filters.pool(cells[:, :, :1], 2)) * 1e-3
    for other, counts in zip(cells.split(1, 1), others, strict=True):
        distance = filters.blur(filters.pool((cells - other).square().mean(2, keepdim=True), 2))
        density = density + counts.view(-1, 1, 1, 1) / (distance + _ALIKE**2)
    return filters.enlarge(density / density.amax(1, keepdim=True), frames.shape, 4)


def levelled(frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Frames (N, T, C, h, w) in one light, and the scale and the offset that took each there."""
    centred = frames - (mean := frames.mean((3, 4), keepdim=True))
    scale = centred[:, :, :1].square().mean((3, 4), keepdim=True).maximum(_least_variance(mean[:, :, :1])).rsqrt()
    # Objects upset a frame's mean and contrast. They only serve to find a first median, which the light is fitted to.
    rough = filters.median(centred * scale)
    each = [x.flatten(0, 1) for x in (frames, rough[:, None].expand_as(frames), scale, -mean * scale)]
    lights = _fit_light(each[0], each[1], each[2], each[3], 1.0)
    scale, offset = (x.unflatten(0, frames.shape[:2]) for x in lights[:2])
    return torch.addcmul(offset, frames, scale).clamp(-K.CLIP_LEVEL, K.CLIP_LEVEL), scale, offset


def initialise(frames: Tensor) -> BackgroundModel:
    """Start from what recurs in some frames (N, T, C, h, w), with the last of them just seen."""
    frames, scale, offset = levelled(frames)
    return from_recurrence(frames, scale, offset, recurrence(frames))


def from_recurrence(frames: Tensor, scale: Tensor, offset: Tensor, weight: Tensor) -> BackgroundModel:
    """The last part of `initialise`."""
    count, cells, last = frames.shape[1], torch.zeros_like(frames[:, 0, :1, ::2, ::2]), frames[:, -1]
    sixth = (square := weight**2) ** 3
    background = (frames * sixth).sum(1) / sixth.sum(1)
    sizes = (frames - background[:, None]).abs()
    spread = (1.2 * filters.median(sizes)).minimum(1.5 * (sizes * square).sum(1) / square.sum(1))
    spread = filters.blur(spread) + _FIRST_SPREAD / count**2
    # Blank frames give no units. Any picture will do in their place: the first real frame is then a new scene.
    blank = torch.cat([background, last], 1).detach().std((1, 2, 3), keepdim=True) < K.BLANK_VARIANCE
    background = background + blank * torch.linspace(-2, 2, last.shape[-1], dtype=last.dtype, device=last.device)
    pictures, maps = torch.stack([background, last, last, background], 1), (cells, cells + 1 / count, cells, cells)
    return _standardise(BackgroundModel(pictures, spread, spread[:, :1], *maps, scale[:, -1], offset[:, -1]))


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
    mean = product(cells.flatten(2), weight.mT)
    lumas = (cells.flatten(2) - mean)[:, :: frame.shape[1]]
    last = F.pad(scale[..., 0].reciprocal(), (0, 0, 0, 1), value=1)
    moments = product(lumas * weight, lumas.mT).addcmul(last, last.mT, value=K.LIGHT_INERTIA)[..., None, None]
    (own_mean, known_mean) = mean[..., None].chunk(2, 1)
    (own_power, cross, _, known_power) = moments.flatten(1, 2).chunk(4, 1)
    whole = own[:, :1].detach().var((2, 3), correction=0, keepdim=True)
    own_power = own_power.maximum(_least_variance(own_mean[:, :1]).add(whole, alpha=0.01))
    perfect = (own_power * known_power).sqrt()
    fitted = known_power / cross.maximum(K.MIN_CORRELATION * perfect)
    has_picture = (cross > K.BLANK_CORRELATION * perfect) & (fitted < K.BLANK_DIMMING * scale)
    scale = fitted.where(has_picture, fitted.minimum(K.BLANK_GROWTH * scale))
    power = own_power * scale * scale
    exposed = torch.addcdiv(scalar(-0.5, scale), power, known_power, value=0.5 / K.BLANK_VARIANCE).clamp(0, 1)
    return scale, torch.addcmul(known_mean, own_mean, scale, value=-1), exposed


def match_light(model: BackgroundModel, frame: Tensor) -> tuple[BackgroundModel, Tensor, Tensor]:
    """Fit the light to a frame. Gives the frame in standard units, and its exposure: 0 if it is blank, up to 1."""
    scale, offset, exposed = _fit_light(frame, model.pictures[:, 0], model.scale, model.offset, _clear(model.occupancy))
    frame = model.pictures[:, 0].lerp(torch.addcmul(offset, frame, scale).clamp(-K.CLIP_LEVEL, K.CLIP_LEVEL), exposed)
    return model._replace(scale=scale, offset=offset), frame, exposed


def features_of(model: BackgroundModel, frame: Tensor) -> Tensor:
    """The network's input for a frame in standard units."""
    return features(frame, model.pictures, model.spread, model.activity, model.learning_rate, model.offset)


def _typical(last: Tensor, size: Tensor, rate: Tensor | float) -> Tensor:
    """A running mean of sizes, in which a large one counts as three times the mean."""
    return last.lerp(size.minimum(scalar(3 * K.MIN_SPREAD, size).add(last, alpha=3)), rate)


def update(
    model: BackgroundModel, frame: Tensor, differs: Tensor, wrong: Tensor, exposed: Tensor, learning: LearningRates
) -> tuple[BackgroundModel, Tensor, UpdateRates]:
    """The model after a frame in standard units, and the log odds of an object, given the network's two answers."""
    background, last, recent, settled = model.pictures.unbind(1)
    size, one = (frame - background).abs(), scalar(1, frame)

    # What differs is an object, unless the background is wrong. The longer it has stood, the longer that takes to show.
    ghost, stood = wrong.sigmoid(), filters.dilate(model.still, K.GUARD_CELLS)
    credence = scalar(K.GHOST_FRAMES, stood) / (stood + K.GHOST_FRAMES)
    ghost = ghost.lerp(ghost * credence, K.GHOST_DISCOUNT)
    ghost_score = model.ghost_score.lerp(ghost, K.GHOST_RATE * credence)
    limit = torch.rsub(ghost.minimum(ghost_score), K.MAX_LOGIT, alpha=2 * K.MAX_LOGIT)
    logit = differs.minimum(F.interpolate(limit, scale_factor=2))
    cover = F.max_pool2d(logit, 4, 2, 1).sigmoid()
    clear, occupancy = _clear(cover), cover.maximum(K.OCCUPANCY_DECAY * model.occupancy)

    # The background learns away from objects, since the mask may miss a part of one.
    away = _clear(filters.dilate(occupancy, K.GUARD_CELLS))
    activity = _typical(model.activity, (frame - recent)[:, :1].abs(), K.ACTIVITY_RATE)
    means = recent.lerp(frame, K.RECENT_RATE), settled.lerp(frame, K.SETTLED_RATE)
    model = model._replace(activity=activity, occupancy=occupancy)
    if learning.frozen:
        model = model._replace(pictures=torch.stack([background, frame, *means], 1), ghost_score=ghost_score)
        return model, logit, UpdateRates(away, 0 * away, 0 * away, True)

    variation = (frame - last).abs().sub(size, alpha=K.STILL_SHARE).sub(model.spread, alpha=2)
    moving = filters.pool(variation if frame.shape[1] == 1 else variation.mean(1, keepdim=True), 2) > 0
    still = torch.where(moving, 0.5 * model.still, model.still + 1) * (clear == 0)
    healing = (ghost_score - K.GHOST_THRESHOLD) * (2 * clear).minimum(exposed)
    absorbed = stood >= learning.absorb_frames
    # That spreads through what stands, so that the parts of an object which came to rest last go with the first.
    joins = absorbed & (model.still > K.SETTLE_FRAMES) & (model.still < learning.absorb_frames)
    still = stood.where(joins, still)
    # Once most of the background is wrong, the rest goes with it, unless an object has stood there since before.
    replaced = (((frame_mean(ghost_score) > K.NEW_THRESHOLD) & (credence > 0.5)) * exposed).maximum(absorbed)
    fresh = (healing * (0.5 / (1 - K.GHOST_THRESHOLD))).maximum(replaced)
    # A sudden rise of the ghost score may be a corrupt frame, which must not be learnt.
    sound = torch.rsub(ghost - model.ghost_score, 1, alpha=2).clamp(scalar(0, frame), exposed)
    known = away * sound
    decayed = model.learning_rate / torch.addcmul(one, known, model.learning_rate)
    learning_rate = decayed.clamp_min(1 / learning.adapt_frames).maximum(fresh)
    usual = known * learning_rate
    rate = torch.addcmul(usual, clear * sound * credence, ghost_score**3, value=K.GHOST_BOOST)
    rate = rate.clamp(fresh, one)
    rates = F.interpolate(torch.cat([rate, usual], 1), scale_factor=2)
    pictures = torch.stack([background.lerp(frame, rates[:, :1]), frame, *means], 1)
    maps = occupancy, learning_rate, ghost_score, still
    spread = _typical(model.spread, size, rates[:, 1:]).maximum(K.HEALED_SPREAD * rates[:, :1])
    model = BackgroundModel(pictures, spread, activity, *maps, model.scale, model.offset)
    settle = torch.addcmul(-clear, exposed, still > K.SETTLE_FRAMES, value=K.SETTLE_RATE)
    return _standardise(model), logit, UpdateRates(known, rate, settle, False)


def _segment_on_cpu(
    model: BackgroundModel, frame: Tensor, layers: Layers, learning: LearningRates
) -> tuple[BackgroundModel, Tensor, UpdateRates]:
    *state, logit, clear, rate, settle = kernels.scene.segment(model, frame, layers.widths, layers.packed, learning)
    return BackgroundModel(*state), logit, UpdateRates(clear, rate, settle, learning.frozen)


@kernels.reference_for(_segment_on_cpu)
def segment(
    model: BackgroundModel, frame: Tensor, layers: Layers, learning: LearningRates
) -> tuple[BackgroundModel, Tensor, UpdateRates]:
    """Find the log odds (N, 1, h, w) that each pixel of a frame shows an object, and learn from the frame."""
    model, frame, exposed = match_light(model, frame)
    return update(model, frame, *network(layers.parts, features_of(model, frame)), exposed, learning)


def relearn_highlights(before: BackgroundModel, model: BackgroundModel) -> BackgroundModel:
    """After the exposure falls, learn the background anew where it had been clipped."""
    fallen = model.scale > _MIN_DIMMING * before.scale
    if not kernels.branches.may_hold("dims", fallen):
        return model
    background, frame = model.pictures[:, 0, :1], model.pictures[:, 1]
    peak = background.amax((2, 3), keepdim=True)
    uncovered = fallen & (torch.minimum(background + _NEAR_PEAK, frame[:, :1]) > peak)
    # The fit of the light may lag by a frame, so these places get a high learning rate and a wide spread.
    return model._replace(
        pictures=frame[:, None].where(uncovered[:, None], model.pictures),
        spread=model.spread.add(uncovered, alpha=_NEAR_PEAK),
        learning_rate=model.learning_rate.maximum(filters.pool(uncovered.to(frame.dtype), 2)),
    )
