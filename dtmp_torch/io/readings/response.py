"""A detector that clips, or is slow. Readings are (frames, patterns), and NaN where they are lost."""

import functools
from collections.abc import Callable

import numpy as np
import scipy

_LEAST_LAG, _SURE = 0.005, 8.0  # a lag is undone from this share on, if it is so many standard deviations


def ceiling(readings: np.ndarray) -> float | None:
    """The largest value, if the readings pile up there as no tail of a distribution does."""
    levels, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
    piled = len(levels) > 16 and 0.4 * counts.sum() > counts[-1] > 3 * counts[-6:-1].max()
    return float(levels[-1]) if piled else None


def _previous(readings: np.ndarray, before: float) -> np.ndarray:
    return np.append(before, readings.ravel()[:-1]).reshape(readings.shape)


def _first_slope(target: np.ndarray, *causes: np.ndarray, sure: float = _SURE) -> float:
    """Of a linear fit that leaves out spikes; 0 unless it is clear."""
    table = np.stack([x.ravel() for x in (target, *causes)], 1)
    table = table[np.isfinite(table).all(1)]
    if len(table) < 16:
        return 0.0
    kept = (abs(table) <= 6 * np.quantile(abs(table), 0.9, 0) + 1e-9 * abs(table).max()).all(1)
    for _ in range(3):
        inverse = np.linalg.pinv(table[kept, 1:].T @ table[kept, 1:])
        slopes = inverse @ (table[kept, 1:].T @ table[kept, 0])
        errors = abs(table[:, 0] - table[:, 1:] @ slopes)
        spread = np.quantile(errors, 0.9) / 1.645
        kept = errors <= 4 * spread
    return float(slopes[0]) if max(_LEAST_LAG, sure * spread * inverse[0, 0] ** 0.5) < slopes[0] < 0.95 else 0.0


def lag_of_pairs(readings: np.ndarray) -> float:
    """The share that a reading keeps of the one before. Without any, successive pairs would have the same sum."""
    own, previous = (x.reshape(len(x), -1, 2).sum(2) for x in (readings, _previous(readings, np.nan)))
    return _first_slope(np.diff(own), np.diff(previous))


def lag_of_singles(readings: np.ndarray, flat_of: Callable[[int], np.ndarray]) -> float:
    """The same for the "single" scheme. A reading then follows what the pattern before passes of a flat picture too.

    That one reading is like the next says nothing, since a flickering light does that too. All-off and all-on tell the
    lag more exactly, if they agree: they lie far from the other readings, and should add up to twice their mean.
    """
    own, flat = np.ma.masked_invalid(readings[:, 2:]), np.stack([flat_of(t)[2:] for t in range(len(readings))])
    own, about = own - np.ma.median(own, 1, keepdims=True), flat - flat.mean(1, keepdims=True)
    gain = (own * about).mean() / ((about * about).mean() + 1e-300)
    fit = functools.partial(_first_slope, own.filled(np.nan)[:, 1:] / (gain or np.nan), about[:, :-1], about[:, 1:])
    quick = np.ma.masked_invalid(without_lag(readings, rough := fit(sure=2.5), np.nan)[:, 2:])
    whole = 2 * (quick - gain / (1 - rough) * flat).mean(1)[1:]
    each = np.ma.masked_invalid((readings[1:, :2].sum(1) - whole) / (readings[1:, 0] + readings[:-1, -1] - whole))
    found = float(scipy.stats.trim_mean(each.compressed(), 0.1)) if each.count() > 2 else 0.0
    return found if abs(found - rough) < min(rough / 2, 0.05) else fit()


def without_lag(readings: np.ndarray, lag: float, before: float) -> np.ndarray:
    """What a quick detector would have read, given the reading `before` these. One that follows a lost one is lost."""
    return (readings - lag * _previous(readings, before)) / (1 - lag)
