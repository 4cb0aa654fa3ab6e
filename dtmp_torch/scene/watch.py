"""Watching a scene: what the mask's network is shown of each frame, and the plain background that it steers.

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
from dtmp_torch.kernels import filters
from dtmp_torch.scene.mask_net import Layers, network

# The kernel has these numbers too, and the shipped weights were trained with them.
_LARGEST = 30.0  # contrasts: pictures are clipped to this
_QUIETEST = 0.01  # contrasts: the least spread that a difference is compared with
_FIRST_SPREAD = 0.1  # contrasts: of a scene that has been seen once
_INERTIA = 0.01  # the light stays as it was where the background's variance is under this
_LIKENESS = 0.7  # a frame that is less correlated with the background than this gets its gain from its contrast
# A frame that is less correlated than this, or this many times dimmer than the last, may be blank. Its scale then
# grows by at most this factor.
_UNLIKE, _DIMMING, _CREEP = 0.4, 6.0, 1.15
_BLANK = 0.05  # with under this share of the background's variance it is blank, and from three times that it counts
_BRIGHTEST = 2e4  # contrasts: the largest offset. Beyond it, rounding would pass for detail
_DEEPER = 0.2  # contrasts: how far black is taken to lie below the darkest cell of the background
_SHADE = 0.6  # the largest share of the light that a shadow is taken to remove
_RECENT = 0.25  # the weight of a frame in the recent mean
_SLOW = 0.15  # the pace of the slow background, against the other's
_DOUBTING, _CONVINCED = 0.25, 0.6  # the same for `doubt`, and where healing starts: at the fourth frame in a row
_HURRY = 0.25  # until then, the background learns faster by this times the square of the doubt
_SPREAD_LEAK = 0.002  # the pace at which the spread grows under the mask, so that no unrest stays masked for ever
# What stands still where the background is surely wrong is a ghost, and is absorbed within this many frames, unless
# its probability is nearer to 1 than this.
_GHOST_FRAMES, _UNSURE = 10, 0.12
_STEADY = 0.2  # a masked cell is still while its change between frames is under this share of its difference

_FALLEN = 1.05  # the least fall of the exposure that uncovers highlights
_NEAR_WHITE = 0.4  # contrasts: how far noise lifts the brightest pixel above white


class Watch(NamedTuple):
    """What the mask remembers."""

    pictures: Tensor  # (N, 4, C, h, w): the background, the last frame, the recent mean and a slow background
    spread: Tensor  # (N, C, h, w): the mean absolute difference from the background, while nothing passes
    chance: Tensor  # (N, 1, h, w): the last frame's probability
    clear: Tensor  # on cells: how far the last frame showed the background
    youth: Tensor  # on cells: one over the number of frames that the background is a mean of
    doubt: Tensor  # on cells: the running probability that the background is wrong
    still: Tensor  # on cells: for how many frames an object has stood there
    scale: Tensor  # (N, 1, 1, 1): from the last frame to standard units
    offset: Tensor  # (N, C, 1, 1)


class Pace(NamedTuple):
    """How a background learns."""

    adapt_frames: float = 40.0
    absorb_frames: float = 300.0
    frozen: bool = False


class Sighting(NamedTuple):
    """What the mask makes of a frame, on cells."""

    clear: Tensor  # how far it shows the background
    rate: Tensor  # the share of the background that it is to replace. It is high for a ghost or a new scene
    frozen: bool  # whether the background is to stay as it is


def _standard(watch: Watch) -> Watch:
    """Bring all to the units in which the background's variance, with its spread, is 1."""
    variance, mean = torch.var_mean(watch.pictures[:, 0], (2, 3), correction=0, keepdim=True)
    unrest = frame_mean(watch.spread[:, :1]) + _QUIETEST
    unit = torch.addcmul(variance[:, :1], unrest, unrest, value=4).rsqrt()
    unit = unit.minimum(scalar(_BRIGHTEST, unit) / (watch.offset[:, :1].abs() + 1))
    return watch._replace(
        pictures=(watch.pictures - mean[:, None]) * unit[:, None],
        spread=watch.spread * unit,
        scale=watch.scale * unit,
        offset=(watch.offset - mean) * unit,
    )


