"""Whether the parts of a stored stream agree with one another in dtype, shape and range."""

import math

import torch
from torch import Tensor

from dtmp_torch.kernels import filters

_SHARE = -1e-3, 1.01  # with room for rounding
_CONTRASTS = 1e12  # far beyond any picture in units of its own contrast
# By the last two parts of a field's name. The others may have any finite value.
_RANGES = {
    "watch.pictures": (-_CONTRASTS, _CONTRASTS),
    "watch.offset": (-_CONTRASTS, _CONTRASTS),
    "watch.scale": (math.ulp(0), math.inf),
    "watch.status": (0, 5),
    "noise.certainty": (0, 1e4),
    **dict.fromkeys(
        ("watch.chance", "watch.clear", "watch.occupancy", "watch.youth", "watch.doubt", "scene.weight"), _SHARE
    ),
    **dict.fromkeys(
        ("watch.spread", "watch.activity", "watch.still", "watch.age", "scene.grain", "sampled.variance"), (0, math.inf)
    ),
}
_ON_CELLS = "scene.weight", "scene.variance", "scene.cells", "scene.still"  # one may serve all the colour channels

Shape = tuple[int, ...]


def _shapes(version: int, axes: Shape, lead: Shape, size: Shape, rank: int, own: Shape) -> dict[str, Shape]:
    """Each field's shape. `axes` lie before a frame, and `lead` before what its colour channels share.

    The mask has its `own` rows and columns of cells.
    """
    (height, width), cameras, channels = size, math.prod(lead), 1 if axes == lead else 3
    cells = -(-height // 4), -(-width // 4)
    fine = (2 * own[0], 2 * own[1]) if version > 1 else (-(-height // 2), -(-width // 2))
    frame, figure, each_cell = (*axes, 1, *size), (*lead, 1, 1, 1), (*axes, 1, *cells)
    shapes = {
        "scene.basis": (*axes, rank, *size),
        "scene.gains": (*axes, 1, rank),
        "scene.grain": (*axes, 1, 1, 1),
        **dict.fromkeys(_ON_CELLS, each_cell),
        **dict.fromkeys(("method.frame", "method.change", "still.frame", "still.change", "scene.hidden"), frame),
        **dict.fromkeys(("method.excess", "still.excess"), (*axes, 1, cells[0] + 1, cells[1] + 1, 16)),
        "method.pose": (*axes, 3, 3),
        **dict.fromkeys(("noise.variance", "noise.certainty", "sampled.variance", "watch.age"), figure),
        "sampled.mean": (*axes, 1, min(height, 96), width),
    }
    if version == 1:
        return shapes | dict.fromkeys(("watch.spread", "watch.chance"), (*lead, 1, *fine))
    return shapes | {
        "watch.pictures": (cameras, 4, channels, *fine),
        "watch.spread": (cameras, channels, *fine),
        **dict.fromkeys(("watch.chance", "watch.activity"), (cameras, 1, *fine)),
        **dict.fromkeys(
            ("watch.clear", "watch.occupancy", "watch.youth", "watch.doubt", "watch.still"), (cameras, 1, *own)
        ),
        "watch.scale": (cameras, 1, 1, 1),
        "watch.offset": (cameras, channels, 1, 1),
        **dict.fromkeys(("watch.pose", "watch.drift", "watch.suspected"), (cameras, 3, 3)),
        **dict.fromkeys(("watch.status", "watch.missing", "watch.alarm"), (cameras, 1, 1)),
    }


def mask_cells(fields: dict[str, Tensor], size: Shape) -> Shape:
    """The rows and columns of the mask's cells, at the resolution that a state was begun with."""
    rows, columns = (0, 0, *fields["watch.still"].shape)[-2:] if "watch.still" in fields else (0, 0)
    return tuple(-(-length // (filters.CELL << filters.halvings(size, rows, columns))) for length in size)


def _is_affine(pose: Tensor) -> bool:
    last = pose[..., 2, :] - pose.new_tensor([0, 0, 1])
    area = pose[..., 0, 0] * pose[..., 1, 1] - pose[..., 0, 1] * pose[..., 1, 0]
    return bool((last.abs() < 1e-3).all() and (area != 0).all() and area.isfinite().all())


def check_fields(fields: dict[str, Tensor], version: int, rank: int, frame: Shape | None) -> None:
    """Refuse fields that no stream can have had. `frame` is the operator's (H, W) or (3, H, W), if it is known."""
    places = "method.frame", "method.still.frame", "method.backgrounds"
    pictures = next(fields[name] for name in places if name in fields)
    axes, size = tuple(pictures.shape[:-3]), tuple(pictures.shape[-2:])
    colour = len(frame) == 3 if frame else axes != fields["noise.variance"].shape[:-3]
    if pictures.ndim < 3 or (colour and axes[-1:] != (3,)) or (frame and frame[-2:] != size):
        raise ValueError(f"its frames have shape {tuple(pictures.shape)}, which is not that of this stream's")
    check_shapes(fields, version, axes, (*axes[:-1], 1) if colour else axes, size, rank, {})


def check_shapes(
    fields: dict[str, Tensor], version: int, axes: Shape, lead: Shape, size: Shape, rank: int, more: dict[str, Shape]
) -> None:
    """Refuse fields that differ from `_shapes`, or from `more` shapes, or that are out of their ranges."""
    if len(dtypes := {x.dtype for x in fields.values()}) > 1:
        raise ValueError(f"its arrays differ in type: {' and '.join(sorted(map(str, dtypes)))}")
    shapes, colour = _shapes(version, axes, lead, size, rank, mask_cells(fields, size)) | more, axes != lead
    for name, x in fields.items():
        key = ".".join(name.replace("home.", "watch.").split(".")[-2:])
        wanted = shapes.get(key, (*axes, x.shape[-3] if x.ndim > 2 else 1, *size))  # a window has any length
        shared = colour and key in _ON_CELLS and x.shape == (*axes[:-1], 1, *wanted[-3:])
        if x.shape != wanted and not shared:
            raise ValueError(f"{name} has shape {tuple(x.shape)}, but its other arrays call for {wanted}")
        if not x.numel() and key in more:
            continue
        (least, most), (low, high) = _RANGES.get(key, (-math.inf, math.inf)), map(float, torch.aminmax(x))
        if low < least or high > most:
            raise ValueError(f"{name} runs from {low:g} to {high:g}, but must lie between {least:g} and {most:g}")
        if name.endswith(("pose", "drift", "suspected")) and not _is_affine(x):
            raise ValueError(f"{name} is not an affine map that can be inverted")
