"""Tuning the mask's network to a few labelled frames, while it keeps what it knows of ghosts and lamps."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.background import background_model, masks
from dtmp_torch.background.background_model import BackgroundModel
from dtmp_torch.background.mask_net import MaskNet, network
from dtmp_torch.io.footage import labels
from dtmp_torch.kernels import filters
from dtmp_torch.training.clips import Dice
from dtmp_torch.training.objectives import Objective

_KINDS = 0, 0, 0, 1, 1, 2  # the crops of a step, by the lists of `lessons_of`
_SIDE = 56  # of a crop, in the mask's pixels
_NEAR_OBJECTS = 0.75  # the share of the crops that are put on an object or on a mistake
_KEPT = 1.0  # the weight of the second answer, which is to stay as it was
_MOVES, _REACH = 4, 14  # how often each frame's objects are moved, and by up to how many of the mask's pixels


class Lesson(NamedTuple):
    """What the network is shown of one frame, and what it is to answer."""

    planes: Tensor  # (features + 3, h, w): the features, the truth, how far that counts, and the second answer
    places: Tensor  # (h × w,): the chance of each pixel to be a crop's centre


def _lesson(net: MaskNet, model: BackgroundModel, frame: Tensor, truth: Tensor, scored: Tensor) -> Lesson:
    features = background_model.features_of(model, frame)
    differs, wrong = network(tuple(net.parts), features)
    wrong = F.interpolate(wrong.sigmoid(), scale_factor=2) * (1 - truth)
    telling = (truth + 3 * (differs.sigmoid() - truth).abs()) * scored + 1e-6
    places = _NEAR_OBJECTS * telling / telling.sum().clamp_min(100) + (1 - _NEAR_OBJECTS) / telling.numel()
    return Lesson(torch.cat([features, truth, scored, wrong], 1)[0].half(), places.flatten().cpu())


@torch.no_grad()
def lessons_of(net: MaskNet, model: BackgroundModel, frame: Tensor, label: Tensor, seed: int) -> list[list[Lesson]]:
    """For a frame from `masks.shown`: as it is, with its objects moved, as their ghosts, and under a lamp."""
    shares = torch.stack([label == labels.MOTION, (label != labels.OUTSIDE) & (label != labels.UNKNOWN)]).to(frame)
    truth, scored = masks.pad_to_even(filters.pool(shares, masks.FINE))[:, None, None]
    truth, background = truth / scored.clamp_min(0.1), model.pictures[:, :1]
    dice = Dice(torch.Generator().manual_seed(seed), 1)

    def moved() -> Lesson:
        shift = torch.randint(-_REACH, _REACH + 1, (2,), generator=dice.rng).tolist()
        pictures = torch.cat([model.pictures, frame[:, None]], 1)
        cover, counts, change, own = (x.roll(shift, (-2, -1)) for x in (truth, scored, pictures - background, pictures))
        pictures = torch.cat([background, (background + change).lerp(own, cover[None])[:, 1:]], 1)
        return _lesson(net, model._replace(pictures=pictures[:, :4]), pictures[:, 4], cover, counts)

    empty = background[:, 0].lerp(frame, 1 - filters.dilate(truth.maximum(1 - scored), 4))
    pictures = torch.stack([frame, empty, empty, frame], 1)
    ghost = _lesson(net, model._replace(pictures=pictures), empty, 0 * truth, 0.5 + 0 * scored)

    light = F.interpolate(0.35 * dice.normal(1, 4, 4), frame.shape[-2:], mode="bicubic").exp().to(frame)
    lit = (torch.cat([model.pictures, frame[:, None]], 1) - model.offset[:, None]) * light + model.offset[:, None]
    pictures = torch.cat([background, lit[:, 1:2], model.pictures[:, 2:].lerp(lit[:, 2:4], 0.5)], 1)
    lamp = _lesson(net, model._replace(pictures=pictures), lit[:, 4], truth, scored * (1 - 0.7 * truth))
    return [[_lesson(net, model, frame, truth, scored)], [moved() for _ in range(_MOVES)], [ghost, lamp]]


def _crop(lesson: Lesson, rng: torch.Generator) -> Tensor:
    height, width = lesson.planes.shape[-2:]
    sums = lesson.places.cumsum(0)
    centre = divmod(int(torch.searchsorted(sums, torch.rand((), generator=rng) * sums[-1])), width)
    aside = torch.randint(_SIDE // 4, 3 * _SIDE // 4, (2,), generator=rng).tolist()
    top, left = (max(min(c - a, n - _SIDE), 0) for c, a, n in zip(centre, aside, (height, width), strict=True))
    return lesson.planes[:, top : top + _SIDE, left : left + _SIDE]


def objective(net: MaskNet, frames: list[list[list[Lesson]]]) -> Objective:
    """The loss on crops of some frames' lessons."""

    def draw(kind: int, rng: torch.Generator) -> Tensor:
        lessons = [lesson for frame in frames for lesson in frame[kind]]
        return _crop(lessons[int(torch.randint(len(lessons), (), generator=rng))], rng)

    def loss(rng: torch.Generator) -> Tensor:
        planes = torch.stack([draw(kind, rng) for kind in _KINDS]).float()
        truth, scored, was_wrong = planes[:, -3:].split(1, 1)
        differs, wrong = network(tuple(net.parts), planes[:, :-3])
        kept = F.binary_cross_entropy_with_logits(wrong, filters.pool(was_wrong, 2))
        return F.binary_cross_entropy_with_logits(differs, truth, scored) + _KEPT * kept

    return loss
