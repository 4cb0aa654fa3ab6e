"""From recovered frames to the probability of foreground, for a stream or a clip. Every method shares it.

Frames are as a solver has them, (..., T, H, W), with any colour channels just before T. What the channels share has
size one along their axis; `lead` is the shape before T of such a thing.
"""

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dtmp_torch import kernels
from dtmp_torch._support.tensors import assemble_each, can_ask, frame_runs, has_values
from dtmp_torch.kernels import filters
from dtmp_torch.motion import camera
from dtmp_torch.scene import background_model, following, steadying
from dtmp_torch.scene.background_model import BackgroundModel, UpdateRates
from dtmp_torch.scene.segmenter import (
    SegmenterSettings,
    SegmenterState,
    Step,
    find_pose,
    follow_frame,
    initial_state,
    next_frame,
)

_FLAT = 1e-10
FINE = 2  # the side of the mask's own pixels; a compressed frame is hardly sharper than this
_SAMPLES = 23  # frames that a clip's first background is found from
_NEVER = 1e6  # frames


class ClipMasks(NamedTuple):
    """What the segmenter finds in a clip."""

    logit: Tensor  # (*lead, T, h, w): the log odds of an object, on the mask's pixels
    clear: Tensor  # on cells: how far each frame shows the background. It is 0 if the camera mostly moved
    segmenter: SegmenterState  # after the last frame
    lost: Tensor  # the most that its `lost` has been
    panned: bool  # whether any camera was followed


def pad_to_even(small: Tensor) -> Tensor:
    """Pictures with their last row and column repeated, where that makes their sides even."""
    *axes, height, width = small.shape
    if not (height % 2 or width % 2):
        return small
    return F.pad(small.flatten(0, -3), (0, width % 2, 0, height % 2), "replicate").unflatten(0, axes)


def downscale(frames: Tensor, lead: torch.Size) -> Tensor:
    """Frames at the segmenter's resolution: (N, C, T, h, w)."""
    small = filters.pool(frames, FINE)
    if small.requires_grad:  # the mask works in units of a frame's contrast, and has no derivative where there is none
        flat = small.detach().std((-2, -1), correction=0, keepdim=True) < _FLAT
        small = small.detach() if can_ask(flat) and flat.all() else small.detach().where(flat, small)
    count, small = small.shape[-3], pad_to_even(small)
    return small.view(math.prod(lead), -1, count, *small.shape[-2:])


def segment_frame(
    segmenter: SegmenterState, frame: Tensor, lead: torch.Size, settings: SegmenterSettings, pans: Tensor | None = None
) -> Step[SegmenterState]:
    """The log odds for the next frame (..., 1, H, W) of a stream, and how far a background may learn from it."""
    segmenter, logit, updates = next_frame(segmenter, downscale(frame, lead).squeeze(2), settings, pans)
    logit, clear, rate, settle = (x if len(lead) == 1 else x.view(*lead, *x.shape[1:]) for x in (logit, *updates[:3]))
    return segmenter, logit, UpdateRates(clear, rate, settle, updates.frozen)


def shown(segmenter: SegmenterState, frame: Tensor) -> tuple[BackgroundModel, Tensor]:
    """One camera's next frame (..., 1, H, W) in standard units, and the model as that frame sees it."""
    model, small = segmenter.model, downscale(frame, torch.Size()).squeeze(2)
    motion, _, moved = following.locate(small * model.scale, model.pictures[:, 0])
    if moved.any():
        model = following.compare(following.carry(model, motion.flow(small.shape)), small).model
    return background_model.match_light(model, small)[:2]


def _state_from_samples(small: Tensor, settings: SegmenterSettings) -> SegmenterState:
    """Start from frames from all over a clip, as its last frame sees them."""
    count = small.shape[2]
    last = initial_state(small[:, None, :, -1])
    samples: list[Tensor] = []
    for t in range(count - 1, -1, -math.ceil(count / _SAMPLES)):
        frame = small[:, :, t]
        pose = find_pose(last, frame, settings) if samples else None
        samples.append(frame if pose is None else steadying.to_anchor(last.model, frame, pose))
        last = last if pose is None else last._replace(pose=pose)
    return initial_state(torch.stack(samples[::-1], 1))


def segment_clip(frames: Tensor, lead: torch.Size, settings: SegmenterSettings) -> ClipMasks:
    """Learn the background from every other frame, going backward, and then segment all the frames in order."""
    small = downscale(frames, lead)
    count, segmenter = small.shape[2], _state_from_samples(small, settings)
    settings = settings._replace(learning=settings.learning._replace(absorb_frames=_NEVER, frozen=False))

    # Under autograd, keep only the state, and not the network's activations.
    frugal = functools.partial(checkpoint, next_frame, use_reentrant=False, preserve_rng_state=False)

    def step(before: SegmenterState, t: int) -> Step[SegmenterState]:
        return follow_frame(before, small[:, :, t], settings, frugal if small.requires_grad else next_frame)

    for t in range(count - 1, -1, -2):
        segmenter = step(segmenter, t)[0]
    logits, poses, drifts, lost = [], [], [], []
    for t in range(count):
        segmenter, logit, _ = step(segmenter, t)
        logits.append(logit)
        poses.append(segmenter.pose)
        drifts.append(segmenter.drift)
        lost.append(segmenter.lost)
    logit, reach = torch.cat(logits, 1), camera.reach(torch.stack(poses, 1).flatten(0, 1), small.shape)
    pans = following.is_far(torch.stack(drifts, 1).flatten(0, 1), small.shape)
    panned = has_values(pans) and bool(pans.any())
    rested = ((reach == 0) & ~pans).view(-1, count, 1, 1)
    clear = torch.rsub(filters.pool(filters.dilate(logit, 2), 2).sigmoid(), 1, alpha=2).relu().square()
    clear = clear * (rested & (rested.sum(1, keepdim=True) > count / 2))
    logit, clear = (x.view(*lead, *x.shape[1:]) for x in (logit, clear))
    return ClipMasks(logit, clear, segmenter, torch.stack(lost).amax(0), panned)


def migrate_v1(background: Tensor, square: Tensor, probability: Tensor) -> SegmenterState:
    """A state from what version 1 stored: the background, the mean `square` difference from it, and a probability."""
    lead = square.shape[:-3]
    segmenter = initial_state(downscale(background, lead).transpose(1, 2))
    model, (height, width) = segmenter.model, square.shape[-2:]
    maps = torch.cat([square.clamp_min(0).sqrt(), probability], -3).view(-1, 2, height, width)
    spread, probability = F.pad(maps, (0, width % 2, 0, height % 2), "replicate").split(1, 1)
    spread = (0.8 * spread * model.scale).expand_as(model.spread)
    model = model._replace(spread=spread, activity=spread[:, :1], occupancy=filters.pool(probability, 2))
    model = model._replace(learning_rate=model.learning_rate / 20)
    return segmenter._replace(model=model)


@kernels.reference_for(kernels.scene.split)
def split(logit: Tensor, frames: Tensor, background: Tensor, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """The probability of each pixel, the mask, and what the objects add to the background."""

    def part(run: slice) -> tuple[Tensor, ...]:
        probability = filters.enlarge(logit[..., run, :, :].sigmoid(), frames.shape, FINE)
        return probability, (frames[..., run, :, :] - background[..., run, :, :]) * (2 * probability).clamp_max(1)

    probability, foreground = assemble_each(part, frame_runs(frames), -3)
    return probability, probability > threshold, foreground
