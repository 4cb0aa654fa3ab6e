"""Snapshot video cameras, which sum several frames behind changing patterns."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dtmp_torch._support import checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.tensors import has_values, is_tracing
from dtmp_torch.kernels import filters
from dtmp_torch.operators import calibration
from dtmp_torch.operators.colour import from_rgb
from dtmp_torch.operators.sensing import GeneralSensing, Sensing

MOSAICS = "RGGB", "GRBG", "GBRG", "BGGR"


class CodedExposure:
    """Measure each B frames as one snapshot: their sum, each frame times its pattern.

    Args:
        masks: (B, H, W), binary or grey. Every snapshot is taken with the same ones.
        bayer: the colours of the sensor's first 2×2 pixels, row by row, such as "GRBG". Frames are then RGB.
        photons: how many photons make a reading of 1. The noise is then taken to follow the reading.
        gains: for how long each mask is shown, against the others.
        shift: by how many pixels (right, down) the masks have slipped since they were calibrated.
        saturation: the reading at which the sensor clips.
        black: the reading of a pixel that gets no light.
        calibrate: whether a solver looks in the snapshots for those of the last four that are not given. It warns of
            what it finds.
        even: take the frames to be equally bright. A gain that is found is then its mask's, and is divided out.
            Otherwise it stays in its frame, unless it recurs in several snapshots.

    >>> CodedExposure(torch.ones(4, 24, 32)).A(torch.ones(12, 24, 32)).shape
    torch.Size([3, 24, 32])
    """

    @public
    def __init__(
        self,
        masks: Tensor,
        *,
        bayer: str | None = None,
        photons: float | None = None,
        gains: Sequence[float] | Tensor | None = None,
        shift: Sequence[int] | None = None,
        saturation: float | None = None,
        calibrate: bool = True,
        black: float | None = None,
        even: bool = False,
    ) -> None:
        self.masks = masks = checks.finite("masks", checks.real(masks))
        count, height, width = checks.sizes("the shape of masks", masks.shape, "B, H, W")
        if not is_tracing() and not masks.any():
            raise ValueError("the masks are all zero, and let no light through")
        if bayer is not None and (not isinstance(bayer, str) or bayer.upper() not in MOSAICS):
            raise ValueError(f"bayer must be one of {', '.join(MOSAICS)}; got {bayer!r}")
        self.bayer = bayer and bayer.upper()
        self.photons = None if photons is None else checks.number("photons", photons, above=True)
        self.gains = (
            gains if gains is None else _listed("gains", gains, count, lambda *x: checks.number(*x, above=True))
        )
        side = min(height, width) - 1
        self.shift = (
            shift if shift is None else _listed("shift", shift, 2, lambda n, x: checks.integer(n, x, -side, side))
        )
        self.saturation = None if saturation is None else checks.number("saturation", saturation, above=True)
        self.black = None if black is None else checks.number("black", black, -torch.inf)
        self.calibrate, self.even = checks.boolean("calibrate", calibrate), checks.boolean("even", even)
        if even and not calibrate:
            raise ValueError("to even the frames, their gains must be found; leave calibration on")
        self.evidence: Sequence[Sequence[float]] = ()  # of a stream's last snapshots, for `calibration.recur`
        self.shape: tuple[int, ...] = (3, height, width) if bayer else (height, width)
        self.rate = 1 / (count * (3 if bayer else 1))

    def _filters(self, like: Tensor) -> Tensor:
        """What each pixel passes of each frame (B, H, W), or of each of its colours (3, B, H, W)."""
        masks = self.masks.to(like) if self.shift is None else calibration.moved(self.masks.to(like), self.shift)
        masks = masks if self.gains is None else masks * like.new_tensor(self.gains)[:, None, None]
        if self.bayer is None:
            return masks
        down, across = (torch.arange(side, device=like.device) % 2 for side in masks.shape[1:])
        place = 2 * down[:, None] + across
        red, blue = place == self.bayer.index("R"), place == self.bayer.index("B")
        return masks * torch.stack([red, ~(red | blue), blue])[:, None]

    def __repr__(self) -> str:
        return f"CodedExposure(<{'x'.join(map(str, self.masks.shape))} masks>)"

    @public
    def A(self, x: Tensor) -> Tensor:
        """Measure frames (..., S·B, H, W), or (..., S·B, 3, H, W) behind a mosaic, as snapshots (..., S, H, W).

        Integers are scaled to [0, 1] by their type. It is linear: it neither clips nor adds noise or a black level.
        """
        x, count, axes = checks.pixels("x", x), len(self.masks), len(self.shape)
        if x.ndim <= axes or x.shape[-axes:] != self.shape or x.shape[-axes - 1] % count:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but {self} takes frames of {self.shape}, {count} at a time"
            )
        return _expose(x.transpose(-4, -3), self._filters(x)).sum(-4) if self.bayer else _expose(x, self._filters(x))

    @public
    def A_adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose of `A`."""
        y = self._snapshots(checks.finite("y", y))
        x = _spread(y.unsqueeze(-4) if self.bayer else y, self._filters(y))
        return x.transpose(-4, -3) if self.bayer else x

    def _snapshots(self, y: Tensor) -> Tensor:
        if y.shape[-2:] != self.shape[-2:]:
            raise ValueError(f"y has shape {tuple(y.shape)}, but {self} gives snapshots of {self.shape[-2:]}")
        return y[None] if y.ndim == 2 else y

    @torch.no_grad()
    def _calibrated(self, y: Tensor) -> tuple["CodedExposure", dict[str, str], Tensor | None]:
        """This camera with what its snapshots tell of it, those findings by their kind, and the frames' brightness."""
        camera, found = copy.copy(self), {}
        plain = self._filters(y)
        plain = plain.sum(0) if self.bayer else plain

        def sites(x: Tensor) -> Tensor:  # neighbours must be of one colour
            return x[..., self.bayer[0] != "G" :: 2, ::2] if self.bayer else x

        if self.shift is None and (wrong := calibration.misplacement(_evened(y) if self.bayer else y, plain)):
            turn, shift = wrong
            way = f"moved by {shift[0]} pixels to the right and {shift[1]} down"
            if not calibration.is_slip(turn, shift):
                ways = " and ".join([turn] * bool(turn) + [way] * any(shift))
                return camera, {"misplaced": f"the masks do not fit the snapshots, but would if they were {ways}"}, None
            camera.shift, plain = shift, calibration.moved(plain, shift)
            found["shift"] = f"the masks have slipped, and were {way}; shift= or --shift sets that"
        if self.saturation is None and (top := calibration.ceiling(y, plain)):
            camera.saturation = top
            found["saturation"] = (
                f"{float((y >= top).float().mean()):.1%} of the readings are clipped, and taken as bounds"
            )
        sound = 1 - filters.dilate((y >= (camera.saturation or torch.inf)).to(y), 2)
        y, plain, sound = sites(y), sites(plain), sites(sound)
        if self.black is None and (black := calibration.black_level(y, plain, sound)):
            camera.black = black
            found["black"] = (
                f"the sensor's black level is {black / float(y.mean()):.1%} of the mean reading, and was taken out; "
                "black= or --black sets it"
            )
        if self.gains is not None:
            return camera, found, None
        return camera, found, camera._brightness(y - (camera.black or 0), plain, sound, found)  # noqa: SLF001

    def _brightness(self, y: Tensor, masks: Tensor, sound: Tensor, found: dict[str, str]) -> Tensor | None:
        """A mask's gain and its frame's brightness give the same readings. Takes the first, and gives the second."""
        ones, pooled = y.new_ones(len(masks)), calibration.gains(y, masks, sound)
        each = (
            [pooled]
            if len(y) == 1
            else [calibration.gains(a[None], masks, b[None]) for a, b in zip(y, sound, strict=True)]
        )
        own = torch.stack([ones if gains is None else gains for gains in each])
        seen = [*self.evidence, *torch.cat([y.mean((1, 2))[:, None], own], 1).tolist()]
        self.evidence = seen[-calibration.REMEMBERED :]
        if pooled is not None and (unused := calibration.unused(pooled)):
            found["unused"] = (
                f"there are too many masks: the snapshots show nothing of those numbered {unused}, counted from 0. "
                "Unless those frames are black, leave them out, or give --frames"
            )
        elif self.even or calibration.recur(seen):
            if (gains := pooled if self.even else y.new_tensor(seen)[:, 1:].quantile(0.5, 0)) is None:
                return None
            self.gains, own = tuple(gains.tolist()), ones if self.even else calibration.beyond(own, gains)
            found["gains"] = (
                "the masks were not shown for equal times, and got the gains "
                f"{', '.join(f'{x:.2f}' for x in gains)}; gains= or --gains sets them"
            )
        elif (own != 1).any():
            found["brightness"] = (
                "the frames of a snapshot are not equally bright, and were left so. If it is the masks that were not "
                "shown for equal times, give even=True or --even"
            )
        return own.clamp_min(1e-2).view(-1, 1, 1) if (own != 1).any() else None

    def bind(self, y: Tensor, start: int) -> tuple[Tensor, Sensing]:
        y = self._snapshots(y)
        searches = self.calibrate and has_values(y)
        camera, findings, brightness = self._calibrated(y.detach().flatten(0, -3)) if searches else (self, {}, None)
        y, masks = y - camera.black if camera.black else y, camera._filters(y)  # noqa: SLF001
        if camera.shift is not None:
            y = y * calibration.moved(torch.ones_like(y), camera.shift)
        lead = *y.shape[:-3], *[1] * bool(self.bayer)
        brightness = None if brightness is None else brightness.view(*lead, -1, 1, 1)
        sensing = _Exposed(from_rgb(masks.transpose(0, 1)) if self.bayer else masks, y.shape[-3], brightness)
        sensing.findings, sensing.evidence, y = findings, camera.evidence, y.reshape(*lead, 1, -1)
        if camera.saturation is not None:
            sensing.clipped = y.detach() >= camera.saturation * (1 - 1e-6) - (camera.black or 0)
        if self.photons is not None:
            sensing.shot_noise = y.detach().clamp_min(1 / self.photons) / (self.photons * sensing.scale**2)
        return y / sensing.scale, sensing


