"""Gross outliers: values that are far from the model, and whose neighbours are not."""

import numpy as np

from pneusa.inverse.noise import ranks
from pneusa.problem.denoising import ABSURD, deviation, fill_values
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem

# So many local deviations, and this share of the quantity's spread, which a grid's error isn't.
_GROSS, _NOTABLE = 6.0, 0.02
# Of so many neighbours, the upper quartile of the sizes: 1.15 deviations of Gaussian noise.
_NEIGHBOURS, _QUARTILE = 16, 1.15
_LISTED = 5


def absurd(seen: Observations, predicted: np.ndarray | None = None) -> np.ndarray:
    """Fill values such as −999, which would wreck a first fit, unless they are `predicted`."""
    found = np.zeros(len(seen), bool)
    for component in np.unique(seen.component):
        own = seen.component == component
        reach = () if predicted is None else predicted[own & np.isfinite(predicted)]
        found[own] = fill_values(seen.observed[own], ABSURD, reach)
    return found


def gross(seen: Observations, misses: np.ndarray) -> np.ndarray:
    """Noise may differ by sensor, by time and by region, and a wrong model misses whole regions.

    So a value is compared with its neighbours in time, in place and in both.
    """
    from scipy.spatial import KDTree

    found, sizes = absurd(seen, seen.observed + misses), np.abs(misses / seen.scales)
    for component in np.unique(seen.component):
        rows = np.flatnonzero((seen.component == component) & ~found)
        is_notable = np.abs(misses[rows]) > _NOTABLE * seen.spreads[rows]
        suspects = rows[is_notable & (sizes[rows] > _GROSS * deviation(sizes[rows]))]
        if not len(suspects) or len(rows) <= _NEIGHBOURS:
            continue
        places = np.stack(
            [ranks(values) for values in (seen.sample, seen.times, *seen.coordinates)]
        )
        far, axes = float(len(seen)), len(seen.coordinates)
        for in_time, in_place in ((1, 1), (1, far), (far, 1)):
            points = places.T * [far**2, in_time, *[in_place] * axes]
            # Few sensors have few neighbours at one time, and the next times then serve.
            near = KDTree(points[rows]).query(points[suspects], _NEIGHBOURS + 1)[1]
            local = np.quantile(sizes[rows[near]], 0.75, axis=1) / _QUARTILE
            if not len(suspects := suspects[sizes[suspects] > _GROSS * local]):
                break
        found[suspects] = True
    return found


def listed(outliers: Observations, problem: Problem) -> list[str]:
    """A warning, if there are any."""
    if not (count := len(outliers)):
        return []
    equation, entries = problem.equation, []
    for at in range(min(count, _LISTED)):
        name = [*equation.quantities][outliers.quantity[at]]
        place = [f"t = {outliers.times[at]:.6g}"]
        place += [
            f"{problem.axes[i].name} = {outliers.coordinates[i, at]:.6g}"
            for i in equation.axes_of(name)
        ]
        sample = f" in sample {outliers.sample[at]}" * (len(problem.samples) > 1)
        entries.append(f"{name} = {outliers.observed[at]:.6g} at {', '.join(place)}{sample}")
    entries += [f"and {count - _LISTED} more"] * (count > _LISTED)
    return [
        f"data.observations has {count} outlier(s), far from the values around them, which are "
        f"set aside: {'; '.join(entries)}."
    ]
