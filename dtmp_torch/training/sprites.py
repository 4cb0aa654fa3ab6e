"""Generated things for the mask to learn from: people, vehicles and blobs, and the places that they cross."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.training.clips import Dice
from dtmp_torch.training.pictures import crop

SPRITE, RADIUS = 64, 20  # a sprite's side, and the half height of what is on it, in its pixels

# The parts of a body, in radii: centre x and y, half width and half height, how far it may turn, and the chance of it.
_PERSON = [
    (-0.11, 0.52, 0.11, 0.48, 0.22, 1),
    (0.11, 0.52, 0.11, 0.48, 0.22, 1),
    (0, -0.3, 0.25, 0.42, 0.08, 1),
    (-0.29, -0.27, 0.07, 0.36, 0.45, 0.8),
    (0.29, -0.27, 0.07, 0.36, 0.45, 0.8),
    (0, -0.84, 0.12, 0.16, 0.1, 1),
]
_VEHICLE = [
    (0, 0.78, 0.88, 0.2, 0.02, 1),
    (0, -0.3, 0.72, 0.55, 0.03, 1),
    (0, 0.3, 0.92, 0.45, 0.03, 1),
    (0, -0.3, 0.6, 0.2, 0.03, 0.9),
    (-0.55, 0.5, 0.18, 0.1, 0.03, 0.7),
    (0.55, 0.5, 0.18, 0.1, 0.03, 0.7),
]
_BLOB = [(0, 0.1, 0.7, 0.75, 1.5, 1), *[(0, 0, 0.22, 0.45, 1.5, 0.55)] * 5]
_LADEN = [(0, 0.65, 1.1, 0.25, 0.02, 1), *[(0.42 * k, 0, 0.09, 0.5, 0.15, 0.6) for k in range(-2, 3)]]  # a boat, a cart
_SLAB = [(0, 0, 0.65, 0.95, 0.0, 1), *[(0, 0, 0.1, 0.1, 0.0, 0)] * 5]
_SHARES = (0.35, 0.57, 0.73, 0.88)  # up to which draw a sprite is a person, a vehicle, a blob and a slab


def places(side: int) -> Tensor:
    """The (x, y) of each pixel (2, side, side), from the centre."""
    axis = torch.arange(side) - (side - 1) / 2
    return torch.stack(torch.meshgrid(axis, axis, indexing="xy"))


def texture(pictures: list[Tensor], dice: Dice, side: int) -> Tensor:
    """Crops (count, 1, side, side) of the pictures about zero, at their own resolution or half of it."""
    chosen = torch.randint(len(pictures), (dice.count,), generator=dice.rng).tolist()
    crops = [crop(pictures[i], (2 * side,) * 2 if (k + i) % 2 else (side,) * 2, dice.rng) for k, i in enumerate(chosen)]
    x = torch.cat([F.adaptive_avg_pool2d(part[None, None], side) for part in crops])
    x = x.lerp(x.mT, dice.coin(0.5))
    return (x - x.mean((2, 3), keepdim=True)) * (1 - 2 * dice.coin(0.3))


def coloured(luma: Tensor, tint: Tensor, channels: int) -> Tensor:
    """A luma, with two chromas that are `tint` times it if there are three channels."""
    return luma if channels == 1 else torch.cat([luma, luma * tint], 1)


def bodies(pictures: list[Tensor], dice: Dice, channels: int) -> Tensor:
    """Sprites (count, 1 + channels, SPRITE, SPRITE): the distance inside the outline in pixels, and the colours."""
    kind = dice.uniform(0, 1).flatten()
    kind = torch.bucketize(kind, torch.tensor(_SHARES))
    blob, slab = ((kind == k).float().view(-1, 1, 1, 1) for k in (2, 3))
    plans = torch.tensor([_PERSON, _VEHICLE, _BLOB, _SLAB, _LADEN])[kind]
    grid = (places(SPRITE) + dice.field(2, 9, SPRITE) * dice.uniform(0, 0.8) * (1 - slab)) / RADIUS
    depth, paint = torch.full_like(grid[:, :1], -1e3), torch.zeros(dice.count, 3, SPRITE, SPRITE)
    tone, variety, vivid = dice.uniform(0.15, 1) ** 2, dice.uniform(-0.2, 1.3).clamp(0, 1), dice.scale(0.04, 0.7)
    for k, plan in enumerate(plans.unbind(1)):
        *_, wide, tall, turn, probability = plan[..., None, None].split(1, 1)
        x, y = (grid - plan[:, :2, None, None] - dice.normal(2) * (0.025 + 0.3 * blob * (k > 0))).split(1, 1)
        turn, wide, tall = turn * dice.normal(), wide * dice.scale(0.8, 1.3), tall * dice.scale(0.9, 1.15)
        u, v = (x * turn.cos() + y * turn.sin()) / wide, (y * turn.cos() - x * turn.sin()) / tall
        distance = u.hypot(v).lerp(u.abs().maximum(v.abs()), (dice.uniform(0, 1.3) + 0.7 * slab).clamp_max(1))
        inside = (1 - distance) * RADIUS * (wide * tall).sqrt().minimum(2 * wide.minimum(tall))
        inside = inside - 1e3 * (dice.uniform(0, 1) > probability)
        shade = tone.lerp(dice.uniform(0.12, 1) ** 2, variety * dice.coin(0.75))
        shade = shade * (
            1 + (1 - slab) * (dice.normal() * 0.1 * u.clamp(-1, 1) - dice.uniform(0, 0.3) * distance.clamp_max(1) ** 3)
        )
        paint = paint.lerp(coloured(shade, vivid * dice.normal(2), 3), (inside + 0.5).clamp(0, 1) if k else 1.0)
        depth = depth.maximum(inside)
    cloth = texture(pictures, dice, SPRITE) * dice.scale(0.12, 1.8)
    cloth = cloth + dice.field(1, 24, SPRITE) * dice.scale(0.003, 0.06)
    cloth = cloth + dice.coin(0.1) * dice.scale(0.02, 0.15) * dice.normal(1, SPRITE, SPRITE)
    cloth = cloth * (1 - slab * dice.coin(0.4))
    luma = (paint[:, :1] + cloth * (0.3 + paint[:, :1])).clamp(0.01, 1)
    return torch.cat([depth, luma, paint[:, 1:channels]], 1)


def settings(pictures: list[Tensor], dice: Dice, channels: int, side: int) -> Tensor:
    """Empty scenes (count, channels, side, side): detail, and plain ground or walls with a few marks on them."""
    detail = texture(pictures, dice, side) * dice.scale(0.4, 1.8) + dice.uniform(0.2, 0.65)
    plain = dice.uniform(0.25, 0.85) * (1 + dice.field(1, 3, side) * dice.uniform(0, 0.15))
    plain = plain + texture(pictures, dice, side) * dice.scale(0.04, 0.7)
    plain = plain + dice.normal(1, side, side) * dice.scale(0.001, 0.02)
    grid = places(side)

    def line() -> Tensor:
        turn = dice.uniform(0, 2 * math.pi).lerp(
            (dice.uniform(0, 4).floor() + 0.03 * dice.normal()) * (math.pi / 2), dice.coin(0.5)
        )
        return grid[0] * turn.cos() + grid[1] * turn.sin() - dice.uniform(-30, 30)

    for _ in range(4):
        mark = (dice.scale(0.3, 6) - line().abs() + 0.5).clamp(0, 1) * (line() + 10).clamp(0, 1) * dice.coin(0.5)
        plain = plain + mark * dice.normal() * 0.18
    edge = line().minimum(line() + 25) + dice.uniform(-15, 35)
    zone = (edge + dice.field(1, 8, side) * dice.scale(0.1, 6)).clamp(0, 1)
    luma = detail.lerp(plain, zone * dice.coin(0.8))
    shade = dice.coin(0.2) * dice.uniform(0.3, 0.85) * (line() / dice.scale(0.5, 8)).sigmoid()
    # A whole picture mostly has something nearly black in it, which a small part of one would not.
    nook = (dice.uniform(2, 5, 2) - (grid - dice.uniform(-22, 22, 2)).abs()).amin(1, keepdim=True).clamp(0, 1)
    luma = luma.lerp(dice.scale(0.02, 0.15), nook * dice.coin(0.65))
    luma = (luma * (1 - shade)).clamp(0.01, 1)
    if channels == 1:
        return luma
    tint = dice.normal(2).lerp(dice.normal(2), zone) + 0.5 * dice.field(2, 10, side) + 2 * detail * dice.normal(2)
    return coloured(luma, dice.scale(0.02, 0.2) * tint, 3)