def _least_variance(mean: Tensor) -> Tensor:
    """Of pictures with this mean: below it, there is only rounding."""
    return torch.addcmul(scalar(1e-30, mean), mean.detach(), mean.detach(), value=1e-10)


def opened(frames: Tensor) -> Watch:
    """Start from the median of some frames (N, T, C, h, w), with the last of them just seen."""
    variance, mean = torch.var_mean(frames, (3, 4), correction=0, keepdim=True)
    scale = variance[:, :, :1].maximum(_least_variance(mean[:, :, :1])).rsqrt()
    count, cells = frames.shape[1], torch.zeros_like(frames[:, 0, :1, ::2, ::2])
    # Objects upset a frame's mean and contrast. They only serve to find a first median, which the light is fitted to.
    rough = filters.median((frames - mean) * scale)
    each = [x.flatten(0, 1) for x in (frames, rough[:, None].expand_as(frames), scale, -mean * scale)]
    lights = _light(each[0], each[1], each[2], each[3], 1.0)
    scale, offset = (x.unflatten(0, frames.shape[:2]) for x in lights[:2])
    frames = torch.addcmul(offset, frames, scale).clamp(-_LARGEST, _LARGEST)
    background, last = filters.median(frames), frames[:, -1]
    spread = 1.2 * filters.blur(filters.median((frames - background[:, None]).abs()))
    spread = spread + _FIRST_SPREAD / count**2
    # Blank frames give no units. Any picture will do in their place: the first real frame is then a new scene.
    blank = torch.cat([background, last], 1).detach().std((1, 2, 3), keepdim=True) < _BLANK
    background = background + blank * torch.linspace(-2, 2, last.shape[-1], dtype=last.dtype, device=last.device)
    pictures, chance = torch.stack([background, last, last, background], 1), torch.zeros_like(last[:, :1])
    return _standard(
        Watch(pictures, spread, chance, cells + 1, cells + 1 / count, cells, cells, scale[:, -1], offset[:, -1])
    )


