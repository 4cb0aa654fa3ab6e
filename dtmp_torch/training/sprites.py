"""Generated things for the mask to learn from: people, vehicles, boats, blobs and slabs."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.training.clips import Dice
from dtmp_torch.training.pictures import crop

SPRITE, RADIUS = 80, 29  # a sprite's side, and the half height of what is on it, in its pixels
PERSON, VEHICLE, BOAT, BLOB, SLAB = range(5)
_MAIN, _SECOND, _THIRD, _DARK, _BRIGHT = range(5)  # what a part is made of

Value = Tensor | float
# In radii, with y downward: centre x and y, half width and half height, then the turn, how square it is, its material,
# and whether it is there. Later parts hide earlier ones.
Part = tuple[Value, Value, Value, Value, Value, Value, int, Value]


def places(side: int) -> Tensor:
    """The (x, y) of each pixel (2, side, side), from the centre."""
    axis = torch.arange(side) - (side - 1) / 2
    return torch.stack(torch.meshgrid(axis, axis, indexing="xy"))


def texture(pictures: list[Tensor], dice: Dice, side: int) -> Tensor:
    """Crops (count, 1, side, side) of the pictures about zero, at their own resolution or half of it."""
    chosen = torch.randint(len(pictures), (dice.count,), generator=dice.rng).tolist()
    crops = [crop(pictures[i], (2 * side,) * 2 if (k + i) % 2 else (side,) * 2, dice.rng) for k, i in enumerate(chosen)]
    x = torch.cat([F.interpolate(part[None, None], side, mode="bilinear") for part in crops])
    x = x.lerp(x.mT, dice.coin(0.5))
    return (x - x.mean((2, 3), keepdim=True)) * (1 - 2 * dice.coin(0.3))


def coloured(luma: Tensor, tint: Tensor, channels: int) -> Tensor:
    """A luma, with two chromas that are `tint` times it if there are three channels."""
    return luma if channels == 1 else torch.cat([luma, luma * tint], 1)


def _limb(x: Value, y: Value, turns: list[Tensor], length: float, width: Tensor, made: list[int]) -> list[Part]:
    """Two bones that hang from a joint."""
    parts: list[Part] = []
    for turn, material, thinner in zip(turns, made, (1, 0.75), strict=True):
        dx, dy = -length * turn.sin(), length * turn.cos()
        parts.append((x + dx / 2, y + dy / 2, width * thinner, 0.6 * length, turn, 0.6, material, 1))
        x, y = x + dx, y + dy
    return parts


def _person(dice: Dice) -> list[Part]:
    build, stride, lean = dice.uniform(0.14, 0.27), dice.scale(0.03, 0.4), dice.normal() * dice.scale(0.02, 0.25)
    parts, neck, step = [], 0.65 * lean, stride * dice.normal()
    for side in (-1, 1):
        thigh = side * (step - 0.04) + 0.05 * dice.normal()
        shin = thigh + stride * dice.normal()
        parts += _limb(side * 0.42 * build, 0.03, [thigh, shin], 0.47, 0.04 + 0.3 * build, [_SECOND, _SECOND])
    coat = dice.coin(0.25) * dice.uniform(0, 0.2)
    parts.append((neck / 2, coat - 0.3, build, 0.42 + coat, lean, dice.uniform(0.4, 0.8), _MAIN, 1))
    for side in (-1, 1):
        upper = -side * dice.normal().abs() * dice.scale(0.1, 0.6)
        lower = upper + dice.normal() * dice.scale(0.15, 1.6)
        arm = _limb(neck + side * 0.85 * build, -0.6, [upper, lower], 0.32, 0.035 + 0.15 * build, [_MAIN, _MAIN])
        x, y, *_ = arm[1]
        parts += [*arm, (x - 0.18 * lower.sin(), y + 0.18 * lower.cos(), 0.045, 0.07, lower, 0, _THIRD, 0.7)]
    parts.append((x, y + 0.25, dice.scale(0.06, 0.22), dice.scale(0.04, 0.2), 0.4 * dice.normal(), 0.9, _BRIGHT, 0.25))
    parts.append((1.3 * neck, -0.84, 0.105, 0.155, lean, 0.1, _THIRD, 1))
    return [*parts, (1.3 * neck + 0.02 * dice.normal(), -0.9, 0.11, dice.uniform(0.06, 0.13), lean, 0, _DARK, 0.8)]


def _vehicle(dice: Dice) -> list[Part]:
    waist, cabin, aside = dice.uniform(-0.2, 0.2), dice.uniform(0.62, 0.88), 0.08 * dice.normal()
    roof = dice.uniform(0.1, 0.5)
    parts: list[Part] = [(0, 0.7, 0.8, dice.uniform(0.08, 0.22), 0, 0.8, _DARK, 0.5)]
    parts += [(side * 0.66, 0.78, 0.16, 0.2, 0, 0.4, _DARK, 1) for side in (-1, 1)]
    parts += [(aside + side * (cabin + 0.1), waist - 0.1, 0.1, 0.06, 0, 0.5, _MAIN, 0.5) for side in (-1, 1)]
    parts.append((aside, -0.3, cabin, 0.65, 0, dice.uniform(0.4, 0.9), _MAIN, 1))
    parts.append((0, 0.33 + waist / 2, 0.93, 0.42 - waist / 2, 0, dice.uniform(0.5, 0.9), _MAIN, 1))
    parts.append((aside, roof - 0.65, 0.85 * cabin, dice.uniform(0.14, 0.28), 0, 0.75, _SECOND, 0.95))
    parts.append((0, 0.55, 0.9, dice.uniform(0.08, 0.2), 0, 0.8, _THIRD, 0.7))
    parts.append((-aside, 0.42, dice.uniform(0.2, 0.45), 0.08, 0, 0.8, _DARK, 0.6))
    return parts + [(side * 0.64 - aside, 0.38, 0.16, 0.07, 0, 0.6, _BRIGHT, 0.7) for side in (-1, 1)]


def _boat(dice: Dice) -> list[Part]:
    """Or a cart: a hull, and those who sit in it."""
    parts: list[Part] = []
    for k in range(-2, 3):
        x, tall, there = 0.45 * k + 0.08 * dice.normal(), dice.uniform(0.2, 0.6), dice.coin(0.6)
        parts.append((x, 0.55 - tall, dice.uniform(0.06, 0.13), tall, 0.06 * dice.normal(), 0.3, 1 + k % 4, there))
        parts.append((x, 0.45 - 2 * tall, 0.04, 0.15, 0, 0, _THIRD, there))
    parts.append((0.5 * dice.normal(), 0, 0.02, 0.7, 0.4 * dice.normal(), 1, _BRIGHT, 0.3))
    parts.append((0, 0.68, 1.25, dice.uniform(0.17, 0.32), 0.02 * dice.normal(), 0.7, _MAIN, 1))
    return [*parts, (0, 0.47, 1.25, 0.04, 0, 0.8, _SECOND, 0.6)]


def _blob(dice: Dice) -> list[Part]:
    def lump(k: int) -> Part:
        x, y, wide, tall = 0.35 * dice.normal(), 0.35 * dice.normal(), dice.scale(0.06, 0.4), dice.scale(0.2, 0.6)
        return x, y, wide, tall, 2 * dice.normal(), dice.uniform(0, 1), k, 0.55

    return [(0, 0.15, 0.7, 0.75, dice.normal(), dice.uniform(0, 1), _MAIN, 1), *map(lump, (0, 0, 0, 1, 2, 3))]


def _slab(dice: Dice) -> list[Part]:
    return [(0, 0, dice.uniform(0.45, 0.9), 0.95, 0, dice.uniform(0.8, 1.5).clamp_max(1), _MAIN, 1)]


def _materials(dice: Dice, kind: int, channels: int) -> list[Tensor]:
    tone, variety, vivid = dice.uniform(0.17, 1) ** 2, dice.uniform(-0.2, 1.5).clamp(0, 1), dice.scale(0.04, 0.7)
    if kind in (BLOB, SLAB):  # an animal or a bag may be black, which is not to pass for a shadow
        tone = tone.lerp(dice.scale(0.03, 0.2), dice.coin(0.3))
    others = [dice.uniform(0.15, 0.9) ** 2, dice.uniform(0.2, 0.75), dice.scale(0.02, 0.25), dice.uniform(0.3, 1)]
    if kind == VEHICLE:  # glass, and a front that is in shade
        others[:2], variety = [dice.scale(0.03, 0.6), tone * dice.uniform(0.3, 1.1)], variety.sqrt()
    return [coloured(x, vivid * dice.normal(2), channels) for x in (tone, *(tone.lerp(x, variety) for x in others))]


def bodies(pictures: list[Tensor], dice: Dice, kind: int, channels: int) -> Tensor:
    """Sprites (count, 1 + channels, SPRITE, SPRITE): the distance inside the outline in pixels, and the colours."""
    rigid = 0.0 if kind == SLAB else 0.3 if kind == VEHICLE else 1.0
    grid = (places(SPRITE) + dice.field(2, 11, SPRITE) * dice.uniform(0, 0.7 * rigid)) / RADIUS
    materials, zero = _materials(dice, kind, channels), 0 * dice.normal()
    depth, paint, sun = zero - 1e3, materials[_MAIN], dice.normal() * 0.12 * rigid
    for *shape, material, chance in (_person, _vehicle, _boat, _blob, _slab)[kind](dice):
        x, y, wide, tall, turn, square = (zero + value for value in shape)
        x, y, cos, sin = grid[:, :1] - x, grid[:, 1:] - y, turn.cos(), turn.sin()
        u, v = torch.addcmul(x * (cos / wide), y, sin / wide), torch.addcmul(y * (cos / tall), x, -sin / tall)
        distance = torch.addcmul(u * u, v, v).sqrt().lerp(u.abs().maximum(v.abs()), square)
        inside = (1 - distance) * (RADIUS * (wide * tall).sqrt().minimum(2 * wide.minimum(tall)))
        inside = inside - 1e3 * (dice.uniform(0, 1) >= chance)
        shade = 1 + 0.07 * rigid * dice.normal() + sun * u.clamp(-1, 1)
        shade = shade - dice.uniform(0, 0.3 * rigid) * distance.clamp_max(1) ** 3
        paint = paint.lerp(materials[material] * shade, (inside + 0.5).clamp(0, 1))
        depth = depth.maximum(inside)
    cloth = texture(pictures, dice, SPRITE) * dice.scale(0.1, 1.5)
    cloth = cloth + dice.field(1, 20, SPRITE) * dice.scale(0.005, 0.08)
    cloth = cloth + dice.coin(0.1) * dice.scale(0.02, 0.2) * dice.normal(1, SPRITE, SPRITE)
    cloth = cloth * (1 - dice.coin(0.5 * (kind == SLAB)))
    luma = (paint[:, :1] + cloth * (0.1 + paint[:, :1])).clamp(0.01, 1)
    return torch.cat([depth, luma, paint[:, 1:]], 1)


def settings(pictures: list[Tensor], dice: Dice, channels: int, side: int) -> Tensor:
    """Empty scenes (count, channels, side, side): detail, and plain ground or walls with marks and furniture."""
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

    def box(half: Tensor, reach: float) -> Tensor:
        return (half - (grid - dice.uniform(-reach, reach, 2)).abs()).amin(1, keepdim=True).clamp(0, 1)

    for _ in range(4):
        mark = (dice.scale(0.3, 6) - line().abs() + 0.5).clamp(0, 1) * (line() + 10).clamp(0, 1) * dice.coin(0.5)
        plain = plain + mark * dice.normal() * 0.18
    ruled = dice.coin(0.35)
    for _ in range(3):  # a court, a tiled floor or a fence
        gap = dice.scale(5, 50)
        rules = (dice.scale(0.2, 1.2) + 0.5 - (line() % gap - gap / 2).abs()).clamp(0, 1)
        plain = plain + ruled * rules * dice.normal() * 0.15
    edge = line().minimum(line() + 25) + dice.uniform(-15, 35)
    zone = (edge + dice.field(1, 8, side) * dice.scale(0.1, 6)).clamp(0, 1)
    luma, furnished = detail.lerp(plain, zone * dice.coin(0.8)), dice.coin(0.35)
    for _ in range(5):
        surface = dice.uniform(0.15, 1) ** 2 * (0.7 + 0.5 * plain)
        luma = luma.lerp(surface, box(dice.uniform(1, 3.4, 2).exp(), 36) * furnished)
    shade = dice.coin(0.25) * dice.uniform(0.3, 0.85) * (line() / dice.scale(0.5, 8)).sigmoid()
    # A whole picture mostly has something nearly black in it, which a small part of one would not.
    luma = luma.lerp(dice.scale(0.02, 0.15), box(dice.uniform(2, 5, 2), 22) * dice.coin(0.55))
    luma = (luma * (1 - shade)).clamp(0.01, 1)
    if channels == 1:
        return luma
    tint = dice.normal(2).lerp(dice.normal(2), zone) + 0.5 * dice.field(2, 10, side) + 2 * detail * dice.normal(2)
    return coloured(luma, dice.scale(0.02, 0.2) * tint, 3)


def sample(canvas: Tensor, where: Tensor, beyond: str = "reflection") -> Tensor:
    """Sample canvases at places (B, 2, S, S), in pixels from their centre."""
    return F.grid_sample(canvas, (where * (2 / canvas.shape[-1])).permute(0, 2, 3, 1), "bilinear", beyond, False)
