"""The "single" scheme, whose readings rise and fall with the light itself. Rows are (T, count), with NaN where lost."""

import math

import numpy as np
import scipy
import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.io.readings.displays import Display
from dtmp_torch.io.readings.framing import Note
from dtmp_torch.kernels import filters
from dtmp_torch.operators import FrameHadamard

_TONES = 8  # the most sinusoids that the light's ripple is made of
_CHANCE = 1e-6  # of finding a ripple in steady light
_REFITS, _SWEEPS = 2, 4  # of the ripple against a rough picture of the scene, and of that picture
_MOST_PIXELS = 2**26  # in that picture's frames; a longer recording pins the ripple down well enough without it
_FAR = 6.0  # standard deviations from the mean reading at which the all-on one is a fault


def _centred(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    x = np.where(known, x, 0)
    return np.where(known, x - x.sum(-1, keepdims=True) / np.maximum(known.sum(-1, keepdims=True), 1), 0)


def _unexplained(rows: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a flat picture does not explain of each row, and where that is known."""
    known = np.isfinite(rows) & np.isfinite(flat)
    rows, flat = _centred(rows, known), _centred(flat, known)
    slope = (rows * flat).sum(1, keepdims=True) / ((flat * flat).sum(1, keepdims=True) + 1e-30)
    return rows - slope * flat, known


def _ripple(rows: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """What steady tones in the light add to a typical reading, at each place. Without them the readings are white."""
    (left, known), found = _unexplained(rows, flat), np.zeros(rows.shape)
    time, size = np.arange(rows.size).reshape(rows.shape), 4 * rows.size

    def fitted(frequency: float) -> tuple[np.ndarray, np.ndarray]:
        waves = np.stack([wave(2 * np.pi * frequency * time) for wave in (np.cos, np.sin)])
        seen = _centred(waves, known).reshape(2, -1)
        weights = np.linalg.lstsq(seen @ seen.T, seen @ left.ravel(), rcond=1e-3)[0]
        return np.tensordot(weights, waves, 1), left - (weights @ seen).reshape(rows.shape)

    for _ in range(_TONES):
        spectrum = abs(np.fft.rfft(left.ravel(), size)) ** 2
        if not spectrum.max() > math.log(size / _CHANCE) * np.median(spectrum) / math.log(2):
            break
        peak = spectrum.argmax()
        best = scipy.optimize.minimize_scalar(
            lambda place: np.square(fitted(place / size)[1]).sum(), bounds=(peak - 1, peak + 1), options={"xatol": 1e-3}
        )
        tone, left = fitted(best.x / size)
        found += tone
    return found


def _check_steady(rows: np.ndarray, flat: np.ndarray, repeat: bool, first: int, note: Note) -> None:
    """Tell of light that still changes within the frames."""
    left, known = _unexplained(rows, flat)
    left = left[(known.mean(1) > 0.8) & left.any(1)]
    if left.size < 32:
        return
    spectrum = (abs(np.fft.rfft(left / left.std(1, keepdims=True))) ** 2).mean(0)[1:-1]
    count = 1 if repeat else len(left)
    if spectrum.max() > max(scipy.special.gammainccinv(count, _CHANCE / len(spectrum)) / count, 2) * spectrum.mean():
        note("the light flickers, which blurs the pictures; --scheme pairs would cancel that", first)


def _rough_fit(signed: Tensor, op: FrameHadamard) -> Tensor:
    """The signed sums (T, m) of a still picture and of blurred changes to it, which are fitted to these."""
    left, count = signed.nan_to_num().float(), len(signed)

    def explain(clip: Tensor) -> Tensor:
        seen = op.A(clip)
        return left - seen * ((left * seen).sum() / seen.square().sum()).nan_to_num()

    for _ in range(_SWEEPS):
        left = explain(op.A_adjoint(left).mean(0).expand(count, -1, -1))
        spread = filters.blur(filters.blur(op.A_adjoint(left)))
        left = explain(F.avg_pool1d(spread.flatten(1).T, 5, 1, 2).T.view(spread.shape))
    return signed.nan_to_num() - left


def _steadied(rows: np.ndarray, flat: np.ndarray, op: FrameHadamard) -> np.ndarray:
    """`_ripple`, made more exact: the scene is what hides it, so as much of that as can be is explained first."""
    found = _ripple(rows, flat)
    for _ in range(_REFITS if found.any() and len(rows) * math.prod(op.shape) <= _MOST_PIXELS else 0):
        exposed = torch.from_numpy((rows - found)[:, -op.m :])
        flat = flat.copy()
        flat[:, -op.m :] = _rough_fit(exposed - exposed.nanmean(1, keepdim=True), op).numpy()
        found = _ripple(rows, flat)
    return found


def signed_sums(rows: np.ndarray, display: Display, first: int, note: Note, calibrate: bool) -> Tensor:
    """From frames that show all-off, all-on and then each pattern once. The first has this number."""
    flat = np.stack([display.flat(first + t) for t in range(len(rows))])
    off, on, exposed = torch.from_numpy(rows).split([1, 1, display.op.m], 1)
    middle = exposed.nanmean(1, keepdim=True)
    if not calibrate:
        return 2 * exposed - (on + off).where((on + off).isfinite(), 2 * middle)
    # The signed sums average to zero, so without an all-off reading, what is left of their mean is the offset.
    dark = off.nanmedian() if off.isfinite().any() else (2 * middle - on).nanmean()
    if len(rows) > 1 and not display.repeat and dark.isfinite():
        shown = slice(0 if off.isfinite().any() else 1, None)  # the patterns that took time
        added = torch.from_numpy(_steadied(rows[:, shown], flat[:, shown], display.op))[:, -1 - display.op.m :]
        if added.any():
            note("the light flickers. Its steady ripple was taken out", first)
            steady = dark + (torch.cat([on, exposed], 1) - dark) / (1 + added / (middle - dark).nanmedian())
            on, exposed = steady.split([1, display.op.m], 1)
            middle = exposed.nanmean(1, keepdim=True)
    _check_steady(exposed.numpy(), flat[:, 2:], display.repeat, first, note)
    reference, scatter = on + dark, 2 * (exposed - middle).square().nanmean(1, keepdim=True).sqrt() / display.op.m**0.5
    bias = (reference - 2 * middle).nanmedian()  # as from a detector that is not quite linear; it would be a hot pixel
    reference = reference - bias.where(bias.abs() > _FAR * scatter.nanmedian() / len(rows) ** 0.5, 0)
    return 2 * exposed - reference.where((reference - 2 * middle).abs() < _FAR * scatter, 2 * middle)
