"""From recovered frames to the probability of foreground, for a stream or a clip. Every method shares it.

Frames are as a solver has them, (..., T, H, W), with any colour channels just before T. What the channels share has
size one along their axis; `lead` is the shape before T of such a thing.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dtmp_torch import kernels
from dtmp_torch._support.tensors import assemble_each, frame_runs, select
from dtmp_torch.background import background_model, compensation, scales
from dtmp_torch.background.background_model import BackgroundModel, UpdateRates
from dtmp_torch.background.scales import FINE, downscale
from dtmp_torch.background.segmenter import (
    Segmented,
    SegmenterSettings,
    SegmenterState,
    Unbiased,
    find_pose,
    follows,
    initial_state,
    next_frame,
    segment_recovered,
    upkeep,
)
from dtmp_torch.camera import evidence, poses, registration, status
from dtmp_torch.camera.registration import Motion
from dtmp_torch.camera.status import Status
from dtmp_torch.kernels import filters
from dtmp_torch.kernels.branches import holds
from dtmp_torch.motion.warping import warp
from dtmp_torch.operators.colour import from_rgb

_SAMPLES = 23  # frames that a clip's first background is found from
_APART = 2, 5, 9  # frames, between which a clip's camera is sought. The first only tells it from traffic
_NEVER = 1e6  # frames


class ClipMasks(NamedTuple):
    """What the segmenter finds in a clip."""

    logit: Tensor  # (*lead, T, h, w): the log odds of an object, at half the frames' resolution
    clear: Tensor  # on cells: how far each frame shows the background. It is 0 if the camera mostly moved
    segmenter: SegmenterState  # after the last frame
    status: Tensor  # (*lead, T)
    backgrounds: Tensor | None  # (N, C, T, h, w): as each frame sees the segmenter's, if any camera mostly moved
    moved: Tensor  # (*lead, 1, 1, 1): whether each did


def segment_frame(
    segmenter: SegmenterState, frame: Tensor, lead: torch.Size, settings: SegmenterSettings, noisy: Tensor | None
) -> Segmented:
    """Segment a stream's next frame (..., 1, H, W). A solver that compensates pans gives the `noisy` frame too."""
    side = scales.side_of(segmenter.model.spread, frame.shape)
    small = downscale(frame, lead, side).squeeze(2)
    if noisy is None:
        segmenter, logit, updates = segment_recovered(segmenter, small, settings)
    else:
        segmenter, logit, updates = next_frame(
            segmenter, small, settings, lambda: downscale(noisy, lead, side).squeeze(2)
        )
    maps = [scales.refined(x, frame.shape, side, filters.CELL) for x in updates[:3]]
    maps = [scales.refined(logit, frame.shape, side), *maps]
    logit, clear, rate, settle = (x if len(lead) == 1 else x.view(*lead, *x.shape[1:]) for x in maps)
    return Segmented(segmenter, logit, UpdateRates(clear, rate, settle, updates.frozen))


def shown(model: BackgroundModel, frame: Tensor) -> tuple[BackgroundModel, Tensor]:
    """One camera's next frame (H, W) or (3, H, W) in standard units, and the model as that frame sees it."""
    side = scales.side_of(model.spread, frame.shape)
    small = downscale(from_rgb(frame[None]) if frame.ndim == 3 else frame[None], torch.Size(), side).squeeze(2)
    known = model.pictures[:, 0, :1]
    motion = registration.register(lambda _: small[:, :1], known)
    if (moved := evidence.proves(small[:, :1] * model.scale, known, motion, torch.ones_like(known))).item():
        return compensation.fill_unknown(compensation.warp_model(model, motion.flow(small.shape)), small, moved)[:2]
    return background_model.match_light(model, small)[:2]


def steadied(model: BackgroundModel, frames: Tensor) -> Tensor:
    """Frames (N, T, C, h, w) with their shake taken out. If none has any, they are the same tensor."""
    pairs = [(frame, find_pose(model, frame)[0]) for frame in frames.unbind(1)]
    if all(pose is None for _, pose in pairs):
        return frames
    return torch.stack([x if pose is None else compensation.align_frame(model, x, pose) for x, pose in pairs], 1)


def first_state(
    small: Tensor, settings: SegmenterSettings, unbiased: Callable[[int], Unbiased] = lambda _: None
) -> SegmenterState:
    """Start from what recurs in frames from all over a clip, or from its last frame if the camera moves there."""
    stride = math.ceil(small.shape[2] / _SAMPLES)
    samples = small[:, :, (small.shape[2] - 1) % stride :: stride].transpose(1, 2)
    state, last = initial_state(samples), small[:, :, -1]
    if (aligned := steadied(state.model, samples)) is not samples:
        state = initial_state(aligned)
    if follows(state, settings):
        final = initial_state(last[:, None])
        known = final.model.pictures[:, 0, :1]
        still = state.model.pictures[:, 0, :1] * (final.model.scale / state.model.scale)

        def sought(apart: int) -> tuple[Motion, Tensor]:
            t = max(small.shape[2] - 1 - apart, 0)
            earlier, noisy = small[:, :1, t] * final.model.scale, unbiased(t)
            motion = registration.register(lambda _: earlier if noisy is None else noisy()[:, :1], known)
            moves = evidence.prefers_motion(earlier, known, motion, still)
            moves = moves if noisy is None else moves | (motion.is_certain & motion.is_rigid)
            return motion, moves & (poses.reach(motion.pose, last.shape) > registration.shake_reach(last.shape) / 4)

        (near, _), (_, soon), (_, late) = map(sought, _APART)
        moves = (soon | late) & ~evidence.is_traffic(near, last.shape)
        camera = status.under_way(final.camera._replace(status=final.camera.status + Status.MOVING), near, last.shape)
        state = select(moves, SegmenterState(final.model, camera, state.model), state)
    return state


