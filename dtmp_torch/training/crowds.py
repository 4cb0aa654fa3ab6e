"""A generated video whose tracks are known, for the benchmarks and the tests."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.pictures import landscape, texture


class Crowd(NamedTuple):
    """Frames (T, H, W), and for each the boxes by identity of the objects of which a quarter or more shows."""

    frames: Tensor
    boxes: list[dict[int, tuple[float, float, float, float]]]


def crowd(
    seed: int, shape: tuple[int, int] = (144, 192), frames: int = 400, objects: int = 8, empty: int = 30
) -> Crowd:
    """After some `empty` frames, objects cross from both sides. Every third stops, and all pass behind a pillar."""
    rng, (height, width) = torch.Generator().manual_seed(seed), shape
    ground, time = landscape(shape, rng), torch.arange(frames, dtype=torch.float32)
    video, owner = ground.repeat(frames, 1, 1), torch.zeros(frames, *shape, dtype=torch.uint8)
    rows, columns = torch.arange(height)[:, None] + 0.5, torch.arange(width) + 0.5
    paths = []
    for k, (size, lane, slope, pace, delay, tone) in enumerate(torch.rand(objects, 6, generator=rng).tolist()):
        tall = height * (0.08 + 0.05 * size)
        wide, speed = tall * (0.5, 0.5, 1.3, 0.9)[k % 4], width * (0.006 + 0.008 * pace)
        walked = (time - empty - (k + delay) * 0.5 * (frames - empty) / objects) * speed
        walked = walked - (walked - 0.3 * width).clamp(0, 50 * speed) * (k % 3 == 2)
        x = walked - wide if k % 2 else width + wide - walked
        y = height * (0.25 + 0.5 * lane) + 0.25 * (slope - 0.5) * (x - width / 2)
        skin = (0.85 + 0.1 * tone if k % 4 in (1, 2) else 0.04 + 0.1 * tone) + 0.05 * texture((16, 16), rng)
        for t in ((x > -wide) & (x < width + wide)).nonzero()[:, 0].tolist():
            u, v = torch.broadcast_tensors((columns - x[t]) / wide, (rows - y[t]) / tall)
            cover = ((1 - (u**4 + v**4) ** 0.25) * min(wide, tall) + 0.5).clamp(0, 1)
            paint = F.grid_sample(skin[None, None], torch.stack([u, v], -1)[None], "bilinear", "border", False)
            video[t].lerp_(paint[0, 0], cover)
            owner[t][cover > 0.5] = k + 1
        paths.append(torch.stack([x - wide, y - tall, x + wide, y + tall], 1))
    pillar = slice(int(0.56 * width), int(0.63 * width))
    video[..., pillar], owner[..., pillar] = 0.3 + 0.5 * ground[:, :1], 0
    boxes: list[dict[int, tuple[float, float, float, float]]] = [{} for _ in range(frames)]
    for k, path in enumerate(paths, 1):
        for t, (left, top, right, bottom) in enumerate(path.tolist()):
            if 4 * int((owner[t] == k).sum()) > (right - left) * (bottom - top):
                boxes[t][k] = max(left, 0), max(top, 0), min(right, width), min(bottom, height)
    return Crowd((video + 0.004 * torch.randn(video.shape, generator=rng)).clamp(0, 1), boxes)
