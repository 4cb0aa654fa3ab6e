"""The doors to src/warp.cpp, src/flow.cpp and src/pose.cpp."""

from torch import Tensor

from dtmp_torch.kernels.library import fresh, given, run

_TAPS = {"bilinear": 2, "bicubic": 4}
_LONGEST = 2**22  # a side up to which float32 counts pixels exactly, with room to spare


def _picture(x: Tensor) -> tuple[int, int, int, int]:
    count, channels, height, width = x.shape
    if max(height, width) > _LONGEST:
        raise ValueError(f"motion is followed in pictures of up to {_LONGEST} pixels a side, got {height}x{width}")
    return count, channels, height, width


def warp(pictures: Tensor, flow: Tensor, mode: str) -> Tensor:
    count, _, height, width = shape = _picture(pictures)
    out = fresh(shape)
    run("warp", *shape, _TAPS[mode], given(pictures, shape), given(flow, (count, 2, height, width)), out)
    return out.tensor


def halve(pictures: Tensor) -> Tensor:
    count, channels, height, width = shape = _picture(pictures)
    out = fresh((count, channels, height // 2, width // 2))
    run("halve", count * channels, height, width, given(pictures, shape), out)
    return out.tensor


def refine_flow(pairs: Tensor, flow: Tensor, radius: int) -> Tensor:
    count, _, height, width = _picture(pairs)
    if radius < 1:
        raise ValueError(f"a window needs a radius from 1, got {radius}")
    out = fresh(shape := (count, 2, height, width))
    run("refine_flow", count, height, width, radius, given(pairs, shape), given(flow, shape), out)
    return out.tensor


def pose_step(pairs: Tensor, pose: Tensor) -> tuple[Tensor, Tensor]:
    count, _, height, width = _picture(pairs)
    inputs = given(pairs, (count, 2, height, width)), given(pose, (count, 3, 3))
    better, typical = fresh((count, 3, 3)), fresh((count, 1, 1))
    run("pose_step", count, height, width, *inputs, better, typical)
    return better.tensor, typical.tensor