def _light(
    frame: Tensor, background: Tensor, scale: Tensor, offset: Tensor, clear: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """The scale and offset that take a frame to the background, fitted where the last ones fit best.

    The third answer is 0 for a blank frame, which says nothing of the scene, and otherwise 1.
    """
    cells = filters.pool(torch.cat([frame, background], 1), 2)
    own, known = cells.chunk(2, 1)
    miss = (torch.addcmul(offset, own, scale) - known)[:, :1].abs().clamp(_QUIETEST, _LARGEST)
    ratio = miss / frame_mean(miss.log()).exp()
    weight = (torch.addcmul(scalar(4, ratio), ratio, ratio).pow(-2) * (clear + 0.01)).flatten(2)
    weight = weight / weight.sum(2, keepdim=True)
    mean = cells.flatten(2) @ weight.mT
    lumas = (cells.flatten(2) - mean)[:, :: frame.shape[1]]
    last = F.pad(scale[..., 0].reciprocal(), (0, 0, 0, 1), value=1)
    moments = torch.baddbmm(last * last.mT, lumas * weight, lumas.mT, beta=_INERTIA)[..., None, None]
    (own_mean, known_mean), (own_power, product, _, known_power) = (
        mean[..., None].chunk(2, 1),
        moments.flatten(1, 2).chunk(4, 1),
    )
    whole = own[:, :1].detach().var((2, 3), correction=0, keepdim=True)
    own_power = own_power.maximum(_least_variance(own_mean[:, :1]).add(whole, alpha=0.01))
    perfect = (own_power * known_power).sqrt()
    fitted = known_power / product.maximum(_LIKENESS * perfect)
    scale = fitted.where((product > _UNLIKE * perfect) & (fitted < _DIMMING * scale), fitted.minimum(_CREEP * scale))
    lit = torch.addcdiv(scalar(-0.5, scale), own_power * scale * scale, known_power, value=0.5 / _BLANK).clamp(0, 1)
    return scale, torch.addcmul(known_mean, own_mean, scale, value=-1), lit


def relit(watch: Watch, frame: Tensor) -> tuple[Watch, Tensor, Tensor]:
    """Fit the light to a frame. Gives it in standard units, or the background if it is blank, and how far it is not."""
    scale, offset, lit = _light(frame, watch.pictures[:, 0], watch.scale, watch.offset, watch.clear)
    frame = watch.pictures[:, 0].lerp(torch.addcmul(offset, frame, scale).clamp(-_LARGEST, _LARGEST), lit)
    return watch._replace(scale=scale, offset=offset), frame, lit


def _edges(x: Tensor) -> Tensor:
    """The sum of the absolute differences from the four neighbours."""
    padded = F.pad(x, (1, 1, 1, 1), "replicate")
    across, down = padded[..., 1:-1, :].diff(dim=-1).abs(), padded[..., 1:-1].diff(dim=-2).abs()
    return across[..., 1:] + across[..., :-1] + down[..., 1:, :] + down[..., :-1, :]


@constant
def _units(dtype: torch.dtype, device: torch.device) -> Tensor:
    """What brings each feature's telling values to about 1."""
    factors = (0.5, 0.5, 0.5, 0.5, 0.5, 5, 20, 10, 4, 5, 4, 1, 2, 2, 3, 2)
    return torch.cat([torch.full((1, 1, 1), factor, dtype=dtype, device=device) for factor in factors])


def features(watch: Watch, frame: Tensor) -> Tensor:
    """What the network is shown of a frame in standard units."""
    luma, spread = frame[:, :1], watch.spread + _QUIETEST
    known = watch.pictures[:, :, 0].minimum(luma.amax((2, 3), keepdim=True))  # highlights may have clipped
    background, _, recent, _ = known.split(1, 1)
    change, motion, drift, lasting = (luma - known).split(1, 1)
    # No offset is known, so the darkest place stands in for black. A shadow dims all that it covers by one factor.
    black = filters.pool(watch.pictures[:, 0, :1], 2).amin((2, 3), keepdim=True) - _DEEPER
    light = (background - black).clamp_min(_DEEPER)
    dimming, unshadowed = (change / light).clamp(-1, 1), change - change.clamp(-_SHADE * light, scalar(0, light))
    unusual = torch.cat([change, drift, lasting, recent - background, unshadowed], 1).abs() / spread[:, :1]
    lingers = unusual[:, 3:4]
    if frame.shape[1] > 1:
        tint = (((frame[:, 1:] - watch.pictures[:, 0, 1:]).abs() / spread[:, 1:]).sum(1, keepdim=True) - 2).relu()
        unusual, lingers = unusual + F.pad(tint, (0, 0, 0, 0, 4, 0)), lingers.add(tint, alpha=0.25)
    own, old, changed = _edges(torch.cat([luma, background, change], 1)).split(1, 1)
    # An object brings edges of its own, a ghost takes some away, and a shadow only weakens them.
    gained = own - old
    youth, doubt = F.interpolate(torch.cat([watch.youth, watch.doubt], 1), scale_factor=2).split(1, 1)
    # The network hears its last answers only where recent frames bear them out. Otherwise a guess could feed on itself.
    borne_out = torch.cat([watch.chance, doubt], 1) * (lingers - 1).clamp(0, 1)
    sizes = [unusual, change, motion.abs(), spread[:, :1], changed + gained, old, changed - gained, luma]
    scaled = torch.cat([*sizes, borne_out, dimming, youth], 1) * _units(frame.dtype, frame.device)
    return torch.cat([scaled[:, :-4].abs().log1p().copysign(scaled[:, :-4]), scaled[:, -4:]], 1)


def learnt(
    watch: Watch, frame: Tensor, logit: Tensor, wrong: Tensor, lit: Tensor, pace: Pace
) -> tuple[Watch, Sighting]:
    """Take in a frame in standard units, given the network's answers to it."""
    background, last, recent, slow = watch.pictures.unbind(1)
    chance, wrong, change = logit.sigmoid(), wrong.sigmoid(), frame - background
    cover = F.max_pool2d(chance, 4, 2, 1)
    clear = torch.rsub(cover, 1, alpha=2).relu()
    doubt = watch.doubt.lerp(wrong, _DOUBTING)
    if pace.frozen:
        pictures = torch.stack([background, frame, recent.lerp(frame, _RECENT), slow], 1)
        return watch._replace(pictures=pictures, chance=chance, clear=clear, doubt=doubt), Sighting(
            clear, 0 * clear, True
        )

    size, one = change.abs(), scalar(1, frame)
    convinced = (doubt - _CONVINCED).relu()
    unsure = torch.rsub(cover, 1 / _UNSURE, alpha=1 / _UNSURE).clamp_max(1)
    ticks = torch.addcmul(one, convinced, unsure, value=pace.absorb_frames / _GHOST_FRAMES / (1 - _CONVINCED))
    unrest = (frame - last).abs().sub(size, alpha=_STEADY).sub(watch.spread, alpha=2)
    restless = filters.pool(unrest if frame.shape[1] == 1 else unrest.mean(1, keepdim=True), 2) > 0
    still = torch.where(restless, 0.5 * watch.still, watch.still + ticks) * (clear == 0)
    absorbed = filters.dilate(still, 2) >= pace.absorb_frames
    free = (2 * clear).minimum(lit)  # a ghost is never quite clear of suspicion
    fresh = (convinced * free * (0.5 / (1 - _CONVINCED))).maximum(absorbed)
    # What is suddenly wrong may be a glitch.
    known = clear * torch.rsub(wrong - watch.doubt, 1, alpha=2).clamp(scalar(0, frame), lit)
    youth = (watch.youth / torch.addcmul(one, known, watch.youth)).clamp_min(1 / pace.adapt_frames).maximum(fresh)
    rate = (known * torch.addcmul(youth, doubt, doubt, value=_HURRY)).clamp(fresh, one)
    spreading = torch.addcmul(scalar(_SPREAD_LEAK, frame), known, youth, value=0.5)
    rates = F.interpolate(torch.cat([rate, spreading, _SLOW * rate], 1), scale_factor=2)
    pictures = torch.stack(
        [background.lerp(frame, rates[:, :1]), frame, recent.lerp(frame, _RECENT), slow.lerp(frame, rates[:, 2:])], 1
    )
    spread = watch.spread.lerp(size.minimum(scalar(3 * _QUIETEST, frame).add(watch.spread, alpha=3)), rates[:, 1:2])
    chance = chance * (rates[:, :1] < 1)
    return _standard(Watch(pictures, spread, chance, clear, youth, doubt, still, watch.scale, watch.offset)), Sighting(
        known, rate, False
    )


def watched(watch: Watch, frame: Tensor, layers: Layers, pace: Pace) -> tuple[Watch, Tensor, Sighting]:
    """Find the log odds (N, 1, h, w) that each pixel of a frame shows an object, and learn from the frame."""
    if kernels.serve(frame, watch.pictures, layers.packed):
        *state, logit, clear, rate = kernels.scene.watch(watch, frame, layers.widths, layers.packed, pace)
        return Watch(*state), logit, Sighting(clear, rate, pace.frozen)
    watch, frame, lit = relit(watch, frame)
    logit, wrong = network(layers.parts, features(watch, frame))
    watch, seen = learnt(watch, frame, logit, wrong, lit, pace)
    return watch, logit, seen


def may_have_dimmed(before: Watch, watch: Watch) -> bool:
    """False if it is known that the exposure has not fallen."""
    return not (
        can_ask(watch.scale) and watch.scale.numel() == 1 and watch.scale.item() <= _FALLEN * before.scale.item()
    )


def unclipped(before: Watch, watch: Watch) -> Watch:
    """Where the background was at the camera's white, it was never seen. If the exposure has fallen, it now is."""
    if not may_have_dimmed(before, watch):
        return watch
    fallen = watch.scale > _FALLEN * before.scale
    background, frame = watch.pictures[:, 0, :1], watch.pictures[:, 1]
    white = background.amax((2, 3), keepdim=True)
    uncovered = fallen & (torch.minimum(background + _NEAR_WHITE, frame[:, :1]) > white)
    # The fit of the light may lag by a frame, so these places stay young and loose.
    return watch._replace(
        pictures=frame[:, None].where(uncovered[:, None], watch.pictures),
        spread=watch.spread.add(uncovered, alpha=_NEAR_WHITE),
        youth=watch.youth.maximum(filters.pool(uncovered.to(frame.dtype), 2)),
    )


def chosen(which: Tensor, first: Watch, second: Watch) -> Watch:
    """`first` for the cameras for which `which` holds, and `second` for the others."""
    return Watch(*(a.where(which.view(-1, *[1] * (a.ndim - 1)), b) for a, b in zip(first, second, strict=True)))
