"""Where a panning camera has gone, from the next frame's measurements, before that frame is solved."""

from typing import NamedTuple

from torch import Tensor

from dtmp_torch.kernels import filters
from dtmp_torch.motion import camera, panning
from dtmp_torch.motion.lucas_kanade import resize_flow
from dtmp_torch.motion.warping import warp, warp_again, within
from dtmp_torch.turbo.linear import LinearStep

_LEAST = 0.2  # pixels
_BETTER = 0.99  # a motion must leave less than this share of the residual's power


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


def find_pan(linear: LinearStep, noise: Tensor, last: Tensor, empty: Tensor) -> Pan:
    """From the `last` frame, and the same with its objects taken out.

    The extrinsic estimate is the next frame in white noise, which averages out in a fit of a few numbers.
    """
    lead, count = linear.y.shape[:-2], linear.floor.numel()

    def luma(x: Tensor) -> Tensor:
        return filters.pool(x.detach().reshape(count, -1, *x.shape[-2:])[:, :1], 2)

    def looked(guess: Tensor) -> tuple[Tensor, Tensor]:
        residual = linear.residual(guess)
        return linear.message(guess, residual, noise)[0].mean.detach(), linear.error(residual, noise)

    reference, (noisy, unmoved) = luma(empty), looked(last)
    pose = panning.search(luma(noisy), reference).pose
    noisy = looked(_warped(last, camera.flow_of(pose, last.shape)))[0]
    motion = panning.refine(luma(noisy), reference, pose)
    flow = motion.flow(last.shape)
    frame, known = _warped(last, flow), within(flow).view(*lead, 1, *last.shape[-2:])
    frame = frame.where(known, frame + filters.blur(noisy - frame, 4))
    moved = linear.error(linear.residual(frame), noise) < _BETTER * unmoved
    return Pan(flow, moved & (camera.reach(motion.pose, last.shape) > _LEAST).view(moved.shape), known, frame)
