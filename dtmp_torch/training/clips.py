"""The short clips that the prior learns from: generated ones, or blocks of a user's footage."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.kernels import filters
from dtmp_torch.operators.colour import from_rgb
from dtmp_torch.training.pictures import crop, stock_pictures

BATCH, FRAMES, SIDE = 8, 12, 64
_CANVAS = 2 * SIDE
_BATCHES = 300  # generated once each, when they are first drawn
_OBJECTS = (0.7, 0.4, 0.15)  # the chance that a clip has a first, a second and a third


class Clips(NamedTuple):
    """Clips, and what a long look would take for their background."""

    frames: Tensor  # (B, T, H, W)
    background: Tensor  # (B, 1, H, W)


Source = Callable[[torch.Generator], Clips]


class Dice:
    """Random values, one for each picture of a batch (count, channels, H, W)."""

    def __init__(self, rng: torch.Generator, count: int = BATCH) -> None:
        self.rng, self.count = rng, count

    def uniform(self, low: float, high: float, channels: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(self.count, channels, 1, 1, generator=self.rng)

    def scale(self, low: float, high: float) -> Tensor:
        """Uniform in its logarithm."""
        return self.uniform(math.log(low), math.log(high)).exp()

    def coin(self, probability: float) -> Tensor:
        return (self.uniform(0, 1) < probability).float()

    def normal(self, channels: int = 1, height: int = 1, width: int = 1) -> Tensor:
        return torch.randn(self.count, channels, height, width, generator=self.rng)

    def field(self, channels: int, knots: int, side: int = SIDE) -> Tensor:
        """Smooth noise, with this many independent values along a side."""
        return F.interpolate(self.normal(channels, knots, knots), (side, side), mode="bicubic", align_corners=True)

    def drift(self, steps: int, channels: int, height: int, width: int, memory: Tensor) -> Tensor:
        """White noise (steps, count, channels, height, width), each step correlated by `memory` with the last."""
        values = [self.normal(channels, height, width)]
        for _ in range(steps - 1):
            values.append(memory * values[-1] + (1 - memory**2).sqrt() * self.normal(channels, height, width))
        return torch.stack(values)


def blurring(width: Tensor, side: int) -> Tensor:
    """Matrices (B, 1, side, side) that blur a line by Gaussians of these widths."""
    place = torch.arange(side)
    matrix = (-((place[:, None] - place) / width).square() / 2).softmax(-1)
    return matrix.where(matrix > 1e-6, 0)  # denormals would be slow


def softened(x: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """Blur square pictures (..., B, C, S, S) by Gaussians of these widths, one for each of the B."""
    return blurring(down, x.shape[-1]) @ x @ blurring(across, x.shape[-1]).mT


def _places(side: int) -> Tensor:
    axis = torch.arange(side) - (side - 1) / 2
    return torch.stack(torch.meshgrid(axis, axis, indexing="xy"))


def _seen(canvas: Tensor, places: Tensor, mode: str = "bicubic", beyond: str = "reflection") -> Tensor:
    """Sample canvases (B, C, ...) at places (T, B, 2, S, S), in pixels from their centre. Gives (T, B, C, S, S)."""
    grid = places.permute(1, 0, 3, 4, 2).flatten(1, 2) / (_CANVAS / 2)
    return F.grid_sample(canvas, grid, mode, beyond, False).unflatten(2, (-1, SIDE)).movedim(2, 0)


def _texture(pictures: list[Tensor], dice: Dice) -> Tensor:
    chosen = torch.randint(len(pictures), (dice.count,), generator=dice.rng).tolist()
    x = torch.stack([crop(pictures[i], (_CANVAS, _CANVAS), dice.rng) for i in chosen])[:, None]
    x = x.lerp(x.mT, dice.coin(0.5))
    return (x - x.mean((2, 3), keepdim=True)) * (1 - 2 * dice.coin(0.3))


def _outline(dice: Dice) -> Tensor:
    """The cover, from 0 to 1, of a body with limbs: rounded boxes joined together, with a ragged edge."""
    size, depths = dice.scale(3, 36), []
    for limb in range(4):
        x, y = (_places(_CANVAS) - 0.6 * size * dice.normal(2) * (limb > 0)).split(1, 1)
        turn, long, short = dice.uniform(0, math.pi) * dice.coin(0.6), dice.uniform(0.3, 1.2), dice.uniform(0.12, 1)
        along, beside = (x * turn.cos() + y * turn.sin()) / long, (y * turn.cos() - x * turn.sin()) / short
        distance = along.hypot(beside).lerp(along.abs().maximum(beside.abs()), dice.uniform(-0.5, 1.5).clamp(0, 1))
        depths.append((size - distance) * long.minimum(short) - 1e3 * dice.coin(0.3) * (limb > 0))
    depth = torch.stack(depths).amax(0) + dice.field(1, 20, _CANVAS) * size * dice.uniform(0, 0.08)
    return (depth + 0.5).clamp(0, 1)


def _setting(pictures: list[Tensor], dice: Dice, times: Tensor) -> Tensor:
    """The scene without objects at `times`: leaves sway, water ripples, and the camera pans, zooms or shakes."""
    steps, knots = len(times), int(torch.randint(5, 26, (), generator=dice.rng))
    canvas = _texture(pictures, dice) * dice.scale(0.3, 1.8) + dice.uniform(0.25, 0.7)
    leaves = dice.coin(0.28) * dice.scale(0.15, 9) * (dice.field(1, 3) + dice.uniform(-0.3, 1.2)).clamp(0, 1)
    phase = dice.scale(0.08, 1.0) * times + 2 * dice.field(1, 3)
    sway = leaves * (dice.field(2, knots) * phase.cos() + dice.field(2, 4) * phase.sin())
    pan = dice.coin(0.1) * dice.normal(2) * dice.scale(0.05, 2.5) * times
    shake = dice.coin(0.1) * dice.scale(0.05, 3) * dice.drift(steps, 2, 1, 1, dice.uniform(0, 0.9))
    zoom = 1 + dice.coin(0.08) * dice.normal() * 0.008 * times
    frames = _seen(canvas, dice.uniform(0.7, 1.15) * (_places(SIDE) * zoom + sway + pan + shake))

    # Bars that run past, as the steps of an escalator or the stripes of a lorry do.
    wave = dice.normal(2) + 0.15 * dice.field(2, 2)
    along = (wave / wave.norm(dim=1, keepdim=True) * _places(SIDE)).sum(1, keepdim=True) / dice.scale(3, 14)
    bars = (2 * math.pi * (along + dice.scale(0.02, 0.35) * times)).sin().mul(dice.scale(0.7, 3)).tanh()
    frames = frames + dice.coin(0.06) * dice.scale(0.03, 0.3) * bars * (3 * dice.field(1, 3)).clamp(0, 1)

    height = dice.scale(0.5, 2)
    waves = softened(dice.drift(steps, 1, SIDE, SIDE, 1 - dice.scale(0.02, 0.6)), height, height * dice.scale(1, 5))
    waves = waves / waves.std((0, 3, 4), keepdim=True)[0]
    waves = waves + dice.uniform(0, 0.4) * (waves.square() - 1)
    water = dice.coin(0.15) * dice.scale(0.01, 0.15) * (dice.field(1, 3) + dice.uniform(0, 2)).clamp(0, 1)
    light = 1 + dice.coin(0.3) * dice.scale(0.001, 0.02) * (dice.field(1, 3) * times / 6 + dice.normal())
    return frames * light + water * waves


def _with_object(frames: Tensor, pictures: list[Tensor], dice: Dice, times: Tensor, probability: float) -> Tensor:
    """Add something that moves, turns, grows and bends, and may cast a shadow or stop."""
    skin = (_texture(pictures, dice) * dice.scale(0.12, 1.8) + dice.uniform(0.03, 0.9)).clamp(0, 1)
    cover, speed = _outline(dice) * dice.coin(probability), dice.scale(0.08, 8)
    times = times.minimum(dice.uniform(-12, 5) + 100 * dice.coin(0.8))
    path = dice.uniform(-32, 32, 2) + speed * times * (dice.normal(2) + 0.03 * dice.normal(2) * times)
    stride = dice.uniform(0.1, 0.7) * times + 2 * dice.field(1, 4)
    bend = dice.coin(0.6) * dice.scale(0.3, 3) * speed.clamp_max(1.5) * dice.field(2, 6) * stride.sin()
    places = (_places(SIDE) - path + bend) * dice.uniform(0.7, 1.15) * (0.006 * speed * dice.normal() * times).exp()
    turn = 0.008 * speed * dice.normal() * dice.coin(0.5) * times
    places = places + turn * torch.stack([-places[:, :, 1], places[:, :, 0]], 2)
    spread = dice.uniform(0.6, 4)
    shadow = _seen(softened(cover, spread, spread), places - 10 * dice.normal(2), "bilinear", "zeros")
    frames = frames * (1 - dice.coin(0.4) * dice.uniform(0.05, 0.6) * shadow)
    return frames.lerp(_seen(skin, places), _seen(cover, places, "bilinear", "zeros"))


def _generate(pictures: list[Tensor], dice: Dice) -> Clips:
    # The frames, and then looks from far apart, whose mean is the background.
    times = torch.cat([torch.arange(FRAMES) - FRAMES / 2, torch.linspace(-28, 28, 20)]).view(-1, 1, 1, 1, 1)
    empty = _setting(pictures, dice, times)
    frames, background = empty[:FRAMES], empty[FRAMES:].mean(0, keepdim=True)
    for probability in _OBJECTS:
        frames = _with_object(frames, pictures, dice, times[:FRAMES], probability)
    ghost = _with_object(background, pictures, dice, times[:1], 0.25)
    ghost = softened(ghost - background, dice.scale(0.3, 4), dice.scale(0.3, 4))
    background = background + dice.uniform(0, 1.3).clamp_max(1) * ghost

    lens = dice.uniform(0.25, 0.85)
    both = softened(torch.cat([frames, background]).clamp(0, 1), lens, lens * dice.uniform(0.9, 1.4))
    both = both + dice.coin(0.3) * dice.uniform(0, 1.5) * (both - softened(both, 1.5 * lens, 1.5 * lens))  # sharpening
    size = dice.uniform(0.25, 1.0)
    grain = dice.drift(FRAMES, 1, SIDE, SIDE, dice.uniform(-0.5, 0.95).clamp_min(0))
    grain = softened(grain, size * dice.uniform(0.6, 1.1), size * dice.uniform(0.9, 1.6))
    # A codec leaves more grain on detail than on flat ground.
    detail = softened((both - softened(both, 2 * lens, 2 * lens)).abs(), 4 * lens, 4 * lens)[:FRAMES]
    level = dice.scale(0.0005, 0.018) + dice.coin(0.5) * dice.uniform(0, 0.3) * detail
    level = level * (1 - dice.coin(0.12))  # or it repeats what has not changed, exactly
    frames = both[:FRAMES] + level * grain / grain.std((0, 3, 4), keepdim=True)[0]
    return Clips(frames[:, :, 0].transpose(0, 1).half(), both[FRAMES].half())


def _turned(clips: Clips, rng: torch.Generator) -> Clips:
    """The clips, perhaps backward, mirrored or, more seldom, on their side."""
    *flips, side = torch.rand(4, generator=rng).tolist()
    frames, background = (x.float().flip([dim + 1 for dim, coin in enumerate(flips) if coin < 0.5]) for x in clips)
    return Clips(frames.mT.contiguous(), background.mT.contiguous()) if side < 0.2 else Clips(frames, background)


def generated() -> Source:
    """Generated clips, textured with the stock pictures. A draw depends on its generator alone."""
    pictures = [picture for picture in stock_pictures() if min(picture.shape) >= _CANVAS]

    @functools.cache
    def batch(index: int) -> Clips:
        return _generate(pictures, Dice(torch.Generator().manual_seed(index)))

    return lambda rng: _turned(batch(int(torch.randint(_BATCHES, (), generator=rng))), rng)


def calmed(source: Source) -> Source:
    """Batches in which, as in most real pictures, much stands still: all but every fourth clip are chosen for calm."""

    def draw(rng: torch.Generator) -> Clips:
        batches = [source(rng) for _ in range(int(torch.randint(1, 4, (), generator=rng)))]
        frames, background = map(torch.cat, zip(*batches, strict=True))
        busy = BATCH // 4
        calm = busy + frames[busy:, ::4, ::2, ::2].diff(dim=1).square().mean((1, 2, 3)).argsort()[: BATCH - busy]
        calm = calm[torch.randperm(len(calm), generator=rng)]
        chosen = torch.cat([torch.arange(busy)[:, None], calm.view(busy, 3)], 1).flatten()
        return Clips(frames[chosen], background[chosen])

    return draw


def filmed(video: Tensor) -> Source:
    """Blocks of footage, the right way round, with the median over time as their background.

    The footage is (T, H, W), or (T, 3, H, W), of which each block shows one of the channels that a solver works in.
    """
    video = video[None] if video.ndim == 3 else from_rgb(video)
    if video.shape[1] < 4 or min(video.shape[2:]) < 16:
        raise ValueError(f"training the prior needs at least 4 frames of 16x16 pixels, got {tuple(video.shape[1:])}")
    sizes = [min(size, most) for size, most in zip(video.shape, (1, FRAMES, SIDE, SIDE), strict=True)]

    def block(rng: torch.Generator) -> tuple[Tensor, Tensor]:
        channel, time, rows, columns = (
            slice(first := int(torch.randint(whole - size + 1, (), generator=rng)), first + size)
            for whole, size in zip(video.shape, sizes, strict=True)
        )
        around = video[channel.start, max(0, time.start - 70) : time.stop + 30 : 2, rows, columns]
        return video[channel.start, time, rows, columns], filters.median(around[None])

    return lambda rng: Clips(*map(torch.stack, zip(*(block(rng) for _ in range(BATCH)), strict=True)))
