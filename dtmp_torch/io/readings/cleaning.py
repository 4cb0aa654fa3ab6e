"""Taking the faults of a detector out of a frame's readings. NaN marks a lost one."""

import math

import numpy as np
import scipy

_FAR = 6.0  # standard deviations from the other readings at which one is a fault
_BROKEN = 8.0  # the same for the sum of a pair, which is the whole picture's light


def _spread(deviations: np.ndarray) -> float:
    """A standard deviation that a few spikes do not raise, and that holds where there are only two levels."""
    known = abs(deviations[np.isfinite(deviations)])
    return float(np.quantile(known, 0.9)) / 1.645 if len(known) else math.nan


def without_spikes(row: np.ndarray) -> np.ndarray:
    """For patterns that all pass about as much light."""
    deviations = row - (np.nanmedian(row) if np.isfinite(row).any() else 0)
    spread = _spread(deviations)
    return np.where(abs(deviations) > _FAR * spread, np.nan, row) if spread > 0 else row


def mended_pairs(row: np.ndarray, scattered: bool) -> tuple[np.ndarray, bool]:
    """A pair adds up to the whole light, which shows a fault and replaces it. Also says whether there was one.

    If the patterns are `scattered`, a reading that is far from the others is the faulty one of its pair.
    """
    pairs = row.reshape(-1, 2).copy()
    sums = pairs.sum(1)
    if not np.isfinite(sums).any():
        return row, False
    known = np.flatnonzero(np.isfinite(sums))
    whole = np.interp(np.arange(len(sums)), known, scipy.ndimage.median_filter(sums[known], 9, mode="mirror"))
    halves = pairs - whole[:, None] / 2
    # The running median often is the sum itself, so the scatter is found from one pair to the next.
    scatter = 1.05 * np.median(abs(np.diff(sums[known]))) if len(known) > 1 else math.inf
    broken = abs(sums - whole) > _BROKEN * scatter + 0.1 * _spread(halves)
    far = (abs(halves) > 4 * _spread(halves)) & scattered
    pairs[broken[:, None] & (far | ~far.any(1, keepdims=True))] = np.nan
    return np.where(np.isnan(pairs), whole[:, None] - pairs[:, ::-1], pairs).ravel(), bool(broken.any())
