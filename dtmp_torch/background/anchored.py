"""A background that stays registered to a moving camera.

It is stored as seen from one pose, the anchor, and resampled from there for each frame, so that jitter does not
blur it. Once the camera has gone some way, the present view becomes the anchor.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean, pieces, readable_without_sync
from dtmp_torch.background.low_rank import compose, trust
from dtmp_torch.camera import poses
from dtmp_torch.kernels import filters
from dtmp_torch.motion.warping import warp, within

_MOVED = 0.8  # pixels at a corner, by which half of a segment's frames must be off for it to be registered
_FAR = 0.05  # of the long side: how far the camera may go before the anchor follows
_SEGMENT = 70  # frames of a clip that share one anchor

Guide = Callable[[Tensor], Tensor]  # gives the pictures on which the motion of some frames is estimated


class View(NamedTuple):
    """The anchored basis as one frame sees it."""

    basis: Tensor  # (..., rank, H, W)
    pose: Tensor  # (..., 3, 3)
    known: Tensor  # (..., 1, H, W): False where the frame looks past the anchor's edge


def _planes(x: Tensor) -> Tensor:
    return x.reshape(-1, *x.shape[-3:])


def has_moved(pose: Tensor, shape: torch.Size, least: float = 0) -> Tensor:
    """Whether poses (..., 3, 3) shift a corner by more than `least` pixels, as (..., 1, 1, 1)."""
    return (poses.reach(pose.reshape(-1, 3, 3), shape) > least).view(*pose.shape[:-2], 1, 1, 1)


def refined(anchor: Tensor, gains: Tensor, pose: Tensor, frame: Tensor, guide: Guide, stage: poses.Stage) -> Tensor:
    """The pose (..., 3, 3) from which `frame` was taken, starting from `pose`."""
    reference = guide(compose(gains, anchor))
    return poses.register(_planes(guide(frame)), _planes(reference), pose.reshape(-1, 3, 3), stage).view(pose.shape)


def basis_for(frame: Tensor, gains: Tensor) -> Tensor:
    """Basis images that give a frame with these gains. All but the first are black."""
    first = torch.arange(gains.shape[-1], device=gains.device)[:, None, None] == 0
    return frame.detach() * (first / gains[..., :1, None].clamp_min(0.01))


def view(anchor: Tensor, gains: Tensor, pose: Tensor, frame: Tensor) -> View:
    """Look at the anchored basis from `pose`. What has come into view is filled in from `frame`."""
    moved = has_moved(pose, anchor.shape)
    if readable_without_sync(moved) and not bool(moved.any()):
        return View(anchor, pose, torch.ones_like(frame, dtype=torch.bool))
    flow = poses.flow_of(pose.reshape(-1, 3, 3), anchor.shape)
    seen, known = warp(_planes(anchor), flow, "bicubic").view(anchor.shape), within(flow).view(frame.shape)
    return View(seen.where(known, basis_for(frame, gains)).where(moved, anchor), pose, known)


def reanchor(anchor: Tensor, pose: Tensor, seen: Tensor, learnt: Tensor, cut: Tensor) -> tuple[Tensor, Tensor]:
    """Carry what the view `seen` has `learnt` back to the anchor, or make it the anchor. Gives the anchor and pose."""
    renewed = cut | has_moved(pose, anchor.shape, _FAR * max(anchor.shape[-2:])) | ~has_moved(pose, anchor.shape)
    change = learnt - seen
    if not (readable_without_sync(renewed) and bool(renewed.all())):
        flow = poses.flow_of(poses.inverse(pose.reshape(-1, 3, 3)), anchor.shape)
        change = (warp(_planes(change), flow, "bicubic") * within(flow)).view(anchor.shape)
    return learnt.where(renewed, anchor + change), poses.at_rest(1, anchor)[0].where(renewed[..., 0], pose)


def _poses(frames: Tensor) -> Tensor:
    """The pose of each of the frames (T, 1, H, W) against the last."""
    runs = pieces(len(frames), frames[0].numel(), frames.device)
    following, rest = torch.cat([frames[1:], frames[-1:]]), poses.at_rest(len(frames), frames)
    steps = torch.cat([poses.register(frames[run], following[run], rest[run]) for run in runs])
    chained = [rest[0]]
    for step in reversed(steps[:-1].unbind()):
        chained.append(chained[-1] @ step)
    found = torch.stack(chained[::-1])
    return torch.cat([poses.register(frames[run], frames[-1:], found[run]) for run in runs])


def _registered(frames: Tensor, guide: Tensor, background: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The backgrounds of one segment (T, H, W), and whether the camera moved in it."""
    frames = frames[:, None]
    found = _poses(guide[:, None])
    moved = poses.reach(found, frames.shape).flatten().sort().values[len(found) // 2] > _MOVED
    if readable_without_sync(moved) and not bool(moved):
        return background, moved
    back = poses.flow_of(poses.inverse(found), frames.shape)
    aligned, inside = warp(frames, back, "bicubic")[:, 0], within(back)[:, 0].to(frames.dtype)
    cells, covered = filters.pool(aligned), filters.pool(inside)
    weight = covered
    for _ in range(4):
        weight = covered * trust(cells - (weight * cells).sum(0) / weight.sum(0), variance)
    weight = filters.enlarge(weight, aligned.shape) * inside + torch.finfo(frames.dtype).tiny ** 0.4
    anchor = ((weight * aligned).sum(0) / weight.sum(0)).expand_as(frames)
    flow = poses.flow_of(found, frames.shape)
    seen = warp(anchor, flow, "bicubic").where(within(flow), frames)
    seen = seen * (frame_mean(frames * seen) / (frame_mean(seen.square()) + torch.finfo(frames.dtype).tiny ** 0.45))
    return seen[:, 0].where(moved, background), moved


def registered_background(frames: Tensor, background: Tensor, variance: Tensor, guide: Guide) -> tuple[Tensor, Tensor]:
    """Replace a clip's `background` by a registered one wherever the camera moved.

    Also gives whether it moved in the last segment, as (..., 1, 1, 1).
    """
    count = -(-frames.shape[-3] // _SEGMENT)
    clips, moved = [], []
    variance = variance.expand(*frames.shape[:-2], 1, 1)
    for *pictures, noise in zip(
        *(_planes(x).unbind() for x in (frames, guide(frames), background, variance)), strict=True
    ):
        segments = zip(*(x.tensor_split(count) for x in pictures), strict=True)
        parts, flags = zip(*(_registered(a, b, c, noise.mean()) for a, b, c in segments), strict=True)
        clips.append(torch.cat(parts))
        moved.append(flags[-1])
    return torch.stack(clips).view(frames.shape), torch.stack(moved).view(*frames.shape[:-3], 1, 1, 1)
