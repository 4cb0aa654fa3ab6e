"""Generated scenes for the mask to learn from, at the half resolution at which it sees frames."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.training import sprites
from dtmp_torch.training.actors import FRAMES, SIDE, Actors
from dtmp_torch.training.clips import Dice, blurring, softened
from dtmp_torch.training.unrest import CANVAS, WATER, Unrest

BATCH = 16
EDITION = 2  # raise it whenever a seed comes to give other scenes
_GRID = sprites.places(SIDE)


class Shot(NamedTuple):
    """One frame of each scene, as (BATCH, C, SIDE, SIDE). From `cover` on, they are shares of each pixel."""

    frame: Tensor
    calm: Tensor  # the background: the frame without objects, shadows, unrest or noise
    steady: Tensor  # what a long exposure would show: the background, and whatever stands
    cover: Tensor  # an object that has moved
    shadow: Tensor  # a shadow, and no object
    things: Tensor  # any object or shadow
    resting: Tensor  # those that stand


def _blurred(x: Tensor, matrices: Tensor) -> Tensor:
    return matrices @ x @ matrices.mT


class Scenes:
    """A batch of scenes, each of which can be filmed at any time. All that is drawn here follows from the seed."""

    def __init__(self, pictures: list[Tensor], seed: int, channels: int) -> None:
        rng = torch.Generator().manual_seed(seed)
        dice, afloat = Dice(rng, BATCH), torch.zeros(BATCH, 1, 1, 1)
        afloat[WATER] = 1
        self.channels, self.canvas = channels, sprites.settings(pictures, dice, channels, CANVAS)
        self.actors, self.unrest = Actors(pictures, dice, self.canvas, afloat), Unrest(pictures, rng, channels)
        self._draw_light(pictures, dice)
        self._draw_camera(dice)
        self._draw_recovery(dice)

    def _draw_light(self, pictures: list[Tensor], dice: Dice) -> None:
        pool = (-(_GRID - dice.uniform(-40, 40, 2)).square().sum(1, keepdim=True) / dice.scale(10, 50) ** 2).exp()
        lamp = dice.coin(0.13) * dice.normal() * 0.6 * pool.lerp(dice.field(1, 3) * 0.5, dice.coin(0.3))
        # The sun comes out or goes in: that changes what it reaches, and leaves the sky and the shade.
        own = sprites.sample(self.canvas[:, :1], _GRID.expand(BATCH, -1, -1, -1))
        faces = (own - own.mean((2, 3), keepdim=True)).lerp(sprites.texture(pictures, dice, SIDE), dice.uniform(0, 1))
        reached = ((faces + 0.05 * dice.normal()) * dice.scale(8, 60)).sigmoid() - dice.uniform(0.2, 1)
        # Or it reaches one wall, whose outline shows in any light.
        walled, wall = dice.coin(0.35), (_GRID - dice.uniform(-26, 26, 2) + 2 * dice.field(2, 3)).abs()
        wall = walled * (dice.uniform(1.8, 3.3, 2).exp() - wall).amin(1, keepdim=True).clamp(0, 1)
        reached = reached.lerp(wall * (0.75 + 0.5 * reached), 0.8 * walled)
        sky = dice.coin(0.5) * (20 * (own - dice.uniform(0.4, 0.8)) + 3 * dice.field(1, 3)).sigmoid()
        sun = dice.coin(0.38) * dice.scale(0.2, 1.1) * dice.normal().sign() * reached * (1 - sky)
        fitful = dice.coin(0.5)
        self.sun, self.spell = sun * fitful, dice.uniform(0, 6)
        self.switch = lamp + sun * (1 - fitful) + dice.coin(0.25) * (0.1 + dice.normal() * 0.45)
        self.switched, self.switching = dice.uniform(-10, FRAMES - 12), dice.scale(0.3, 40)
        self.cloud = dice.coin(0.2) * dice.scale(0.02, 0.3) * dice.field(2, 3)
        edge = (_GRID * F.normalize(dice.normal(2))).sum(1, keepdim=True) + dice.uniform(-10, 20)
        self.gloom = dice.coin(0.15) * dice.uniform(0.5, 1.8) * (edge / dice.scale(0.3, 6)).sigmoid()  # objects' too
        self.gloom = self.gloom + wall * dice.uniform(-0.3, 0.5)
        self.breeze = dice.scale(0.02, 0.15)
        self.cut = torch.where(dice.coin(0.05) > 0, dice.uniform(-20, FRAMES), 1e4)
        self.glitch = torch.where(dice.coin(0.05) > 0, dice.uniform(-2, FRAMES - 5), 1e4)
        self.glitching, self.blank, self.snow = dice.scale(1, 5), dice.uniform(-1, 2).clamp(0, 1), dice.scale(0.01, 0.5)

    def _draw_camera(self, dice: Dice) -> None:
        # Most of a camera's motion is taken out before the network sees a frame. This is what is left.
        self.shake = dice.coin(0.36) * dice.scale(0.1, 1.1)
        self.shaken = torch.where(dice.coin(0.4) > 0, dice.uniform(0, FRAMES / 2), -1e3)
        self.warp, self.speed = dice.field(2, 2), dice.uniform(0.3, 2.5, 2)
        self.rustle = dice.coin(0.2) * dice.scale(0.15, 1.2) * dice.field(2, 12) * dice.field(1, 3).clamp(0, 1)
        self.creep = dice.coin(0.08) * dice.scale(0.005, 0.08) * dice.field(2, 2)
        # The blur that a shake brings cannot be taken out, and differs from frame to frame.
        self.streak = (self.shake > 0) * dice.coin(0.65) * dice.scale(0.3, 2) * dice.uniform(0.3, 1.2, 2)
        self.zoom, self.lens = dice.uniform(0.75, 1.15), dice.uniform(0.2, 0.55)
        self.haze = dice.coin(0.4) * (dice.scale(0.01, 0.15) - 0.03) + dice.coin(0.06) * dice.scale(0.3, 5)
        self.bends = dice.coin(0.3) * dice.normal() * 0.3  # how the camera's curve changes with the light
        self.grain = dice.scale(0.0005, 0.012)
        # A codec, a recovery and stray light all leave faint blotches, which last for some frames or for many.
        blotches = dice.field(2, 6).lerp(dice.field(2, 18), dice.uniform(0.1, 0.8))
        self.blotches = dice.coin(0.85) * dice.scale(0.001, 0.01) * blotches * (0.7 * dice.field(1, 5)).exp()
        self.fading = dice.scale(0.02, 0.3)

    def _draw_recovery(self, dice: Dice) -> None:
        self.ringing, self.coarse = dice.scale(0.01, 0.12), dice.uniform(0.25, 0.8)
        smear = 0.25 + dice.coin(0.28) * dice.scale(0.15, 1.8)
        self.opaque = dice.uniform(0.3, 1.5).clamp_max(1)
        self.afterimage = dice.uniform(-0.3, 0.4).clamp_min(0) * smear.clamp_max(1.3)
        # The path of an object stays a little stained and rough, and on water it has a wake.
        self.stain, self.healing = (
            dice.coin(0.7) * dice.scale(0.005, 0.08) * (0.7 + dice.normal()),
            dice.scale(0.05, 0.4),
        )
        self.stain[WATER] *= 3
        self.by_smear, self.by_reach, self.by_grain = (blurring(x, SIDE) for x in (smear, 2 + smear, self.coarse))

    def film(self, t: float, rng: torch.Generator, present: Tensor | None = None) -> Shot:
        """The scenes at time `t`, before any recovery. Those that do not have their objects `present` are empty."""
        shake = (self.speed * t).sin() * self.warp + 0.4 * Dice(rng, BATCH).normal(2)
        rest = _GRID + self.creep * min(t, 2 * FRAMES)
        grid = rest + self.shake * (t > self.shaken) * shake
        canvas = self.canvas.where(t <= self.cut, self.canvas.roll(1, 0))
        calm = sprites.sample(canvas, rest * self.zoom)
        frame = sprites.sample(canvas, (grid + self.rustle * (0.3 * self.speed * t + 3 * self.warp).sin()) * self.zoom)
        self.unrest.add(frame, calm, t, grid, rng)
        present = torch.ones_like(self.zoom) if present is None else present
        frame, cover, shadow, things, resting = self.actors.drawn(frame, t, grid, present, self.by_reach)
        cloud = self.cloud[:, :1] * (self.breeze * t).cos() + self.cloud[:, 1:] * (self.breeze * t).sin()
        cloud = cloud + self.sun * (3 * (1.5 * self.breeze * t + self.spell).sin()).sigmoid()
        switched = ((t - self.switched) / self.switching).clamp(0, 1)
        both = torch.stack([frame, calm]) * (self.switch * switched + cloud - self.gloom).exp()
        luma = both[:, :, :1].clamp_(0, 1)
        luma += self.bends * switched * luma * (1 - luma) + self.haze
        streak = self.streak * (t > self.shaken)
        widths = torch.stack([streak * Dice(rng, BATCH).normal(2), 0.7 * streak]).hypot(self.lens)
        frame, calm = (softened(x, *width.split(1, 1)) for x, width in zip(both, widths, strict=True))
        return Shot(frame, calm, calm.lerp(frame, resting), cover, shadow, things, resting)

    def recovered(self, shot: Shot, t: float, past: Tensor | None, rng: torch.Generator) -> tuple[Shot, Tensor]:
        """As a solver gives them: what changes is blurred, lingers and rings. Also gives the next `past`."""
        change, behind = (_blurred(x, self.by_smear) for x in (shot.frame - shot.calm, shot.calm))
        before, trail = (change, 0 * change) if past is None else past.unbind()
        change = (change + self.opaque * shot.cover * (behind - shot.calm)).lerp(before, self.afterimage)
        unsettled = (change - before).abs() + 0.1 * change.abs() + 0.15 * trail.abs()
        level = self.grain + self.ringing * _blurred(unsettled, self.by_reach)
        noise = Dice(rng, BATCH).normal(self.channels, SIDE, SIDE)
        frame = shot.calm + change + level * _blurred(noise, self.by_grain) * (1 + 2 * self.coarse.square())
        frame += self.stain * trail
        phase = self.fading * t
        blotches = self.blotches[:, :1] * phase.cos() + self.blotches[:, 1:] * (0.6 * phase).sin()
        frame[:, :1] += blotches * (0.5 + frame[:, :1] - self.haze)
        broken = ((t > self.glitch) & (t <= self.glitch + self.glitching)).float()
        frame = frame.lerp(self.blank + self.haze + self.snow * noise, broken)
        shot = shot._replace(frame=frame, calm=shot.calm.lerp(frame, broken), cover=shot.cover * (1 - broken))
        return shot, torch.stack([change, trail.lerp(change * shot.things, self.healing)])
