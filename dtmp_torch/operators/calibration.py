"""What snapshots (S, H, W) tell of the camera that took them: where it clips, and how its masks (B, H, W) really were.

A scene is smooth and masks are not. So a snapshot's fine detail is mostly that of its masks, times the local level.
"""

from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.kernels import filters

_PILE = 0.002, 20  # the share and the number of the readings that must be at the top for it to be a ceiling
_SLIP = 3  # pixels: a calibration that is off by no more is put right
_FITS, _BETTER = 0.45, 0.12  # the correlation that another reading of the masks must have, and add if it is no slip
_SURE = 7.0  # standard deviations by which a finding must stand out from chance
_UNEVEN, _UNUSED = 0.12, 0.15  # gains are used if one is this far from 1, and under this a mask was never shown
_SMOOTH = 1.0  # how strongly the gains of successive masks that are alike are held together
_PEDESTAL = 0.01  # a black level is this share of the mean reading or more, and explains as much of the fine detail
REMEMBERED = 4  # snapshots, of which a stream keeps the gains
_SMALLEST = 16  # pixels a side


def ceiling(y: Tensor, masks: Tensor) -> float | None:
    """The value at which readings pile up, though their masks pass different amounts of light."""
    light, top = masks.sum(0), y.max()
    piled = y >= top - 1e-6 * top.abs()
    dimmer = piled & (light < 0.95 * light.expand_as(y)[piled].max())
    near = (y > 0.98 * top) & ~piled
    enough = int(dimmer.sum()) > max(_PILE[0] * y.numel(), _PILE[1]) and piled.sum() > near.sum()
    return float(top) if enough and top > y.min() else None


def moved(masks: Tensor, shift: tuple[int, int]) -> Tensor:
    """Masks so many pixels to the right and down. What comes in at the edge is unknown, and so passes nothing."""
    return F.pad(masks, (shift[0], -shift[0], shift[1], -shift[1]))


def _detail(x: Tensor) -> Tensor:
    """Of unit power. Each part of the picture counts alike, whatever its level and its edges."""
    detail = x - filters.blur(x, 2)
    size = filters.blur(detail.square(), 3)
    detail = detail / (size + 0.01 * size.mean() + 1e-8 * x.square().mean() + 1e-30).sqrt()
    return detail / (detail.square().mean().sqrt() + 0.01)


def _readings_of(light: Tensor) -> Iterator[tuple[str, Tensor]]:
    yield "", light
    if light.shape[0] == light.shape[1]:
        yield "transposed", light.T
    yield from (("upside down", light.flip(0)), ("mirrored", light.flip(1)), ("turned by 180°", light.flip(0, 1)))


