"""Generated scenes for the mask to learn from, at the half resolution at which it sees frames."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.training import sprites
from dtmp_torch.training.clips import Dice, blurring, softened
from dtmp_torch.training.sprites import RADIUS, SPRITE

BATCH, SIDE, FRAMES = 16, 64, 48
_CANVAS = 96
_GRID = sprites.places(SIDE)
_CAST = (14, 10, 7, 5)  # how many scenes of a batch have a first object, a second, a third and a fourth
_LEAVES, _WATER, _RAIN = slice(0, 3), slice(3, 6), slice(6, 7)  # which have each kind of unrest


class Shot(NamedTuple):
    """One frame of each scene, as (BATCH, C, SIDE, SIDE)."""

    frame: Tensor
    calm: Tensor  # the background: the frame without objects, shadows, unrest or noise
    cover: Tensor  # how much of each pixel is an object that has moved
    shadow: Tensor  # and how much is a shadow, and no object


def _seen(canvas: Tensor, places: Tensor, beyond: str = "reflection") -> Tensor:
    """Sample canvases at places (B, 2, S, S), in pixels from their centre."""
    return F.grid_sample(canvas, (places * (2 / canvas.shape[-1])).permute(0, 2, 3, 1), "bilinear", beyond, False)


def _blurred(x: Tensor, matrices: Tensor) -> Tensor:
    return matrices @ x @ matrices.mT


def _paused(t: float, start: Tensor, length: Tensor) -> Tensor:
    """The time on a clock that stands still for a while."""
    return t - (t - start).clamp_min(0).minimum(length)


class _Actors:
    """One object in each of some scenes. It walks, turns back, stops, sets off, or only fidgets."""

    def __init__(self, pictures: list[Tensor], dice: Dice, channels: int, where: Tensor, scale: Tensor) -> None:
        self.where, self.sprite = where, sprites.bodies(pictures, dice, channels)
        size = (scale[where] * (0.35 * dice.normal()).exp()).clamp(0.7, 50)
        self.blur = RADIUS / size
        self.sprite[:, 1:] = softened(self.sprite[:, 1:], *(0.35 * self.blur.clamp_min(0.3),) * 2)
        afloat = dice.coin(0.6) * ((where >= _WATER.start) & (where < _WATER.stop)).view(-1, 1, 1, 1)
        long = (dice.coin(0.15).maximum(afloat) * dice.uniform(0.4, 1.5) + 0.5 * afloat).exp()  # buses, trains, boats
        long = long * dice.scale(0.7, 1.4)
        self.shrink = self.blur * torch.cat([1 / long, torch.ones_like(size)], 1)
        self.turn = dice.coin(0.15) * dice.uniform(0, 2 * math.pi)
        heading = dice.normal(2) * torch.cat([torch.ones_like(size), dice.scale(0.15, 2) * (1 - 0.95 * afloat)], 1)
        self.speed = F.normalize(heading) * dice.scale(0.1, 4) * (size.clamp_min(4) / 10) ** 0.4
        self.period = SIDE + 2 * size * long + dice.scale(1, 60)
        self.start, self.growth = dice.uniform(-30, 30, 2), dice.coin(0.5) * dice.uniform(0, 0.012)
        self.middle, self.roam = dice.uniform(0, FRAMES), dice.coin(0.25) * dice.scale(0.03, 0.25) + 1e-3
        waits, stops = dice.coin(0.17), dice.coin(0.22)
        self.rest = torch.where(waits > 0, -500, dice.uniform(-20, 30))
        self.resting = torch.where(waits > 0, 500 + dice.uniform(-15, 35), stops * dice.scale(10, 150))
        self.sets_off = torch.where(waits > 0, self.rest + self.resting, -1e3)
        self.fidget = dice.coin(0.6) * dice.scale(0.1, 0.8)
        self.bend = dice.field(2, 5) * dice.coin(0.65) * (size * dice.scale(0.02, 0.12)).clamp_max(3)
        self.beat, self.phase = dice.uniform(0.1, 0.6), 2 * dice.field(1, 3)
        self.spacing = torch.where(dice.coin(0.15) > 0, size * (long + 1) * dice.uniform(1.1, 3), 1e4)  # in a queue
        self.appears = torch.where(dice.coin(0.1) > 0, dice.uniform(0, FRAMES), -1e3)
        self.vanishes = torch.where(waits * dice.coin(0.3) > 0, self.sets_off, 1e3)  # as at a low frame rate
        self.camouflage = dice.coin(0.3 * (channels > 1)) * dice.uniform(0.7, 1.3).clamp_max(1)  # only its colour shows

    def at(self, t: float, grid: Tensor) -> tuple[Tensor, Tensor]:
        """Where each pixel falls on the sprite, and whether the object counts as one yet."""
        walked = _paused(t, self.rest, self.resting) - _paused(0, self.rest - self.middle, self.resting) - self.middle
        centre = self.start + self.speed * (walked * self.roam).sin() / self.roam
        centre = (centre + self.period / 2) % self.period - self.period / 2
        sway = (self.beat * walked + self.fidget * math.sin(0.23 * t) + self.phase).sin()
        places, way = torch.addcmul(grid[self.where] - centre, self.bend, sway), F.normalize(self.speed)
        along = places[:, :1] * way[:, :1] + places[:, 1:] * way[:, 1:]
        places = places - way * self.spacing * (along / self.spacing).round()
        x, y = (places * (-self.growth * centre[:, 1:]).exp()).split(1, 1)
        turned = torch.cat([x * self.turn.cos() + y * self.turn.sin(), y * self.turn.cos() - x * self.turn.sin()], 1)
        fidgets = self.fidget * self.bend.abs().mean((1, 2, 3), keepdim=True) > 0.15
        return turned * self.shrink + 1e3 * ((t < self.appears) | (t > self.vanishes)), fidgets | (t > self.sets_off)


class Scenes:
    """A batch of scenes, each of which can be filmed at any time. All that is drawn here follows from the seed."""

    def __init__(self, pictures: list[Tensor], seed: int, channels: int) -> None:
        rng = torch.Generator().manual_seed(seed)
        dice = Dice(rng, BATCH)
        self.channels, self.canvas = channels, sprites.settings(pictures, dice, channels, _CANVAS)
        scale = (2.35 + 0.7 * dice.normal()).exp().lerp(dice.scale(0.8, 3), dice.coin(0.14))
        order = [torch.randperm(BATCH, generator=rng)[:count] for count in _CAST]
        self.actors = [
            _Actors(pictures, Dice(rng, len(where)), channels, where, scale.clamp_max(45 / (1 + k)))
            for k, where in enumerate(order)
        ]
        self._draw_shadows(dice)
        self._draw_unrest(pictures, Dice(rng, 3))
        self._draw_light(dice)
        self._draw_camera(dice)

    def _draw_shadows(self, dice: Dice) -> None:
        sunny = dice.coin(0.35)
        self.darkness = torch.where(sunny > 0, dice.uniform(0.3, 0.72), dice.coin(0.7) * dice.uniform(0.05, 0.45))
        # The light that an object takes from all around it, or gives.
        self.halo = dice.coin(0.6) * (0.07 * dice.normal() - 0.05)
        self.penumbra = torch.where(sunny > 0, dice.scale(0.2, 0.8), dice.scale(0.2, 5))
        # It lies on the ground from the object's foot, or is the outline again, moved aside as on a wall.
        self.grounded = dice.coin(0.65)
        self.aside = (dice.normal(2) * 0.5 + dice.coin(0.3) * torch.arange(2).view(2, 1, 1) * 0.7) * RADIUS
        self.flat = dice.scale(0.15, 0.7) * (1 - 2 * dice.coin(0.35))
        self.lean = dice.normal() * 0.8 * dice.coin(0.7)
        noon = dice.coin(0.28)  # short, sharp and straight below
        usual = self.darkness, self.penumbra, self.grounded, self.flat, self.lean
        short = dice.uniform(0.25, 0.55), dice.scale(0.12, 0.4), noon, dice.uniform(0.2, 0.6), 0.1 * dice.normal()
        self.darkness, self.penumbra, self.grounded, self.flat, self.lean = map(torch.lerp, usual, short, [noon] * 5)
        self.darkness[_WATER] *= 0.5

    def _draw_unrest(self, pictures: list[Tensor], dice: Dice) -> None:
        crown = dice.field(1, 3, _CANVAS) + dice.uniform(-0.4, 1.2)
        crown = crown + dice.field(1, 14, _CANVAS) * dice.uniform(0.1, 0.6)
        crown = crown + dice.field(1, 48, _CANVAS) * dice.uniform(0.1, 0.7)
        leaves = dice.field(1, 56, _CANVAS) * dice.scale(0.02, 0.15)
        leaves = leaves + sprites.texture(pictures, dice, _CANVAS) * dice.uniform(0, 0.7)
        leaves = (dice.uniform(0.08, 0.55) + leaves).clamp(0.01, 1)
        leaves = sprites.coloured(leaves, 0.15 * dice.normal(2), self.channels)
        self.foliage = torch.cat([(3 * crown).clamp(0, 1), leaves], 1)
        self.gust = dice.scale(0.3, 7) * (0.6 * dice.field(2, 3) + dice.normal(2))
        self.flutter = dice.scale(0.1, 1.2) * dice.field(2, 16)
        self.wind, self.lag = dice.scale(0.08, 0.6), dice.field(1, 3) * dice.uniform(0, 1.5)
        height = dice.scale(0.4, 1.6)
        waves = softened(dice.normal(2, _CANVAS, _CANVAS), height, height * dice.scale(1, 6))
        self.waves = waves / waves.std((1, 2, 3), keepdim=True)
        self.swell = dice.scale(0.1, 1.3)
        self.current = dice.normal(2) * dice.scale(0.05, 0.7)
        self.sparkle = dice.uniform(-0.2, 0.4)
        self.squalls = dice.field(2, 5).lerp(dice.field(2, 12), dice.uniform(0, 0.7))
        self.veering = dice.scale(0.02, 0.25)
        self.water = dice.scale(0.025, 0.2) * (2 * dice.field(1, 3) + dice.uniform(0, 4)).clamp(0, 1)

    def _draw_light(self, dice: Dice) -> None:
        grid = _GRID
        pool = (-(grid - dice.uniform(-40, 40, 2)).square().sum(1, keepdim=True) / dice.scale(10, 50) ** 2).exp()
        self.lamp = dice.coin(0.15) * dice.normal() * 0.6 * pool.lerp(dice.field(1, 3) * 0.5, dice.coin(0.3))
        self.exposure = dice.coin(0.2) * (0.2 + dice.normal() * 0.5)
        self.switched, self.switching = dice.uniform(-10, FRAMES - 8), dice.scale(0.05, 25)
        self.cloud = dice.coin(0.2) * dice.scale(0.03, 0.35) * dice.field(2, 3)
        edge = (grid * F.normalize(dice.normal(2))).sum(1, keepdim=True) + dice.uniform(-10, 20)
        self.gloom = dice.coin(0.15) * dice.uniform(0.5, 1.8) * (edge / dice.scale(0.3, 6)).sigmoid()  # objects' too
        self.breeze = dice.scale(0.02, 0.15)
        self.cut = torch.where(dice.coin(0.15) > 0, dice.uniform(-20, FRAMES), 1e3)
        self.glitch = torch.where(dice.coin(0.06) > 0, dice.uniform(-2, FRAMES - 5), 1e3)
        self.glitching = dice.scale(1, 5)
        self.blank = dice.uniform(-1, 2).clamp(0, 1)
        self.snow = dice.scale(0.01, 0.5)

    def _draw_camera(self, dice: Dice) -> None:
        # Most of a camera's motion is taken out before the network sees a frame. This is what is left.
        self.shake = dice.coin(0.28) * dice.scale(0.08, 1.3)
        self.warp, self.speed = dice.field(2, 2), dice.uniform(0.3, 2.5, 2)
        self.rustle = dice.coin(0.25) * dice.scale(0.15, 1.2) * dice.field(2, 12) * dice.field(1, 3).clamp(0, 1)
        self.creep = dice.coin(0.08) * dice.scale(0.005, 0.08) * dice.field(2, 2)
        self.zoom, self.lens = dice.uniform(0.75, 1.15), dice.uniform(0.2, 0.6)
        self.grain, self.ringing = dice.scale(0.0007, 0.014), dice.scale(0.01, 0.15)
        # A codec, a recovery and stray light all leave faint blotches, which last for some frames or for many.
        blotches = dice.field(2, 6).lerp(dice.field(2, 18), dice.uniform(0.1, 0.8))
        self.blotches = dice.coin(0.85) * dice.scale(0.001, 0.012) * blotches * (0.7 * dice.field(1, 5)).exp()
        self.fading = dice.scale(0.02, 0.3)
        self.coarse = dice.uniform(0.25, 0.8)
        self.smear = 0.25 + dice.coin(0.42) * dice.scale(0.15, 1.6)
        self.opaque = dice.uniform(0.3, 1.5).clamp_max(1)
        self.afterimage = dice.uniform(-0.3, 0.4).clamp_min(0) * self.smear.clamp_max(1.3)
        widths = self.lens, self.smear, 2 + self.smear, self.coarse
        self.by_lens, self.by_smear, self.by_reach, self.by_grain = (blurring(width, SIDE) for width in widths)

    def _restless(self, frame: Tensor, t: float, grid: Tensor, dice: Dice) -> None:
        beat = self.wind * t + self.lag
        gusts = self.gust * (beat.sin() + 0.5 * (2.3 * beat).sin())
        sway = gusts + self.flutter * (3.1 * beat + 4 * self.flutter.flip(1)).sin()
        leaves = _seen(self.foliage, grid[_LEAVES] + sway)
        frame[_LEAVES] = frame[_LEAVES].lerp(leaves[:, 1:], leaves[:, :1])
        first, second = _seen(self.waves, grid[_WATER] + self.current * t).split(1, 1)
        waves = first * (self.swell * t).cos() + second * (self.swell * t).sin()
        squall = self.squalls[:, :1] * (self.veering * t).cos() + self.squalls[:, 1:] * (self.veering * t).sin()
        waves = (waves + self.sparkle * (waves.square() - 1)) * (0.4 * squall).exp()
        frame[_WATER, :1] += self.water * (waves - 0.3 * squall)  # a gust roughens the water, and darkens it
        drops = (torch.rand(1, 1, SIDE, SIDE, generator=dice.rng) < 0.3 * self.grain[_RAIN]).float()
        frame[_RAIN, :1] += 4 * self.ringing[_RAIN] * softened(drops, 3 * self.coarse[_RAIN], self.lens[_RAIN])

    def _peopled(self, frame: Tensor, t: float, grid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cover, shade, layers = torch.zeros_like(frame[:, :1]), torch.zeros_like(frame[:, :1]), []
        for actors in self.actors:
            where, (places, counts) = actors.where, actors.at(t, grid)
            height = (places[:, 1:] - 0.85 * RADIUS) / self.flat[where]
            lying = torch.cat([places[:, :1] + self.lean[where] * height, height + 0.85 * RADIUS], 1)
            cast = (places - self.aside[where]).lerp(lying, self.grounded[where])
            depth = _seen(actors.sprite[:, :1], cast, "border") - (cast.abs().amax(1, keepdim=True) - SPRITE / 2).relu()
            shade[where] = shade[where].maximum((depth / (actors.blur * self.penumbra[where])).clamp(-12, 12).sigmoid())
            body = _seen(actors.sprite, places, "border")
            depth = body[:, :1] - (places.abs().amax(1, keepdim=True) - SPRITE / 2).relu()
            body[:, 1:2].lerp_(frame[where, :1], actors.camouflage)
            layers.append((where, body[:, 1:], (depth / actors.blur + 0.5).clamp(0, 1), counts))
        frame = frame * (1 - self.darkness * shade) * (1 + self.halo * _blurred(shade, self.by_reach))
        for where, skin, share, counts in layers:
            frame[where] = frame[where].lerp(skin, share)
            cover[where] = cover[where].lerp(counts.float(), share)
        return frame, cover, shade * (self.darkness > 0.15) * (1 - cover)

    def film(self, t: float, rng: torch.Generator) -> Shot:
        """The scenes at time `t`, before any recovery."""
        dice, rest = Dice(rng, BATCH), _GRID
        grid = rest + self.shake * ((self.speed * t).sin() * self.warp + 0.4 * dice.normal(2)) + self.creep * t
        canvas = self.canvas.lerp(self.canvas.roll(1, 0), (t > self.cut).float())
        calm = _seen(canvas, grid * self.zoom)
        frame = _seen(canvas, (grid + self.rustle * (0.3 * self.speed * t + 3 * self.warp).sin()) * self.zoom)
        self._restless(frame, t, grid, dice)
        foliage = _seen(self.foliage, grid[_LEAVES])
        calm[_LEAVES] = calm[_LEAVES].lerp(foliage[:, 1:], foliage[:, :1])
        frame, cover, shadow = self._peopled(frame, t, grid)
        cloud = self.cloud[:, :1] * (self.breeze * t).cos() + self.cloud[:, 1:] * (self.breeze * t).sin()
        switched = ((t - self.switched) / self.switching).clamp(0, 1)
        light = ((self.lamp + self.exposure) * switched + cloud - self.gloom).exp()
        frame, calm = (_blurred((x * light).clamp_max_(1), self.by_lens) for x in (frame, calm))
        return Shot(frame, calm, cover, shadow)

    def recovered(self, shot: Shot, t: float, before: Tensor, rng: torch.Generator) -> tuple[Shot, Tensor]:
        """As a solver gives them: what changes is blurred, lingers and rings. Also gives that, as the next `before`."""
        dice = Dice(rng, BATCH)
        change, behind = (_blurred(x, self.by_smear) for x in (shot.frame - shot.calm, shot.calm))
        change = (change + self.opaque * shot.cover * (behind - shot.calm)).lerp(before, self.afterimage)
        level = self.grain + self.ringing * _blurred((change - before).abs() + 0.1 * change.abs(), self.by_reach)
        noise = dice.normal(self.channels, SIDE, SIDE)
        frame = shot.calm + change + level * _blurred(noise, self.by_grain) * (1 + 2 * self.coarse.square())
        phase = self.fading * t
        blotches = self.blotches[:, :1] * phase.cos() + self.blotches[:, 1:] * (0.6 * phase).sin()
        frame[:, :1] += blotches * (0.5 + frame[:, :1])
        broken = ((t > self.glitch) & (t <= self.glitch + self.glitching)).float()
        frame = frame.lerp(self.blank + self.snow * noise, broken)
        return Shot(frame, shot.calm.lerp(frame, broken), shot.cover * (1 - broken), shot.shadow), change
