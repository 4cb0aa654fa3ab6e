"""The objects in generated scenes: how they move, and the shadows that they cast."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.training import sprites
from dtmp_torch.training.clips import Dice, softened
from dtmp_torch.training.sprites import BLOB, BOAT, PERSON, RADIUS, SLAB, SPRITE, VEHICLE

SIDE, FRAMES = 64, 48  # of a scene: the mask's pixels along a side, and the frames within which most things happen
_CAST = (14, 9, 5, 3)  # how many of 16 scenes have a first object, a second, a third and a fourth
_KINDS = torch.tensor([0.43, 0.31, 0.01, 0.13, 0.12])


def _paused(t: float, start: Tensor, length: Tensor) -> Tensor:
    """The time on a clock that stands still for a while."""
    return t - (t - start).clamp_min(0).minimum(length)


class Peopled(NamedTuple):
    """A frame with objects in it. The others are shares of each pixel."""

    frame: Tensor
    cover: Tensor  # an object that has moved
    shadow: Tensor  # a shadow, and no object
    things: Tensor  # any object or shadow
    resting: Tensor  # those that stand


class _Sun:
    """The shadows of each scene. A wake is drawn as one: long and thin, along the waterline."""

    def __init__(self, dice: Dice, afloat: Tensor) -> None:
        sunny = dice.coin(0.55) * (1 - afloat)
        self.darkness = (dice.coin(0.7) * dice.uniform(0.05, 0.4)).lerp(dice.uniform(0.3, 0.78), sunny)
        self.darkness = self.darkness * (1 - 1.6 * dice.coin(0.12) * (1 - sunny))  # a reflection may be bright
        self.uneven = 1 + dice.field(1, 5, SIDE) * dice.scale(0.01, 0.12)
        self.penumbra = dice.scale(0.4, 5).lerp(dice.scale(0.2, 0.8), sunny)
        # Right under an object less of the sky is seen, and all around it takes some light, or gives.
        self.contact, self.halo = (
            dice.coin(0.7) * dice.uniform(0.1, 0.7),
            dice.coin(0.6) * (0.06 * dice.normal() - 0.04),
        )
        # It lies on the ground from the object's foot, or is the outline again, moved aside as on a wall.
        self.grounded, self.aside = dice.coin(0.6).maximum(sunny), dice.normal(2) * 0.35 * RADIUS
        turn = dice.uniform(0, 2 * math.pi).lerp(math.pi * dice.coin(0.5) + 0.25 * dice.normal(), dice.coin(0.5))
        self.way, self.length = torch.cat([turn.cos(), turn.sin()], 1), dice.scale(0.3, 3.2)
        self.tilt = torch.cat([torch.ones_like(turn), 1 / dice.uniform(0.25, 0.7)], 1)  # the ground is seen at a slant
        self.wake = afloat * dice.coin(0.7)
        self.darkness.lerp_(dice.uniform(0.15, 0.7), self.wake)
        self.penumbra.lerp_(dice.scale(0.2, 0.7), self.wake)
        self.grounded.clamp_min_(self.wake)
        self.way.lerp_(torch.cat([turn.cos().sign(), 0 * turn], 1), self.wake)
        self.length.lerp_(dice.scale(1, 5), self.wake)
        self.tilt[:, 1:].lerp_(dice.scale(5, 16), self.wake)

    def cast(self, places: Tensor, where: Tensor, bulk: Tensor) -> Tensor:
        """The places on sprites whose shadows fall on these places. `bulk` is how far a footprint reaches."""
        foot = RADIUS * (0.93 - 0.33 * bulk * (1 - self.wake[where]))
        x, y = places[:, :1], (places[:, 1:] - foot) * self.tilt[where, 1:]
        cos, sin = self.way[where].split(1, 1)
        along = (x * cos + y * sin + 0.9 * RADIUS * bulk) / (self.length[where] + 0.9 * bulk)
        lying = torch.cat([y * cos - x * sin, 0.93 * RADIUS - along], 1)
        return (places - self.aside[where]).lerp(lying, self.grounded[where])


class Actors:
    """The objects of a batch of scenes. Each walks, creeps, turns back, stops, sets off, or only fidgets."""

    def __init__(self, pictures: list[Tensor], scenes: Dice, ground: Tensor, afloat: Tensor) -> None:
        rng, channels = scenes.rng, ground.shape[1]
        self.layers = [torch.randperm(scenes.count, generator=rng)[:count] for count in _CAST]
        self.where, dice, self.sun = torch.cat(self.layers), Dice(rng, sum(_CAST)), _Sun(scenes, afloat)
        usual = torch.multinomial(_KINDS, scenes.count, True, generator=rng)[self.where]
        kind = usual.where(dice.coin(0.7).flatten() > 0, torch.multinomial(_KINDS, dice.count, True, generator=rng))
        kind = kind.where((afloat[self.where] * dice.coin(0.6)).flatten() == 0, BOAT)
        self.sprite = torch.empty(dice.count, 1 + channels, SPRITE, SPRITE)
        for each in kind.unique().tolist():
            self.sprite[kind == each] = sprites.bodies(pictures, Dice(rng, int((kind == each).sum())), each, channels)
        person, vehicle, boat, blob, slab = (
            (kind == k).float().view(-1, 1, 1, 1) for k in (PERSON, VEHICLE, BOAT, BLOB, SLAB)
        )

        scale = (2.4 + 0.65 * scenes.normal()).exp().lerp(scenes.scale(1, 4), scenes.coin(0.17))[self.where]
        behind = torch.cat([torch.full((count, 1, 1, 1), 1.0 + k) for k, count in enumerate(_CAST)])
        size = (
            (scale * (0.3 * dice.normal()).exp() * (1 + 0.6 * person))
            .clamp_min(0.9)
            .minimum((35 + 30 * person) / behind)
        )
        long = (dice.coin(0.3) * (1 - person)).maximum(boat) * dice.uniform(0.3, 1.2)  # buses, trains, boats
        long = long.exp() * (0.15 * dice.normal()).exp()
        self.blur, self.bulk = RADIUS / size, (1 - person) * (1 - 0.6 * slab) * (1 - 0.3 * blob)
        self.shrink = self.blur * torch.cat([1 / long, torch.ones_like(size)], 1)
        self.turn = (dice.coin(0.15) * dice.uniform(0, 2 * math.pi) + 0.1 * dice.coin(0.5) * dice.normal()) * (1 - boat)
        self.turn = self.turn * (1 - 0.97 * (vehicle + person) * dice.coin(0.8) * (self.turn > 0.4))
        self._draw_path(dice, size, long, boat, person + blob)
        self._dress(dice, ground)

    def _draw_path(self, dice: Dice, size: Tensor, long: Tensor, boat: Tensor, alive: Tensor) -> None:
        heading = dice.normal(2) * torch.cat([torch.ones_like(size), dice.scale(0.15, 3) * (1 - 0.95 * boat)], 1)
        pace = dice.scale(0.15, 4.5).lerp(dice.scale(0.01, 0.15), dice.coin(0.1))
        self.speed = F.normalize(heading) * pace * (size.clamp_min(4) / 10) ** 0.4
        self.period = SIDE + 2 * size * long + dice.scale(1, 60)
        self.start, self.growth = dice.uniform(-28, 28, 2), dice.coin(0.5) * dice.uniform(0, 0.012)
        self.middle, self.roam = dice.uniform(0, FRAMES), dice.coin(0.3) * dice.scale(0.03, 0.25) + 1e-3
        waits, stops = dice.coin(0.16), dice.coin(0.36)
        self.middle = self.middle.lerp(dice.uniform(-5, 20), stops)  # it stands at `start` from then on
        self.rest = torch.where(waits > 0, -500, self.middle)
        self.resting = torch.where(waits > 0, 500 + dice.uniform(-15, 35), stops * dice.scale(15, 1500))
        self.sets_off = torch.where(waits > 0, self.rest + self.resting, -1e3)
        self.fidget = dice.coin(0.75) * alive * dice.scale(0.05, 0.8)
        self.bend = dice.field(2, 5, SIDE) * alive * dice.coin(0.85) * (size * dice.scale(0.02, 0.1)).clamp_max(3)
        self.fidgets = self.fidget * self.bend.abs().mean((1, 2, 3), keepdim=True) > 0.15
        self.beat, self.phase = dice.uniform(0.1, 0.6), 2 * dice.field(1, 3, SIDE)
        self.spacing = torch.where(dice.coin(0.15) > 0, size * (long + 1) * dice.uniform(0.8, 3), 1e4)  # in a queue
        self.appears = torch.where(dice.coin(0.08) > 0, dice.uniform(0, FRAMES), -1e3)
        self.vanishes = torch.where(waits * dice.coin(0.3) > 0, self.sets_off, 1e4)  # as at a low frame rate

    def _dress(self, dice: Dice, ground: Tensor) -> None:
        """Some wear what matches the ground, and in colour some differ from it by their colour alone."""
        luma, inside = self.sprite[:, 1:2], (self.sprite[:, :1] > 0).float()
        middle = luma[..., SPRITE // 3 : SPRITE // 2, 3 * SPRITE // 8 : -3 * SPRITE // 8].mean((2, 3), keepdim=True)
        there = sprites.sample(ground[self.where, :1], self.start) * (0.15 * dice.normal()).exp()
        matched = (luma * (there / middle).clamp(0.2, 5)).clamp_max(1)
        luma.lerp_(matched, dice.coin(0.2) * inside.amax((2, 3), keepdim=True))
        self.sprite[:, 1:] = softened(self.sprite[:, 1:], *(0.35 * self.blur.clamp_min(0.3),) * 2)
        self.camouflage = dice.coin(0.35 * (ground.shape[1] > 1)) * dice.uniform(0.7, 1.3).clamp_max(1)

    def _places(self, t: float, grid: Tensor) -> Tensor:
        """Where each pixel falls on each sprite."""
        walked = _paused(t, self.rest, self.resting) - _paused(0, self.rest - self.middle, self.resting) - self.middle
        centre = self.start + self.speed * (walked * self.roam).sin() / self.roam
        centre = (centre + self.period / 2) % self.period - self.period / 2
        sway = (self.beat * walked + self.fidget * math.sin(0.23 * t) + self.phase).sin()
        places, way = torch.addcmul(grid[self.where] - centre, self.bend, sway), F.normalize(self.speed)
        along = torch.addcmul(places[:, :1] * way[:, :1], places[:, 1:], way[:, 1:])
        x, y = torch.addcmul(places, way * self.spacing, (along / self.spacing).round(), value=-1).split(1, 1)
        turned = torch.addcmul(
            x * torch.cat([self.turn.cos(), -self.turn.sin()], 1), y, torch.cat([self.turn.sin(), self.turn.cos()], 1)
        )
        return turned * (self.shrink * (-self.growth * centre[:, 1:]).exp())

    def _depth(self, sampled: Tensor, places: Tensor) -> Tensor:
        """How far places lie inside the outline, in the scene's pixels."""
        beyond = (places[:, :1].abs().maximum(places[:, 1:].abs()) - SPRITE / 2).relu()
        return (sampled - beyond) / self.blur

    def drawn(self, frame: Tensor, t: float, grid: Tensor, present: Tensor, reach: Tensor) -> Peopled:
        """Put the objects into those scenes that have them `present`. `reach` blurs a shadow into its halo."""
        places, sun, where = self._places(t, grid), self.sun, self.where
        there = present[where] * ((t >= self.appears) & (t <= self.vanishes))
        body, cast = sprites.sample(self.sprite, places, "border"), sun.cast(places, where, self.bulk)
        depth = self._depth(body[:, :1], places)
        share = (depth + 0.5).clamp(0, 1) * there
        shade = self._depth(sprites.sample(self.sprite[:, :1], cast, "border"), cast) / sun.penumbra[where]
        shade = shade.clamp(-12, 12).sigmoid() * there
        under = shade * (1 + depth * self.blur / (0.3 * RADIUS)).clamp(0, 1) * (places[:, 1:] / RADIUS).clamp(0, 1)
        resting = ((t > self.rest) & (t < self.rest + self.resting)) | (self.speed.norm(dim=1, keepdim=True) < 0.05)
        parts = torch.cat([shade, under, shade.maximum(share) * resting], 1)
        shade, under, resting = (
            parts.new_zeros(len(frame), 3, SIDE, SIDE).index_add_(0, where, parts).clamp_max(1).split(1, 1)
        )
        halo = reach @ shade @ reach.mT
        frame = frame * ((1 - sun.darkness * sun.uneven * shade) * (1 - sun.contact * under) * (1 + sun.halo * halo))
        counts = (self.fidgets | (t > self.sets_off)).float().expand_as(share)
        stack = torch.cat([frame, torch.zeros_like(frame[:, :1]).expand(-1, 2, -1, -1)], 1)
        paints = torch.cat([body[:, 1:], counts, torch.ones_like(share)], 1)
        for scenes, paint, part, hidden in zip(
            self.layers, *(x.split(_CAST) for x in (paints, share, self.camouflage)), strict=True
        ):
            before = stack[scenes]
            paint[:, :1].lerp_(before[:, :1], hidden)
            stack[scenes] = before.lerp(paint, part)
        frame, cover, things = stack.split([frame.shape[1], 1, 1], 1)
        shadow = shade * (sun.darkness.abs() > 0.12) * (1 - things)
        return Peopled(frame, cover, shadow, things + shadow, resting)
