"""What generated scenes show too seldom by themselves, pasted into their streams."""

import torch
from torch import Tensor

from dtmp_torch.training.actors import SIDE
from dtmp_torch.training.clips import Dice
from dtmp_torch.training.scenes import Shot

_TORN, _HAUNTED = 0.004, 0.045  # the chance of each, in each step
_SHADED = 0.4  # the share of the scenes that get a second shadow


def _piece(dice: Dice) -> Tensor:
    return (4 * dice.field(1, 5, SIDE)).clamp(0, 1)


def torn(pictures: Tensor, taint: Tensor, shot: Shot, dice: Dice) -> tuple[Tensor, Tensor]:
    """A model's pictures and their taint, now and then with a piece of an object in the background."""
    share = dice.coin(_TORN) * _piece(dice) * shot.things
    background = pictures[:, :1].lerp(shot.frame[:, None], share[:, None])
    return torch.cat([background, pictures[:, 1:]], 1), taint.maximum(share)


def haunted(pictures: Tensor, taint: Tensor, shot: Shot, dice: Dice) -> tuple[Tensor, Tensor]:
    """The same with ghosts of another scene's objects: whole or in part, long gone or gone this moment."""
    share = dice.coin(_HAUNTED) * _piece(dice).maximum(dice.coin(0.65)) * (shot.things - shot.shadow).roll(1, 0)
    shares = torch.stack([share, *[share * dice.coin(0.3)] * 3], 1)
    return pictures.lerp(shot.frame.roll(1, 0)[:, None], shares), taint.maximum(share)


def shaded(shot: Shot, dice: Dice) -> Shot:
    """With a second light, which casts each outline as a hard shadow below it or beside it."""
    across, down = (3 * torch.randn(2, generator=dice.rng) + torch.tensor([0, 3])).round().int().tolist()
    shadow = dice.coin(_SHADED) * shot.cover.roll((down, across), (2, 3)) * (1 - shot.things)
    frame = shot.frame * (1 - dice.uniform(0.25, 0.6) * shadow)
    return shot._replace(frame=frame, shadow=shot.shadow + shadow, things=shot.things + shadow)
