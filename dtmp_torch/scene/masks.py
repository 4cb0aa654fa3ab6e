"""From recovered frames and their background to a foreground probability."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean, frame_runs, neighbours
from dtmp_torch.kernels import filters
from dtmp_torch.operators.colour import grey

_FINE = 2  # the side of the cells that are classified; a compressed frame is no sharper than this


# A difference from the background counts once its square exceeds a level, which is the sum of three terms:
_CONTRAST = 0.14  # the least difference that counts, as a share of the scene's brightness
_SPREAD = 2.2  # times the mean square by which the background itself varies there
_DOUBT = 0.15  # times the variance of the noise that the recovery faced
# What a recovery gets wrong is about the rate times that variance, so between these rates the doubt grows with it.
_DOUBTED_RATES = (0.03, 0.1)
_STEEPNESS = 3  # the odds of foreground are the ratio of the square to the level, to this power
_MEMORY = 0.8  # the share by which the level drops where the neighbouring frames have foreground
_CLOSING = 2  # holes and gaps up to twice this many fine cells wide are filled
_CLEAR = 0.2  # a clip is taken to show the background at each place for at least this share of its frames
_SPREAD_FRAMES = 25  # the time over which a stream averages the background's spread
_YOUTH_FRAMES = 5.0  # the time over which a new background earns trust
_YOUNG_PACE = 0.5  # how much of one frame a brand-new scene takes into its spread
_CUT = 0.5  # a mask over more than this share of the frame means a new scene


class Watch(NamedTuple):
    """What a stream's mask remembers."""

    spread: Tensor  # (..., 1, rows, columns): the background's own mean `difference`
    age: Tensor  # (..., 1, 1, 1): frames since the scene began
    chance: Tensor  # the last frame's probability

    @property
    def pixels(self) -> int:
        """About how many the frames of one step have."""
        return self.chance.numel() * _FINE**2

    @property
    def youth(self) -> Tensor:
        """1 at the start of a scene, when nothing can be told from the background yet, and then falling to 0."""
        return (self.age.clamp_max(400) / -_YOUTH_FRAMES).exp()


def difference(frames: Tensor, background: Tensor, variance: Tensor) -> Tensor:
    """The squared difference of (..., T, H, W) from the background, on fine cells."""
    return grey(filters.pool(frames - background, _FINE).square(), variance)


def doubted(variance: Tensor, noise: Tensor, rate: float) -> Tensor:
    """The variance to hand to this module, for a recovery that faced `variance`, of which `noise` was on `y`."""
    low, high = _DOUBTED_RATES
    return noise.lerp(variance, min(max(rate, low), high) / low)


def _level(spread: Tensor, brightness: Tensor, variance: Tensor) -> Tensor:
    return (_DOUBT * variance).add(brightness, alpha=_CONTRAST**2).add(spread, alpha=_SPREAD)


def brightness_of(background: Tensor, variance: Tensor) -> Tensor:
    """The mean square (..., T, 1, 1) of each frame's background."""
    return grey(frame_mean(background[..., ::4, ::4].square()), variance)


def _votes(ratio: Tensor) -> Tensor:
    odds = ratio.clamp_max(1e4) ** _STEEPNESS
    return odds / (1 + odds)


def probability(ratio: Tensor, nearby: Tensor) -> Tensor:
    """The probability that each fine cell is foreground.

    `ratio` is its `difference` over the level, and `nearby` the probability in the neighbouring frames.
    """
    votes = filters.blur(_votes(ratio / torch.rsub(nearby, 1, alpha=_MEMORY)))
    return filters.close(votes, _CLOSING)


def clip_spread(energy: Tensor, brightness: Tensor, variance: Tensor) -> Tensor:
    """How much the background itself varies (..., 1, rows, columns): the mean `difference` while nothing passes."""
    coarse = filters.blur(filters.pool(energy, filters.CELL // _FINE))
    spread = coarse.sort(-3).values[..., int((coarse.shape[-3] - 1) * _CLEAR), None, :, :]
    for _ in range(2):
        quiet = (1 + (coarse / _level(spread, brightness, variance)).clamp_max(1e6).square() * 4).reciprocal()
        spread = (quiet * coarse).sum(-3, keepdim=True) / quiet.sum(-3, keepdim=True)
    return filters.enlarge(filters.blur(spread, 2), energy.shape, filters.CELL // _FINE)


def clip_probability(frames: Tensor, background: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The probability on fine cells for a whole clip, and the spread that a stream goes on from."""
    runs = frame_runs(frames)
    energy = torch.cat([difference(frames[..., run, :, :], background[..., run, :, :], variance) for run in runs], -3)
    brightness, variance = brightness_of(background, variance), variance.expand(*energy.shape[:-2], 1, 1)
    spread = clip_spread(energy, brightness, variance)
    ratio = energy / _level(spread, brightness, variance)
    alone = _votes(ratio)
    parts = [probability(ratio[..., run, :, :], filters.blur(neighbours(alone, run))) for run in runs]
    return torch.cat(parts, -3), spread


def frame_probability(frame: Tensor, background: Tensor, variance: Tensor, watch: Watch) -> tuple[Watch, Tensor]:
    """What to remember of the next frame of a stream, its probability on fine cells included, and the scene's youth."""
    energy = difference(frame, background, variance)
    chance = probability(energy / _level(watch.spread, brightness_of(background, variance), variance), watch.chance)
    watch = watch._replace(chance=chance, age=(watch.age + 1) * (frame_mean(chance) <= _CUT))
    youth = watch.youth
    pace = torch.rsub(chance, 1, alpha=2).relu() * torch.rsub(youth, 1 / _SPREAD_FRAMES, alpha=-_YOUNG_PACE)
    return watch._replace(spread=watch.spread.lerp(filters.blur(energy), pace)), youth


def per_pixel(chance: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Bring a probability from fine cells to the pixels of frames of `shape`."""
    return filters.enlarge(chance, shape, _FINE)


def per_fine_cell(probability: Tensor) -> Tensor:
    """Bring a probability from pixels to fine cells."""
    return filters.pool(probability, _FINE)


def per_cell(chance: Tensor) -> Tensor:
    """Bring a probability from fine cells to the cells on which the background is weighted."""
    return filters.pool(chance, filters.CELL // _FINE)
