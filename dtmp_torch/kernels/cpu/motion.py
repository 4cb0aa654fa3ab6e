"""The bindings to src/warp.cpp, src/flow.cpp and src/pose.cpp."""

from torch import Tensor

from dtmp_torch.kernels.cpu.calling import run

_TAPS = {"bilinear": 2, "bicubic": 4, "lanczos": 6}
LARGEST_RADIUS = 4096  # in cells of 2×2: such a window covers the largest frame from any place in it
_LONGEST = 2**22  # a side up to which float32 counts pixels exactly, with room to spare


def _picture(x: Tensor) -> tuple[int, int, int, int]:
    count, channels, height, width = x.shape
    if max(height, width) > _LONGEST:
        raise ValueError(f"motion is followed in pictures of up to {_LONGEST} pixels a side, got {height}x{width}")
    return count, channels, height, width


def warp(pictures: Tensor, flow: Tensor, mode: str = "bilinear") -> Tensor:
    count, _, height, width = shape = _picture(pictures)
    return run("warp", *shape, _TAPS[mode], (pictures, shape), (flow, (count, 2, height, width)), shape)[0]


def halve(pictures: Tensor) -> Tensor:
    count, channels, height, width = shape = _picture(pictures)
    out = count, channels, height // 2, width // 2
    return run("halve", count * channels, height, width, (pictures, shape), out)[0]


def refine_flow(pairs: Tensor, flow: Tensor, radius: int) -> Tensor:
    count, _, height, width = _picture(pairs)
    if not 1 <= radius <= LARGEST_RADIUS:
        raise ValueError(f"a window needs a radius from 1 to {LARGEST_RADIUS}, got {radius}")
    shape = count, 2, height, width
    return run("refine_flow", count, height, width, radius, (pairs, shape), (flow, shape), shape)[0]


def pose_step(pairs: Tensor, pose: Tensor) -> Tensor:
    count, _, height, width = _picture(pairs)
    inputs = (pairs, (count, 2, height, width)), (pose, (count, 3, 3))
    return run("pose_step", count, height, width, *inputs, (count, 3, 3))[0]
