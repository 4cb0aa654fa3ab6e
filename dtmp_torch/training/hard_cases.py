"""What generated scenes show too seldom by themselves, pasted into their streams."""

import torch
from torch import Tensor

from dtmp_torch.training.actors import SIDE
from dtmp_torch.training.clips import Dice
from dtmp_torch.training.scenes import Shot

_TORN, _HAUNTED = 0.004, 0.08  # the chance of each, in each step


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
