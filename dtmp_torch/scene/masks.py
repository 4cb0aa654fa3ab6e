"""From recovered frames to the probability of foreground, for a stream or a clip. Every method shares it.

Frames are as a solver has them, (..., T, H, W), with any colour channels just before T. What the channels share has
size one along their axis; `lead` is the shape before T of such a thing.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dtmp_torch import kernels
from dtmp_torch._support.tensors import assemble_each, can_ask, frame_runs
from dtmp_torch.kernels import filters
from dtmp_torch.motion import camera
from dtmp_torch.scene import mask_net, steadying
from dtmp_torch.scene.watch import Pace, Sighting, Watch, opened, unclipped, watched

_FLAT = 1e-10
FINE = 2  # the side of the mask's own pixels; a compressed frame is hardly sharper than this
_SAMPLES = 23  # frames that a clip's first background is the median of
_UNSEEN = -4.0  # the log odds where a moving camera shows what has no background yet
_NEVER = 1e6  # frames


class Lookout(NamedTuple):
    """All that the mask of N cameras remembers."""

    watch: Watch
    pose: Tensor  # (N, 3, 3): of the last frame, against the watch's anchor
    drift: Tensor  # the running mean of that


class Look(NamedTuple):
    """How a method has the mask look at its frames."""

    pace: Pace = Pace()
    follows: bool = False  # whether the camera may pan, turn and zoom, or only shakes
    twice: bool = False  # whether the log odds are the mean of those for the frame and for its mirror image


class Verdict(NamedTuple):
    """What the mask makes of a clip."""

    logit: Tensor  # (*lead, T, h, w): the log odds of an object, on the mask's pixels
    clear: Tensor  # on cells: how far each frame shows the background. It is 0 if the camera mostly moved
    lookout: Lookout  # after the last frame


def evened(small: Tensor) -> Tensor:
    """Pictures with their last row and column repeated, where that makes their sides even."""
    *axes, height, width = small.shape
    if not (height % 2 or width % 2):
        return small
    return F.pad(small.flatten(0, -3), (0, width % 2, 0, height % 2), "replicate").unflatten(0, axes)


def _small(frames: Tensor, lead: torch.Size) -> Tensor:
    """Frames as the mask sees them: (N, C, T, h, w)."""
    small = filters.pool(frames, FINE)
    if small.requires_grad:  # the mask works in units of a frame's contrast, and has no derivative where there is none
        flat = small.detach().std((-2, -1), correction=0, keepdim=True) < _FLAT
        small = small.detach() if can_ask(flat) and flat.all() else small.detach().where(flat, small)
    count, small = small.shape[-3], evened(small)
    return small.view(math.prod(lead), -1, count, *small.shape[-2:])


def _pose(lookout: Lookout, frame: Tensor, look: Look) -> Tensor | None:
    watch = lookout.watch
    return steadying.followed(watch, frame, lookout.pose) if look.follows else steadying.shaken(watch, frame)


def _watched(before: Watch, frame: Tensor, look: Look) -> tuple[Watch, Tensor, Sighting]:
    watch, logit, seen = watched(before, frame, mask_net.shipped(frame.dtype, frame.device), look.pace)
    if look.twice:
        logit = logit.lerp(watched(before, frame, mask_net.mirrored(frame.dtype, frame.device), look.pace)[1], 0.5)
    return watch if look.pace.frozen else unclipped(before, watch), logit, seen


def _step(lookout: Lookout, frame: Tensor, look: Look) -> tuple[Lookout, Tensor, Sighting]:
    (watch, _, drift), pose = lookout, _pose(lookout, frame, look)
    if pose is None:
        watch, logit, seen = _watched(watch, frame, look)
        return Lookout(watch, camera.at_rest(len(frame), frame), drift), logit, seen
    if look.follows and not look.pace.frozen:
        watch, pose, drift = steadying.moved_on(watch, frame, pose, drift)
    watch, logit, seen = _watched(watch, steadying.to_anchor(watch, frame, pose), look)
    logit = steadying.from_anchor(logit, pose)
    if look.follows:  # so does the method's background, which learns in the frame's own view
        clear, rate = steadying.from_anchor(torch.cat([seen.clear, seen.rate], 1), pose).split(1, 1)
        logit, seen = logit.where(steadying.in_sight(pose, logit.shape), _UNSEEN), Sighting(clear, rate, seen.frozen)
    return Lookout(watch, pose, drift), logit, seen


def of_frame(lookout: Lookout, frame: Tensor, lead: torch.Size, look: Look) -> tuple[Lookout, Tensor, Sighting]:
    """The log odds for the next frame (..., 1, H, W) of a stream, and how far a background may learn from it."""
    lookout, logit, (clear, rate, frozen) = _step(lookout, _small(frame, lead).squeeze(2), look)
    logit, clear, rate = (x if len(lead) == 1 else x.view(*lead, *x.shape[1:]) for x in (logit, clear, rate))
    return lookout, logit, Sighting(clear, rate, frozen)


def _lookout(frames: Tensor) -> Lookout:
    rest = camera.at_rest(len(frames), frames)
    return Lookout(opened(frames), rest, rest)


def _first(small: Tensor, look: Look) -> Lookout:
    """Start from the median of frames from all over a clip, as its last frame sees them."""
    count = small.shape[2]
    last = _lookout(small[:, None, :, -1])
    samples: list[Tensor] = []
    for t in range(count - 1, -1, -math.ceil(count / _SAMPLES)):
        frame = small[:, :, t]
        pose = _pose(last, frame, look) if samples else None
        samples.append(frame if pose is None else steadying.to_anchor(last.watch, frame, pose))
        last = last if pose is None else last._replace(pose=pose)
    return _lookout(torch.stack(samples[::-1], 1))


def of_clip(frames: Tensor, lead: torch.Size, look: Look) -> Verdict:
    """Watch every other frame of a clip backward, so that the background is known from the start, and then all."""
    small = _small(frames, lead)
    count, lookout = small.shape[2], _first(small, look)
    look = look._replace(pace=look.pace._replace(absorb_frames=_NEVER, frozen=False))

    def step(lookout: Lookout, t: int) -> tuple[Lookout, Tensor, Sighting]:
        if small.requires_grad:  # keep only the state, and not the network's activations
            return checkpoint(_step, lookout, small[:, :, t], look, use_reentrant=False, preserve_rng_state=False)
        return _step(lookout, small[:, :, t], look)

    for t in range(count - 1, -1, -2):
        lookout = step(lookout, t)[0]
    logits, poses = [], []
    for t in range(count):
        lookout, logit, _ = step(lookout, t)
        logits.append(logit)
        poses.append(lookout.pose)
    logit, reach = torch.cat(logits, 1), camera.reach(torch.stack(poses, 1).flatten(0, 1), small.shape)
    rested = reach.view(-1, count, 1, 1) == 0
    clear = torch.rsub(filters.pool(filters.dilate(logit, 2), 2).sigmoid(), 1, alpha=2).relu().square()
    clear = clear * (rested & (rested.sum(1, keepdim=True) > count / 2))
    return Verdict(logit.view(*lead, *logit.shape[1:]), clear.view(*lead, *clear.shape[1:]), lookout)


def revived(background: Tensor, square: Tensor, chance: Tensor) -> Lookout:
    """Go on from a `background`, and on the mask's pixels its mean `square` difference and the last probability."""
    lead = square.shape[:-3]
    lookout = _lookout(_small(background, lead).transpose(1, 2))
    watch, (height, width) = lookout.watch, square.shape[-2:]
    maps = torch.cat([square.clamp_min(0).sqrt(), chance], -3).view(-1, 2, height, width)
    spread, chance = F.pad(maps, (0, width % 2, 0, height % 2), "replicate").split(1, 1)
    spread = (0.8 * spread * watch.scale).expand_as(watch.spread)
    return lookout._replace(watch=watch._replace(spread=spread, chance=chance, youth=watch.youth / 20))


@kernels.twin_of(kernels.scene.split)
def split(logit: Tensor, frames: Tensor, background: Tensor, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """The probability of each pixel, the mask, and what the objects add to the background."""

    def part(run: slice) -> tuple[Tensor, ...]:
        probability = filters.enlarge(logit[..., run, :, :].sigmoid(), frames.shape, FINE)
        return probability, (frames[..., run, :, :] - background[..., run, :, :]) * (2 * probability).clamp_max(1)

    probability, foreground = assemble_each(part, frame_runs(frames), -3)
    return probability, probability > threshold, foreground