def segment_clip(
    frames: Tensor, lead: torch.Size, settings: SegmenterSettings, noisy: Tensor | None = None
) -> ClipMasks:
    """Learn the background from every other frame, going backward, and then segment all the frames in order."""
    small = downscale(frames, lead, side := scales.side_for(frames.shape, settings.mask_size))
    count = small.shape[2]
    settings = settings._replace(learning=settings.learning._replace(absorb_frames=_NEVER, frozen=False))

    # Under autograd, keep only the state, and not the network's activations.
    recomputed = functools.partial(checkpoint, segment_recovered, use_reentrant=False, preserve_rng_state=False)
    step, logits, cameras, empty = recomputed if small.requires_grad else segment_recovered, [], [], []

    def unbiased(t: int) -> Unbiased:
        return None if noisy is None else lambda: downscale(noisy[..., t : t + 1, :, :].detach(), lead, side).squeeze(2)

    segmenter = first_state(small, settings, unbiased)
    for t in range(count - 1, -1, -2):
        segmenter = step(segmenter, small[:, :, t], settings, unbiased(t)).state
    for t in range(count):
        segmenter, logit, _ = step(upkeep(segmenter, t), small[:, :, t], settings, unbiased(t))
        logits.append(logit)
        cameras.append(segmenter.camera)
        empty.append((segmenter.model.pictures[:, 0] - segmenter.model.offset) / segmenter.model.scale)
    logit, states = torch.cat(logits, 1), torch.stack([camera.status for camera in cameras], 1)
    shakes = torch.stack([camera.pose for camera in cameras], 1).flatten(0, 1)
    rested = (poses.reach(shakes, small.shape).view(states.shape) == 0) & (states == Status.STILL)
    mostly = rested.sum(1, keepdim=True) > count / 2
    clear = torch.rsub(filters.pool(filters.dilate(logit, 2), 2).sigmoid(), 1, alpha=2).relu().square()
    clear = scales.refined(clear * (rested & mostly), frames.shape, side, filters.CELL)
    logit = scales.refined(logit, frames.shape, side)
    shook = (~rested & (states == Status.STILL)).sum(1, keepdim=True) > count / 2
    moved, backgrounds = shook | (states == Status.MOVING).any(1, keepdim=True), None
    if holds("has moved", moved):
        backgrounds = warp(torch.stack(empty, 1).flatten(0, 1), poses.flow_of(shakes, small.shape), "bicubic")
        backgrounds = scales.refined(backgrounds, frames.shape, side).unflatten(0, (-1, count)).transpose(1, 2)
    logit, clear, moved = (x.view(*lead, *x.shape[1:]) for x in (logit, clear, moved))
    return ClipMasks(logit, clear, segmenter, states.long().view(*lead, count), backgrounds, moved)


def registered_background(found: ClipMasks, frames: Tensor) -> Tensor:
    """The backgrounds of a camera that moves: its frames, with the segmenter's background in place of the objects."""
    assert found.backgrounds is not None
    behind = found.backgrounds.reshape(*frames.shape[:-2], *found.logit.shape[-2:])
    cover = (2 * filters.dilate(found.logit, 2).sigmoid()).clamp_max(1)
    return frames.lerp(filters.enlarge(behind, frames.shape, FINE), filters.enlarge(cover, frames.shape, FINE))


def migrate_v1(background: Tensor, square: Tensor, probability: Tensor) -> SegmenterState:
    """A state from what version 1 stored: the background, the mean `square` difference from it, and a probability."""
    lead = square.shape[:-3]
    segmenter = initial_state(downscale(background, lead, FINE).transpose(1, 2))
    model, (height, width) = segmenter.model, square.shape[-2:]
    maps = torch.cat([square.clamp_min(0).sqrt(), probability], -3).view(-1, 2, height, width)
    spread, probability = F.pad(maps, (0, width % 2, 0, height % 2), "replicate").split(1, 1)
    spread = (0.8 * spread * model.scale).expand_as(model.spread)
    model = model._replace(spread=spread, activity=spread[:, :1], occupancy=filters.pool(probability, 2))
    model = model._replace(learning_rate=model.learning_rate / 20)
    return segmenter._replace(model=model, home=model)


@kernels.reference_for(kernels.scene.split)
def split(logit: Tensor, frames: Tensor, background: Tensor, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """The probability of each pixel, the mask, and what the objects add to the background."""

    def part(run: slice) -> tuple[Tensor, ...]:
        probability = filters.enlarge(logit[..., run, :, :].sigmoid(), frames.shape, FINE)
        return probability, (frames[..., run, :, :] - background[..., run, :, :]) * (2 * probability).clamp_max(1)

    probability, foreground = assemble_each(part, frame_runs(frames), -3)
    return probability, probability > threshold, foreground
