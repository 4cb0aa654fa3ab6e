"""Where a panning camera has gone, from the next frame's measurements, before that frame is solved."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch.kernels import filters
from dtmp_torch.motion import camera, panning
from dtmp_torch.motion.lucas_kanade import resize_flow
from dtmp_torch.motion.warping import warp, warp_again, within
from dtmp_torch.turbo.linear import LinearStep

_LEAST = 0.2  # pixels
_JUMP, _CLEARLY = 4.0, 1.5  # a pan begins only with so many pixels, and a match that is so much better
_CHANCE = 7.0  # over the root of the number of pixels: the match that unrelated pictures may have


class Pan(NamedTuple):
    """The motion of N cameras. Pictures are as a solver has them."""

    flow: Tensor  # (N, 2, H, W)
    moved: Tensor  # (*lead, 1, 1, 1)
    known: Tensor  # (*lead, 1, H, W): False for what has come into view
    frame: Tensor  # the last frame, carried along, and with a guess at that

    def carry(self, x: Tensor) -> Tensor:
        """Warp pictures or maps (..., k, rows, columns)."""
        planes = x.reshape(len(self.flow), -1, *x.shape[-2:])
        return warp_again(planes, resize_flow(self.flow, x.shape)).view(x.shape)


def _warped(x: Tensor, flow: Tensor) -> Tensor:
    return warp(x.reshape(len(flow), -1, *x.shape[-2:]), flow, "bicubic").view(x.shape)


def find_pan(linear: LinearStep, noise: Tensor, last: Tensor, empty: Tensor, pans: Tensor) -> Pan:
    """From the `last` frame, and the same with its objects taken out. `pans` is True for a camera that is known to.

    The extrinsic estimate is the next frame in white noise, which averages out in a fit of a few numbers.
    """
    lead, count = linear.y.shape[:-2], linear.floor.numel()

    def luma(x: Tensor) -> Tensor:
        return filters.pool(x.detach().reshape(count, -1, *x.shape[-2:])[:, :1], 2)

    def looked(guess: Tensor) -> Tensor:
        return linear.message(guess, linear.residual(guess), noise)[0].mean.detach()

    reference = luma(empty)
    pose = panning.search(luma(looked(last)), reference)
    noisy = looked(_warped(last, camera.flow_of(pose, last.shape)))
    motion = panning.refine(luma(noisy), reference, pose)
    flow = motion.flow(last.shape)
    frame, known = _warped(last, flow), within(flow).view(*lead, 1, *last.shape[-2:])
    near = (2 * filters.blur(known.to(frame.dtype), 3)).clamp_max(1)  # farther out, the repeated edge is only streaks
    frame = frame.where(known, filters.blur(noisy, 4).lerp(frame, near))
    reach, (match, still) = camera.reach(motion.pose, last.shape), panning.matches(luma(noisy), reference, motion)
    moved = torch.where(pans, (reach > _LEAST) & (match > still), (reach > _JUMP) & (match > _CLEARLY * still))
    moved = moved & (match > _CHANCE / reference[0].numel() ** 0.5)
    return Pan(flow, moved.view(*lead, 1, 1, 1), known, frame)
