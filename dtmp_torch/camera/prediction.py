"""Predicting the next frame of a moving camera, before that frame is solved. Pictures are as a solver has them."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch.camera import poses
from dtmp_torch.camera.registration import Motion
from dtmp_torch.kernels import filters
from dtmp_torch.motion.lucas_kanade import resize_flow
from dtmp_torch.motion.warping import warp, within
from dtmp_torch.turbo.linear import LinearStep


class Pan(NamedTuple):
    """The motion of N cameras, for a solver."""

    flow: Tensor  # (N, 2, H, W): from their background
    step: Tensor  # from their last frame
    known: Tensor  # (*lead, 1, H, W): False for what has come into view
    frame: Tensor  # the last frame along `step`, with a guess at that


def warp_camera(x: Tensor, flow: Tensor) -> Tensor:
    """Move pictures, or maps on cells, (..., k, rows, columns) along the flow of their camera."""
    planes = x.reshape(len(flow), -1, *x.shape[-2:])
    if x.shape[-2:] == flow.shape[-2:]:
        return warp(planes, flow, "lanczos").view(x.shape)
    return warp(planes, resize_flow(filters.pool(flow) / filters.CELL, x.shape)).view(x.shape)


class Preview:
    """The next frame in white noise, which averages out in a fit of a few numbers: the extrinsic estimate."""

    def __init__(self, linear: LinearStep, noise: Tensor, last: Tensor, pose: Tensor) -> None:
        self._linear, self._noise, self._last, self._pose, self.frame = linear, noise, last, pose, last

    def _warped(self, flow: Tensor) -> Tensor:
        return warp(self._last.reshape(len(flow), -1, *flow.shape[-2:]), flow, "bicubic").view(self._last.shape)

    def look(self, pose: Tensor | None) -> Tensor:
        """From the last frame, moved to the pose that the next is thought to have."""
        guess = self._last
        if pose is not None:
            guess = self._warped(poses.flow_of(pose - self._pose + poses.at_rest(1, pose), guess.shape))
        self.frame = self._linear.message(guess, self._linear.residual(guess), self._noise)[0].mean.detach()
        return self.frame

    def pan(self, motion: Motion) -> Pan:
        """Once the motion is known."""
        shape = self._last.shape
        flow = motion.flow(shape)
        step = flow - poses.flow_of(self._pose, shape)
        frame, known = self._warped(step), within(flow).view(*self._linear.y.shape[:-2], 1, *shape[-2:])
        near = (2 * filters.blur(known.to(frame.dtype), 3)).clamp_max(1)  # farther out, a repeated edge is only streaks
        return Pan(flow, step, known, torch.where(known, frame, filters.blur(self.frame, 4).lerp(frame, near)))
