"""Tuning the mask's network to a few labelled frames, while it keeps what it knows of all that they do not show."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.background import background_model, scales
from dtmp_torch.background.background_model import BackgroundModel
from dtmp_torch.background.mask_net import MaskNet, network
from dtmp_torch.io.footage import labels
from dtmp_torch.kernels import filters
from dtmp_torch.training.clips import Dice
from dtmp_torch.training.objectives import Objective

_KINDS = 0, 0, 0, 1, 2, 3, 3, 3  # the crops of a step, by the lists of `lessons_of`
_SIDE = 56  # of a crop, in the mask's pixels
_NEAR_OBJECTS = 0.75  # the share of the crops that are put on an object or on a mistake
_KEPT = 1.0  # the weight of the second answer, which is to stay as it was
_WINDOWS, _WINDOW = 6, 96  # of a larger frame, only so many windows with this side are kept
_STRANGERS = 4  # how often each frame is shown with made-up objects
_MOVES, _REACH = 3, 14  # how often each frame's objects are moved, and by up to how many of the mask's pixels


class Lesson(NamedTuple):
    """What the network is shown of one frame, and what it is to answer."""

    planes: Tensor  # (features + 3, h, w): the features, the truth, how far that counts, and the second answer
    places: Tensor  # (h, w): the chance of each pixel to be a crop's centre


Lessons = list[list[Lesson]]  # those of one frame, by their kinds


def _window(places: Tensor, side: int, rng: torch.Generator) -> tuple[slice, slice]:
    height, width = places.shape
    sums = places.flatten().cumsum(0)
    centre = divmod(int(torch.searchsorted(sums, torch.rand((), generator=rng) * sums[-1])), width)
    aside = torch.randint(side // 4, 3 * side // 4, (2,), generator=rng).tolist()
    top, left = (max(min(c - a, n - side), 0) for c, a, n in zip(centre, aside, (height, width), strict=True))
    return slice(top, top + side), slice(left, left + side)


def _lessons(
    net: MaskNet,
    model: BackgroundModel,
    frame: Tensor,
    truth: Tensor,
    scored: Tensor,
    dice: Dice,
    kept: Tensor | float = 0.0,
) -> list[Lesson]:
    """Where `kept` is 1, the truth is what the network says now."""
    features = background_model.features_of(model, frame)
    differs, wrong = (answer.sigmoid() for answer in network(tuple(net.parts), features))
    truth = truth + kept * (differs - truth)
    telling = ((truth + 3 * (differs - truth).abs()) * scored + 1e-6)[0, 0].cpu()
    places = _NEAR_OBJECTS * telling / telling.sum().clamp_min(100) + (1 - _NEAR_OBJECTS) / telling.numel()
    planes = torch.cat([features, truth, scored, F.interpolate(wrong, scale_factor=2) * (1 - truth)], 1)[0].half()
    if places.numel() <= _WINDOWS * _WINDOW**2:
        return [Lesson(planes, places)]
    windows = [_window(places, _WINDOW, dice.rng) for _ in range(_WINDOWS)]
    return [Lesson(planes[:, rows, columns].clone(), places[rows, columns].clone()) for rows, columns in windows]


def _with_strangers(
    model: BackgroundModel, frame: Tensor, truth: Tensor, dice: Dice
) -> tuple[BackgroundModel, Tensor, Tensor]:
    """The model and the frame with moving blots of any size and look, and how far they cover each pixel."""
    height, width = frame.shape[-2:]

    def field(grain: float, channels: int = 1, mode: str = "bicubic") -> Tensor:
        sides = (max(2, int(side / grain / float(dice.scale(0.6, 1.7)))) for side in (height, width))
        return F.interpolate(dice.normal(channels, *sides).to(frame), (height, width), mode=mode)

    size, speed = float(dice.scale(3, 24)), (dice.normal(2, 1, 1) * dice.scale(0.15, 3)).flatten()
    outline = (field(size) - 1.1) * size / 2 if dice.coin(0.5) else 9 * (field(size, 1, "nearest") - 1.1)
    cover = (outline + 0.5).clamp(0, 1) * (1 - filters.dilate(truth, 3))
    paint = field(1.5 * size) + field(float(dice.scale(1, 4)))
    paint = float(dice.scale(1, 3)) * field(3 * size, frame.shape[1]) + float(dice.scale(0.05, 1)) * paint
    paint = frame.lerp(paint, float(dice.uniform(0.3, 2).clamp_max(1)))

    def painted(picture: Tensor, *agos: int) -> Tensor:
        shifts = ((ago * speed).round().long().tolist() for ago in agos)
        return torch.stack([picture.lerp(*(x.roll(by, (-2, -1)) for x in (paint, cover))) for by in shifts]).mean(0)

    background, last, recent, settled = model.pictures.unbind(1)
    settled = settled.lerp(painted(settled, 3, 8, 14, 22, 35), float(dice.uniform(0, 1)))
    pictures = torch.stack([background, painted(last, 1), painted(recent, 1, 2, 4, 7), settled], 1)
    activity = model.activity + float(dice.uniform(0, 0.3)) * (settled - model.pictures[:, 3])[:, :1].abs()
    return model._replace(pictures=pictures, activity=activity), painted(frame, 0), cover


@torch.no_grad()
def lessons_of(net: MaskNet, model: BackgroundModel, frame: Tensor, label: Tensor, seed: int) -> Lessons:
    """For a frame from `masks.shown`: as it is, with its objects moved, as ghosts or lit, and with strangers."""
    shares = torch.stack([label == labels.MOTION, (label != labels.OUTSIDE) & (label != labels.UNKNOWN)]).to(frame)
    truth, scored = scales.pad_to_even(scales.pooled(shares, scales.side_of(frame, label.shape)))[:, None, None]
    truth, background = truth / scored.clamp_min(0.1), model.pictures[:, :1]
    dice = Dice(torch.Generator().manual_seed(seed), 1)

    def moved() -> list[Lesson]:
        shift = torch.randint(-_REACH, _REACH + 1, (2,), generator=dice.rng).tolist()
        pictures = torch.cat([model.pictures, frame[:, None]], 1)
        cover, counts, change, own = (x.roll(shift, (-2, -1)) for x in (truth, scored, pictures - background, pictures))
        pictures = torch.cat([background, (background + change).lerp(own, cover[None])[:, 1:]], 1)
        return _lessons(net, model._replace(pictures=pictures[:, :4]), pictures[:, 4], cover, counts, dice)

    def strange() -> list[Lesson]:
        visited, painted, cover = _with_strangers(model, frame, truth, dice)
        return _lessons(net, visited, painted, truth, scored, dice, filters.dilate(cover, 2))

    empty = background[:, 0].lerp(frame, 1 - filters.dilate(truth.maximum(1 - scored), 4))
    pictures = torch.stack([frame, empty, empty, frame], 1)
    ghost = _lessons(net, model._replace(pictures=pictures), empty, 0 * truth, 0.5 + 0 * scored, dice)

    light = F.interpolate(0.35 * dice.normal(1, 4, 4), frame.shape[-2:], mode="bicubic").exp().to(frame)
    lit = (torch.cat([model.pictures, frame[:, None]], 1) - model.offset[:, None]) * light + model.offset[:, None]
    pictures = torch.cat([background, lit[:, 1:2], model.pictures[:, 2:].lerp(lit[:, 2:4], 0.5)], 1)
    lamp = _lessons(net, model._replace(pictures=pictures), lit[:, 4], truth, scored * (1 - 0.7 * truth), dice)
    moves, strangers = ([x for _ in range(n) for x in make()] for n, make in ((_MOVES, moved), (_STRANGERS, strange)))
    return [_lessons(net, model, frame, truth, scored, dice), moves, ghost + lamp, strangers]


def objective(net: MaskNet, frames: list[Lessons]) -> Objective:
    """The loss on crops of some frames' lessons."""

    def draw(kind: int, rng: torch.Generator) -> Tensor:
        lessons = [lesson for frame in frames for lesson in frame[kind]]
        planes, places = lessons[int(torch.randint(len(lessons), (), generator=rng))]
        rows, columns = _window(places, _SIDE, rng)
        return planes[:, rows, columns]

    def loss(rng: torch.Generator) -> Tensor:
        planes = torch.stack([draw(kind, rng) for kind in _KINDS]).float()
        truth, scored, was_wrong = planes[:, -3:].split(1, 1)
        differs, wrong = network(tuple(net.parts), planes[:, :-3])
        kept = F.binary_cross_entropy_with_logits(wrong, filters.pool(was_wrong, 2))
        return F.binary_cross_entropy_with_logits(differs, truth, scored) + _KEPT * kept

    return loss
