"""Restore evenly spaced coordinates that were rounded to float32 or to a few digits."""

from collections.abc import Iterable

import numpy as np

from pneusa.numerics.axis import Axis

_FLOAT32_ERROR = 4 * float(np.finfo(np.float32).eps)


def is_uniform(values: np.ndarray) -> bool:
    even = np.linspace(values[0], values[-1], len(values))
    return bool(np.abs(values - even).max() <= 1e-13 * np.abs(values).max())


def snapped_to_axis(values: np.ndarray, axis: Axis) -> np.ndarray:
    """Ascending `values`, or the even grid on the axis that they are a rounding of."""
    count = len(values)
    # With both ends, without the last, without the first, without either, and cell centres.
    placements = [(0, count - 1), (0, count), (1, count), (1, count + 1), (0.5, count)]
    grids = [
        axis.start + axis.length * (first + np.arange(count)) / cells
        for first, cells in placements
        if cells
    ]
    # Many rounded points that all fit a grid are no coincidence; a few may be.
    return _snapped(values, grids, spacing_share=0.3 if count >= 16 else 0.02)


def snapped_times(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Ascending `values`, or the output times or even times that they are a rounding of."""
    if len(values) >= 3 and not is_uniform(values):
        values = _snapped_evenly(values, outputs)
    slack = _FLOAT32_ERROR * np.abs(values)
    nearest = outputs[np.searchsorted(outputs, values - slack).clip(max=len(outputs) - 1)]
    matched = np.where(np.abs(nearest - values) <= slack, nearest, values)
    return matched if (np.diff(matched) > 0).all() else values


def _snapped_evenly(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    grids = [np.linspace(outputs[0], outputs[-1], len(values))]
    if len(outputs) == len(values):
        grids.insert(0, outputs)
    return _snapped(values, grids, spacing_share=0.05 if len(values) >= 16 else 0.02)


def rounding_error(values: np.ndarray) -> np.ndarray:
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
    if count < 3:
        return values
    error = rounding_error(values)
    if is_uniform(values):
        error = np.minimum(error, _FLOAT32_ERROR * np.abs(values).max())
    spacing = (values[-1] - values[0]) / (count - 1)
    for grid in grids:
        if (np.abs(values - grid) <= np.minimum(error, spacing_share * spacing)).all():
            return grid
    # The end points of this last grid are rounded too.
    grid = np.linspace(values[0], values[-1], count)
    allowed = np.minimum(error + np.linspace(error[0], error[-1], count), 0.02 * spacing)
    as_written = count < 8 and np.abs(values - grid).max() > _FLOAT32_ERROR * np.abs(values).max()
    return grid if not as_written and (np.abs(values - grid) <= allowed).all() else values
