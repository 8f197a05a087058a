"""Correlation coefficients with bootstrap intervals."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from pneusa.studies.comparison import Value

RESAMPLES = 10_000
FEWEST_UNITS = 4
# Relative spreads below this are float32 rounding, accumulated over a rollout.
ROUNDING = 1e-4


def correlate(x: Sequence[float], y: Sequence[float], *, ranks: bool) -> Value | None:
    """Pearson's r, or Spearman's with `ranks`, and a 95% percentile interval.

    None where it is undefined: too few units, or a variable that varies only by rounding.
    """
    pairs = np.array([x, y], dtype=float)
    if len(x) < FEWEST_UNITS or not np.isfinite(pairs).all() or not _varies(pairs).all():
        return None
    test = (stats.spearmanr if ranks else stats.pearsonr)(*pairs)
    draws = pairs[:, np.random.default_rng(0).integers(len(x), size=(RESAMPLES, len(x)))]
    draws = draws[:, _varies(draws).all(axis=0)]
    if ranks:
        draws = stats.rankdata(draws, axis=-1)
    low, high = np.percentile(stats.pearsonr(*draws, axis=-1).statistic, [2.5, 97.5])
    interval = float(low), float(high)
    return Value(float(test.statistic), interval=interval, p_value=float(test.pvalue))


def _varies(values: np.ndarray) -> np.ndarray:
    return np.ptp(values, axis=-1) > ROUNDING * np.abs(values).max(axis=-1)
