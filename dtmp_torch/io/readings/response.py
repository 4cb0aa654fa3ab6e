"""A detector that clips, or is slow. Readings are (frames, patterns), and NaN where they are lost."""

import numpy as np

_LEAST_LAG, _SURE = 0.005, 8.0  # a lag is undone from this share on, if it is so many standard deviations


def ceiling(readings: np.ndarray) -> float | None:
    """The largest value, if the readings pile up there as no tail of a distribution does."""
    levels, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
    piled = len(levels) > 16 and 0.4 * counts.sum() > counts[-1] > 3 * counts[-6:-1].max()
    return float(levels[-1]) if piled else None


def _previous(readings: np.ndarray, before: float) -> np.ndarray:
    return np.append(before, readings.ravel()[:-1]).reshape(readings.shape)


def _first_slope(target: np.ndarray, *causes: np.ndarray) -> float:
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
    return float(slopes[0]) if max(_LEAST_LAG, _SURE * spread * inverse[0, 0] ** 0.5) < slopes[0] < 0.95 else 0.0


def lag_of_pairs(readings: np.ndarray) -> float:
    """The share that a reading keeps of the one before. Without any, successive pairs would have the same sum."""
    own, previous = (x.reshape(len(x), -1, 2).sum(2) for x in (readings, _previous(readings, np.nan)))
    return _first_slope(np.diff(own), np.diff(previous))


def lag_of_singles(readings: np.ndarray, flat: np.ndarray) -> float:
    """The same for random patterns that pass `flat` of a flat picture. A reading then follows the pattern before too.

    That one reading is like the next says nothing, since a flickering light does that too.
    """
    own = np.ma.masked_invalid(readings)
    own, flat = own - np.ma.median(own, 1, keepdims=True), flat - flat.mean(1, keepdims=True)
    gain = (own * flat).mean() / ((flat * flat).mean() + 1e-300)
    return _first_slope(own.filled(np.nan)[:, 1:] / gain, flat[:, :-1], flat[:, 1:]) if gain else 0.0


def without_lag(readings: np.ndarray, lag: float, before: float) -> np.ndarray:
    """What a quick detector would have read, given the reading `before` these. One that follows a lost one is lost."""
    return (readings - lag * _previous(readings, before)) / (1 - lag)
