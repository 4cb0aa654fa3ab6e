"""The demo's scene: a street, with the people and the vehicles that the mask is trained on."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from dtmp_torch._support.pictures import texture
from dtmp_torch.training import sprites
from dtmp_torch.training.clips import Dice
from dtmp_torch.training.sprites import PERSON, RADIUS, SPRITE, VEHICLE

SHAPE, FRAMES = (240, 320), 150
_HORIZON, _FAR = -90, 46  # rows: where the road would vanish, and where the houses stand
# Each actor's kind, colour and first frame, and where it starts and how fast it goes: across in road widths from the
# middle, and down in rows.
_CAST = (
    (VEHICLE, (1.0, 0.25, 0.2), -22, -0.24, 50, 0, 2.3),
    (VEHICLE, (0.3, 0.5, 1.0), 20, 0.24, 300, 0, -2.1),
    (VEHICLE, (1.0, 0.9, 0.35), 62, -0.24, 50, 0, 2.5),
    (PERSON, (1.0, 0.5, 0.2), 0, -0.66, 75, 0, 0.9),
    (PERSON, (0.3, 0.9, 0.8), 0, 0.62, 215, 0, -0.85),
    (PERSON, (0.9, 0.4, 0.9), 30, 1.45, 62, -0.009, 0),
)


def _ground(rng: torch.Generator, rows: Tensor, columns: Tensor) -> Tensor:
    near = (rows - _HORIZON) / (SHAPE[0] - _HORIZON)
    across, along = (columns - SHAPE[1] / 2) / (210 * near), 9 / near
    picture = torch.tensor([0.3, 0.46, 0.22])[:, None, None] * (1 + 0.16 * texture(SHAPE, rng, 0.9))

    def paint(depth: Tensor, *colour: float, grain: float = 0.02) -> None:
        surface = torch.tensor(colour)[:, None, None] * (1 + grain * texture(SHAPE, rng, 1.0))
        picture.lerp_(surface, (depth + 0.5).clamp(0, 1))

    def within(x: Tensor, half: float, pixels: Tensor | float = 210 * near) -> Tensor:
        return (half - x.abs()) * pixels

    paved = within(across, 0.78).maximum(within(rows - 56, 12, 1.0))
    paint(paved, 0.68, 0.65, 0.6, grain=0.035)
    paint(paved.minimum(within(along % 0.8 - 0.4, 0.012, 40 * near**2)), 0.52, 0.5, 0.47)
    paint(within(across, 0.52), 0.8, 0.79, 0.76)
    paint(within(across, 0.5), 0.42, 0.42, 0.44, grain=0.03)
    paint(within(across, 0.009).minimum(within(along % 2 - 1, 0.5, 40 * near**2)), 0.9, 0.9, 0.86)
    house = (_FAR - rows).minimum(within(across, 0.6).neg())
    paint(house, 0.62, 0.38, 0.3, grain=0.07)
    for half, colour in ((8, (0.88, 0.85, 0.8)), (6.5, (0.2, 0.27, 0.36))):
        paint(
            house.minimum(within(columns % 28 - 14, half - 1, 1.0)).minimum(within(rows % 22 - 11, half, 1.0)), *colour
        )
    return picture.clamp(0, 1)


def _liveliest(bodies: Tensor) -> Tensor:
    """The sprite with the most contrast, at a middling brightness."""
    lumas = [body[1][body[0] > 0] for body in bodies]
    best = max(range(len(bodies)), key=lambda k: float(lumas[k].std() / (lumas[k].mean() + 0.2)))
    return bodies[best : best + 1] * torch.tensor([1, 0.45 / float(lumas[best].mean())])[:, None, None]


def street(seed: int = 0) -> Iterator[tuple[Tensor, Tensor]]:
    """Each frame (3, H, W) in [0, 1], and where it shows an object."""
    rng = torch.Generator().manual_seed(seed)
    rows, columns = torch.meshgrid(*(torch.arange(side) + 0.5 for side in SHAPE), indexing="ij")
    ground, cloth = _ground(rng, rows, columns), [0.5 + 0.03 * texture((2 * SPRITE, 2 * SPRITE), rng)]
    bodies = [_liveliest(sprites.bodies(cloth, Dice(rng, 12), kind, 1)) for kind, *_ in _CAST]
    for t in range(FRAMES):
        frame, mask = ground.clone(), torch.zeros(SHAPE, dtype=torch.bool)
        for body, (kind, colour, start, across, row, sideways, down) in zip(bodies, _CAST, strict=True):
            near = (row - _HORIZON) * math.exp(down * (t - start) / 210) / (SHAPE[0] - _HORIZON)
            foot, middle = (
                _HORIZON + near * (SHAPE[0] - _HORIZON),
                SHAPE[1] / 2 + 210 * near * (across + sideways * (t - start)),
            )
            half = near * (30 if kind == VEHICLE else 32)
            x, up = (columns - middle) / half, (foot - rows) / half
            stride = 0.09 * (kind == PERSON) * math.sin(0.45 * t + start)

            def sampled(
                x: Tensor, up: Tensor, body: Tensor = body, stride: float = stride, half: float = half
            ) -> Tensor:
                places = torch.stack([x + stride * (8 * x).tanh() * (1 - up).relu(), 0.95 - up])
                depth, luma = sprites.sample(body, RADIUS * places[None], "border")[0]
                return torch.stack([(depth * half / RADIUS + 0.5).clamp(0, 1) * (places.abs().amax(0) < 1.3), luma])

            frame *= 1 - 0.4 * sampled(x - 1.5 * up, 2.5 * up)[0] * ~mask
            cover, luma = sampled(x, up)
            frame.lerp_((luma * (0.35 + torch.tensor(colour)[:, None, None])).clamp_max(1), cover)
            mask |= cover > 0.5
        yield (frame + 0.004 * torch.randn(frame.shape, generator=rng)).clamp(0, 1), mask
