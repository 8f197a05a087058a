"""Restores the even coordinates that a file holds in float32 or to a few digits."""

from collections.abc import Iterable

import numpy as np

from pneusa.io.query import Query
from pneusa.spaces.bases import Basis

_FLOAT32_ERROR = 4 * float(np.finfo(np.float32).eps)


def unrounded(
    query: Query, points: np.ndarray, axis: Basis | None, times: np.ndarray | None
) -> np.ndarray:
    """Places or times as they were before rounding; or else the numbers of the samples."""
    distinct = np.unique(points)
    if axis is None:
        exact = np.arange(len(distinct)) if times is None else _snapped_times(distinct, times)
    elif len(distinct) == 1 and not query.series:
        exact = np.array([float(axis.start)])
    else:
        exact = _inside(query, axis, _snapped_to_axis(distinct, axis))
    if exact.dtype == float and np.array_equal(exact, distinct):
        return points
    return np.asarray(exact[np.searchsorted(distinct, points)])


def _inside(query: Query, axis: Basis, points: np.ndarray) -> np.ndarray:
    """Ascending points, with those that rounding has pushed past an end put back on it."""
    if axis.start <= points[0] and points[-1] <= axis.stop:
        return points
    slack = np.clip(_rounding_error(points), 1e-6 * axis.length, 1e-3 * axis.length)
    if ((points < axis.start - slack) | (points > axis.stop + slack)).any():
        raise query.error(
            f"has {axis.name} from {points.min():.8g} to {points.max():.8g}. Expected points "
            f"within [{axis.start:.8g}, {axis.stop:.8g}]; change the axis's range or `coords`."
        )
    return np.clip(points, axis.start, axis.stop)


def _is_uniform(values: np.ndarray) -> bool:
    even = np.linspace(values[0], values[-1], len(values))
    return bool(np.abs(values - even).max() <= 1e-13 * np.abs(values).max())


def _snapped_to_axis(values: np.ndarray, axis: Basis) -> np.ndarray:
    """Ascending `values`, or the even grid on the axis that they are a rounding of."""
    count = len(values)
    # With both ends, without the last, without the first, without either, and cell centres.
    placements = [(0, count - 1), (0, count), (1, count), (1, count + 1), (0.5, count)]
    grids = (
        axis.start + axis.length * (first + np.arange(count)) / cells
        for first, cells in placements
        if cells
    )
    # Many rounded points that all fit a grid are no coincidence; a few may be.
    return _snapped(values, grids, spacing_share=0.3 if count >= 16 else 0.02)


def _snapped_times(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Ascending `values`, or the output times or even times that they are a rounding of."""
    if len(values) >= 3 and not _is_uniform(values):
        even = np.linspace(outputs[0], outputs[-1], len(values))
        grids = [outputs, even] if len(outputs) == len(values) else [even]
        values = _snapped(values, grids, spacing_share=0.05 if len(values) >= 16 else 0.02)
    slack, matched = _FLOAT32_ERROR * outputs, values.copy()
    first = values.searchsorted(outputs - slack)
    stop = values.searchsorted(outputs + slack, "right")
    matched[first[stop > first]] = outputs[stop > first]
    return values if (stop - first > 1).any() else matched


def _rounding_error(values: np.ndarray) -> np.ndarray:
    """The most by which each value may have been rounded, judging by the digits they all show."""
    size = np.abs(values)
    error = np.full(len(values), _FLOAT32_ERROR * size.max())
    if np.array_equal(values, np.round(values)):
        return error
    leading = 10.0 ** np.floor(np.log10(np.where(size > 1e-30, size, 1e-30)))
    for unit in (np.ones(len(values)), leading):  # Decimal places, then significant digits.
        for digits in range(1, 8):
            steps = values / unit * 10**digits
            if np.abs(steps - np.round(steps)).max() < 1e-6:
                error = np.maximum(error, 0.501 * unit / 10**digits)
                break
    return error


def _snapped(values: np.ndarray, grids: Iterable[np.ndarray], spacing_share: float) -> np.ndarray:
    count = len(values)
    spacing = (values[-1] - values[0]) / max(count - 1, 1)
    if count < 3 or np.abs(np.diff(values) - spacing).max() > spacing:
        return values
    error = _rounding_error(values)
    if _is_uniform(values):
        error = np.minimum(error, _FLOAT32_ERROR * np.abs(values).max())
    for grid in grids:
        if (np.abs(values - grid) <= np.minimum(error, spacing_share * spacing)).all():
            return grid
    # The end points of this last grid are rounded too.
    grid = np.linspace(values[0], values[-1], count)
    allowed = np.minimum(error + np.linspace(error[0], error[-1], count), 0.02 * spacing)
    as_written = count < 8 and np.abs(values - grid).max() > _FLOAT32_ERROR * np.abs(values).max()
    return grid if not as_written and (np.abs(values - grid) <= allowed).all() else values
