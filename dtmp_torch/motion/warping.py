"""Moving pictures along a flow."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import checks
from dtmp_torch._support.tensors import constant

Flow = Callable[[Tensor, Tensor], Tensor]
Guide = Callable[[Tensor], Tensor]  # gives the pictures on which the motion of some frames is estimated


@constant
def pixel_grid(height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The (x, y) of every pixel, as (2, H, W)."""
    across, down = (torch.arange(size, dtype=dtype, device=device) for size in (width, height))
    return torch.stack(torch.meshgrid(across, down, indexing="xy"))


@constant
def _sampling(
    shape: tuple[int, ...], source: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Each pixel's place (H, W, 2) in a source picture as `grid_sample` counts, and the size (2,) of a pixel there."""
    unit = torch.stack([torch.full((), 2 / max(size - 1, 1), dtype=dtype, device=device) for size in source[::-1]])
    return pixel_grid(shape[0], shape[1], dtype, device).permute(1, 2, 0) * unit - 1, unit


@constant
def _room(height: int, width: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The flow (2, H, W) that takes each pixel to the centre, and the distance (2, 1, 1) from there to the edges."""
    grid = pixel_grid(height, width, dtype, device)
    return grid[:, -1:, -1:] / 2 - grid, grid[:, -1:, -1:] / 2 + 0.5


def _lanczos_taps(places: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Along one axis: the first of the six pixels around each place, counted from -4, and their weights (..., 1, 6)."""
    places = places.clamp(-2, size + 1)
    before = places.detach().nan_to_num().floor()
    distance = (places - before)[..., None, None] - torch.arange(-2, 4, device=places.device)
    weights = distance.sinc() * (distance / 3).sinc()
    return before.long() + 2, weights / weights.sum(-1, keepdim=True)


def _lanczos(pictures: Tensor, flow: Tensor) -> Tensor:
    places = pixel_grid(flow.shape[-2], flow.shape[-1], flow.dtype, flow.device) + flow
    (left, across), (top, down) = (_lanczos_taps(places[:, axis], pictures.shape[-1 - axis]) for axis in (0, 1))
    lines = F.pad(pictures, (4, 5, 4, 5), "replicate").unfold(3, 6, 1)
    each = torch.arange(len(pictures), device=flow.device)[:, None, None]
    rows = [(lines[each, :, top + row, left] * across).sum(-1) for row in range(6)]  # one at a time, to save memory
    return (torch.stack(rows, -1) * down).sum(-1).movedim(-1, 1)


def _is_plain(pictures: Tensor, flow: Tensor, mode: str = "bilinear") -> bool:
    return mode in ("bilinear", "bicubic", "lanczos") and flow.shape == (len(pictures), 2, *pictures.shape[2:])


@kernels.reference_for(kernels.motion.warp, _is_plain)
def warp(pictures: Tensor, flow: Tensor, mode: str = "bilinear") -> Tensor:
    """Sample `pictures` (B, C, H, W) at `p + flow(p)`, with the edge repeated outward.

    The `mode` is "bilinear", "bicubic" or "lanczos", which keeps the most detail.
    """
    if mode == "lanczos":
        return _lanczos(pictures, flow)
    rest, unit = _sampling(tuple(flow.shape[-2:]), tuple(pictures.shape[-2:]), flow.dtype, flow.device)
    grid = torch.addcmul(rest, flow.permute(0, 2, 3, 1), unit)
    return F.grid_sample(pictures, grid.expand(len(pictures), -1, -1, -1), mode, "border", align_corners=True)


def within(flow: Tensor) -> Tensor:
    """Where (B, 1, H, W) a flow lands inside the picture."""
    centre, half = _room(flow.shape[-2], flow.shape[-1], flow.dtype, flow.device)
    inside = (flow - centre).abs() < half
    return inside[:, :1] & inside[:, 1:]


def check_pair(first: Tensor, second: Tensor) -> None:
    """Refuse anything but two batches of pictures of one shape."""
    if checks.floating("first", first).ndim != 4 or checks.floating("second", second).shape != first.shape:
        raise ValueError(f"flow takes two batches (B, C, H, W), got {tuple(first.shape)} and {tuple(second.shape)}")


def estimate(estimator: Flow, first: Tensor, second: Tensor) -> Tensor:
    """The flow (N, 2, H, W) between pictures (..., H, W), of which there are N. No gradient passes through it."""
    first, second = (x.detach().reshape(-1, 1, *x.shape[-2:]) for x in torch.broadcast_tensors(first, second))
    with torch.no_grad():
        flow = estimator(first, second)
    wanted = (len(first), 2, *first.shape[-2:])
    if not isinstance(flow, Tensor) or flow.shape != wanted:
        raise ValueError(f"the flow estimator must return shape {wanted}, got {getattr(flow, 'shape', type(flow))}")
    return flow.to(first)


def warp_frames(pictures: Tensor, flow: Tensor, mode: str = "bilinear") -> Tensor:
    """`warp` for pictures (..., H, W) and a flow from `estimate`."""
    return warp(pictures.reshape(-1, 1, *pictures.shape[-2:]), flow, mode).view(pictures.shape)
