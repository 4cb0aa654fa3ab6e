"""What moves in a generated scene but is background: leaves, water, rain and a cobweb before the lens."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.training import sprites
from dtmp_torch.training.actors import FRAMES, SIDE
from dtmp_torch.training.clips import Dice, softened

CANVAS = 96
LEAVES, WATER, RAIN, COBWEB = slice(0, 3), slice(3, 6), slice(6, 7), slice(7, 8)  # the scenes that have each


def _onset(dice: Dice) -> Tensor:
    """When something that may start after a calm does so."""
    return torch.where(dice.coin(0.25) > 0, dice.uniform(-10, FRAMES / 2), -1e3)


class Unrest:
    """The unrest of a batch of scenes."""

    def __init__(self, pictures: list[Tensor], rng: torch.Generator, channels: int) -> None:
        self._draw_leaves(pictures, Dice(rng, 3), channels)
        self._draw_water(Dice(rng, 3))
        dice = Dice(rng, 1)
        self.rain, self.drops, self.streak = dice.scale(2e-4, 4e-3), dice.scale(0.05, 0.6), dice.uniform(0.6, 2.4)
        threads = (dice.field(3, 3, CANVAS) + 0.5 * dice.normal(3)) / dice.scale(0.03, 0.25)
        self.web = (-threads.square()).exp().amax(1, keepdim=True) * dice.scale(0.05, 0.45)
        self.swing, self.draught = dice.field(2, 3) * dice.scale(0.5, 6), dice.scale(0.1, 0.8)

    def _draw_leaves(self, pictures: list[Tensor], dice: Dice, channels: int) -> None:
        crown = dice.field(1, 3, CANVAS) + dice.uniform(-0.6, 1.2)
        crown = crown + dice.field(1, 14, CANVAS) * dice.uniform(0.1, 0.6)
        crown = crown + dice.field(1, 48, CANVAS) * dice.uniform(0.1, 0.7)
        leaves = sprites.texture(pictures, dice, CANVAS) * dice.scale(0.2, 1) + dice.uniform(0.1, 0.55)
        leaves = (leaves + dice.field(1, 48, CANVAS) * dice.scale(0.02, 0.16)).clamp(0.01, 1)
        self.foliage = torch.cat(
            [(3 * crown).clamp(0, 1), sprites.coloured(leaves, 0.15 * dice.normal(2), channels)], 1
        )
        self.gust = dice.scale(0.3, 7) * (0.6 * dice.field(2, 3) + dice.normal(2))
        self.flutter = dice.scale(0.1, 1.2) * dice.field(2, 16)
        self.wind, self.lag = dice.scale(0.06, 0.6), dice.field(1, 3) * dice.uniform(0, 1.5)
        self.rises, self.lull = _onset(dice), dice.uniform(0, 0.4)

    def _draw_water(self, dice: Dice) -> None:
        height = dice.scale(0.4, 1.6)
        waves = softened(dice.normal(2, CANVAS, CANVAS), height, height * dice.scale(1, 6))
        self.waves = waves / waves.std((1, 2, 3), keepdim=True)
        self.swell = dice.scale(0.1, 1.3)
        self.current = dice.normal(2) * dice.scale(0.05, 0.7)
        self.sparkle = dice.uniform(-0.2, 0.4)
        bands = F.interpolate(dice.normal(2, 18, 4), (SIDE, SIDE), mode="bicubic")
        self.squalls, self.darkening = dice.field(2, 5).lerp(bands, dice.uniform(0, 1)), dice.uniform(0.2, 1.1)
        self.veering = dice.scale(0.02, 0.25)
        self.water, self.gusty = dice.scale(0.03, 0.22), dice.uniform(0.1, 0.9)
        # Calm water mirrors the bank, and ruffled water the sky. The line between them comes and goes with the wind.
        level = (sprites.places(SIDE)[1] - dice.uniform(-30, 10)) / dice.scale(1.5, 10) + 0.4 * dice.field(1, 3)
        self.offshore = (2 * dice.field(1, 3) + dice.uniform(0, 4)).lerp(level, dice.coin(0.6))
        self.sky, self.mirrors = dice.uniform(0.4, 0.85), dice.coin(0.7) * dice.uniform(0.6, 1)
        self.bank = 1 - self.mirrors * dice.uniform(0, 0.85)
        # The means over time, if the wind were Gaussian: of how ruffled the water is and (Stein's lemma) its waves.
        power = self.squalls.square().mean(1, keepdim=True)
        steepness = 1.6 * (self.gusty.square() * (power + 0.6**2) + 1 / 12).rsqrt()
        usual = self.usual = (steepness * (self.offshore - 0.5)).sigmoid()
        self.usual_waves = self.water * steepness * usual * (1 - usual) * self.gusty * (0.6 - self.darkening * power)

    def add(self, frame: Tensor, calm: Tensor, t: float, grid: Tensor, rng: torch.Generator) -> None:
        """Put it into the frames, and its mean into their backgrounds."""
        beat = self.wind * t + self.lag
        gusts = self.gust * (beat.sin() + 0.5 * (2.3 * beat).sin())
        sway = gusts + self.flutter * (3.1 * beat + 4 * self.flutter.flip(1)).sin()
        sway = sway * self.lull.maximum(((t - self.rises) / 6).clamp_max(1))
        for picture, places in ((frame, grid[LEAVES] + sway), (calm, grid[LEAVES])):
            leaves = sprites.sample(self.foliage, places)
            picture[LEAVES] = picture[LEAVES].lerp(leaves[:, 1:], leaves[:, :1])

        first, second = sprites.sample(self.waves, grid[WATER] + self.current * t).split(1, 1)
        waves = first * (self.swell * t).cos() + second * (self.swell * t).sin()
        squall = self.squalls[:, :1] * (self.veering * t).cos() + self.squalls[:, 1:] * (self.veering * t).sin()
        ruffled = (self.offshore + self.gusty * (squall + 0.6 * waves)).clamp(0, 1)
        for picture, share in ((frame, ruffled), (calm, self.usual)):
            picture[WATER, :1] = (picture[WATER, :1] * self.bank).lerp(self.sky, self.mirrors * share)
        waves = (waves + self.sparkle * (waves.square() - 1)) * (0.4 * squall).exp()
        frame[WATER, :1] += self.water * ruffled * (waves - self.darkening * squall)  # a gust roughens and darkens it
        calm[WATER, :1] += self.usual_waves

        drops = (torch.rand(1, 1, SIDE, SIDE, generator=rng) < self.rain).float()
        frame[RAIN, :1] += self.drops * softened(drops, self.streak, 0.2 * self.streak)

        swing = self.swing * ((self.draught * t).sin() + 0.6 * (0.37 * self.draught * t).sin())
        for picture, places in ((frame, grid[COBWEB] + swing), (calm, grid[COBWEB])):
            picture[COBWEB, :1] += sprites.sample(self.web, places) * (1 - picture[COBWEB, :1])