def misplacement(y: Tensor, masks: Tensor) -> tuple[str, tuple[int, int]] | None:
    """How the masks would have to be turned, and moved right and down, if they then fit clearly better."""
    (height, width), seen, light = y.shape[-2:], _detail(y).mean(0), masks.sum(0)
    stated = float((seen * _detail(light)).mean())
    if min(height, width) < _SMALLEST:
        return None
    chance, spectrum = _SURE / (height * width) ** 0.5, torch.fft.rfft2(seen)
    best, found = max(_FITS, stated + chance), None
    for name, other in _readings_of(light):
        matches = torch.fft.irfft2(spectrum * torch.fft.rfft2(_detail(other)).conj(), (height, width)) / seen.numel()
        down, across = divmod(int(matches.argmax()), width)
        shift = (across + width // 2) % width - width // 2, (down + height // 2) % height - height // 2
        if float(matches.max()) > best + _BETTER * (not is_slip(name, shift)):
            best, found = float(matches.max()), (name, shift)
    return found


def is_slip(turn: str, shift: tuple[int, int]) -> bool:
    return not turn and max(map(abs, shift)) <= _SLIP


def black_level(y: Tensor, masks: Tensor, sound: Tensor) -> float | None:
    """What the sensor reads where no light falls, if that is clearly above zero.

    Around each pixel the readings are fitted as a level times the masks' light, and the black is common to all fits.
    """
    unit = y.square().mean().sqrt()
    if min(y.shape[-2:]) < _SMALLEST or not unit > 0:
        return None
    y, light = y / unit, masks.sum(0) / masks.sum(0).mean()
    power = filters.blur(light * light, 2) + 1e-6

    def unexplained(x: Tensor) -> Tensor:
        return x - light * filters.blur(light * x, 2) / power

    error, slope, found = unexplained(y), unexplained(torch.ones_like(light)), 0.0
    for _ in range(3):
        spread = filters.blur((error - found * slope).square(), 2)
        weight = sound / (spread + 0.05 * spread.mean() + 1e-8)
        certainty = float((weight * slope.square()).sum()) + 1
        found = float((weight * slope * error).sum()) / certainty
    # Masks that are softer than they were stated look like a black level too, but then the dark parts lie below it.
    darkest = float(filters.blur(y, 2).min())
    least = (max(_SURE**2, _PEDESTAL * y.numel()) / certainty) ** 0.5
    clear = max(least, _PEDESTAL * float(y.mean())) < found < 1.25 * darkest
    return found * float(unit) if clear else None


def gains(y: Tensor, masks: Tensor, sound: Tensor) -> Tensor | None:
    """For how long each mask was shown, if frames are equally bright and that is clearly uneven. Their mean is 1.

    It is least squares over the readings that are `sound`, in which what moves or has detail of its own counts little.
    """
    count, unit = len(masks), y.square().mean().sqrt()
    if min(y.shape[-2:]) < _SMALLEST or count == 1 or not unit > 0:
        return None
    y, masks, found = y / unit, masks / masks.mean() / count, y.new_ones(count)
    details = _detail(masks)
    alike = (details[1:] * details[:-1]).mean().relu().square()
    for _ in range(4):  # a level that varies slowly is fitted too, so what it could explain is taken out of both sides
        light = (found[:, None, None] * masks).sum(0)
        power = filters.blur(light * light, 2) + 1e-6
        level = filters.blur(light * y, 2) / power
        slopes = masks - light * filters.blur(light * masks, 2) / power
        error = y - level * light
        spread = filters.blur(error.square(), 2)
        weight = sound / (spread + 0.05 * spread.mean() + 1e-8)
        normal = (slopes * (weight * level.square()).sum(0)).flatten(1) @ slopes.flatten(1).T
        # Masks that are alike, as those of one moving plate are, can be told apart only by finer detail than is known.
        size, eye = normal.diagonal().mean(), torch.eye(count, dtype=y.dtype, device=y.device)
        smoothness = _SMOOTH * size * alike * eye.diff(dim=0).T @ eye.diff(dim=0)
        inverse = torch.linalg.inv(normal + smoothness + (1 + 1e-4 * size) * eye + size)  # the last keeps their sum
        found = found + inverse @ (slopes.flatten(1) @ (weight * level * error).sum(0).flatten() - smoothness @ found)
        found = found.clamp_min(0) / found.clamp_min(0).mean().clamp_min(1e-6)
    doubt = (inverse - inverse.mean(0) - inverse.mean(1, keepdim=True) + inverse.mean()).diagonal().clamp_min(0).sqrt()
    return found if bool(((found - 1).abs() > (_SURE * doubt).clamp_min(_UNEVEN)).any()) else None


def recur(seen: Sequence[Sequence[float]]) -> bool:
    """Whether most snapshots have the same uneven gains, in steady light. Each row is a mean reading and gains."""
    table = torch.tensor(seen, device="cpu")
    level, found, usual = table[:, 0], table[:, 1:], table[:, 1:].quantile(0.5, 0)
    alike = (found - usual).norm(dim=1) < 0.4 * (usual - 1).norm()
    steady = level.diff().abs() < _UNEVEN * level[1:]  # a fade gives each snapshot the same gains too
    return bool(2 * alike.sum() > max(len(seen), 2) and 2 * steady.sum() > len(steady))


def beyond(found: Tensor, usual: Tensor) -> Tensor:
    """What each snapshot's gains (S, B) have beyond the `usual` ones, or 1 where that is little or none were found."""
    left = found / usual.clamp_min(_UNUSED)
    return left.where(((left - 1).abs() > 2 * _UNEVEN).any(1, keepdim=True) & (found != 1).any(1, keepdim=True), 1)


def unused(found: Tensor) -> list[int]:
    """The masks that these gains say were never shown."""
    return (found < _UNUSED).nonzero()[:, 0].tolist()