def _listed(name: str, given: Any, count: int, check: Callable[[str, Any], Any]) -> tuple[Any, ...]:
    values = checks.listed(given)
    if not isinstance(values, Sequence) or len(values) != count:
        raise ValueError(f"{name} must be {count} numbers, got {given!r}")
    return tuple(check(f"each of {name}", value) for value in values)


def _evened(y: Tensor) -> Tensor:
    """Snapshots behind a mosaic, with each of its four sites at the same mean."""
    y = y.clone()
    for site in (y[..., down::2, across::2] for down in (0, 1) for across in (0, 1)):
        site /= site.abs().mean() + 1e-30
    return y


def _expose(x: Tensor, masks: Tensor) -> Tensor:
    """From frames (..., S·B, H, W) behind masks (..., B, H, W) to (..., S, H, W)."""
    return (x.unflatten(-3, (-1, masks.shape[-3])) * masks.unsqueeze(-4)).sum(-3)


def _spread(y: Tensor, masks: Tensor) -> Tensor:
    return (y.unsqueeze(-3) * masks.unsqueeze(-4)).flatten(-4, -3)


class _Exposed(GeneralSensing):
    """No two readings share a pixel, so A Aᵀ is diagonal. Masks are (B, H, W), or in colour (3, B, H, W)."""

    well_mixing, local = False, True

    def __init__(self, masks: Tensor, shots: int, brightness: Tensor | None) -> None:
        self.colour, self.brightness, count = masks.ndim == 4, brightness, masks.shape[-3]
        squares = masks.square().sum(0) if self.colour else masks.square()
        light = squares.sum(0).flatten()
        light = light if brightness is None else _expose(brightness.square(), squares).flatten(-3).unsqueeze(-2)
        super().__init__((shots * count, *masks.shape[-2:]), 1, shots * squares[0].numel())
        self.scale, self.shots, self.rate = light.mean().sqrt(), shots, squares[0].numel() / masks.numel()
        self.masks, self.spectrum = masks / self.scale, light / light.mean()
        self.density = torch.full_like(light, 1 / light.shape[-1])

    def forward(self, x: Tensor) -> Tensor:
        y = _expose(x if self.brightness is None else x * self.brightness, self.masks)
        return (y.sum(-4, keepdim=True) if self.colour else y).flatten(-3).unsqueeze(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        x = _spread(y.reshape(*y.shape[:-2], -1, *self.shape[-2:]), self.masks)
        return x if self.brightness is None else x * self.brightness

    def solve(self, y: Tensor, ridge: Tensor) -> Tensor:
        return y / (self.spectrum.tile(y.shape[-1] // self.spectrum.shape[-1]) + ridge)
