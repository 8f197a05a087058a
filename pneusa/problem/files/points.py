"""Observations: single values at any times and places."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pneusa.numerics.axis import Axis
from pneusa.problem.files import grid
from pneusa.problem.files.contents import Stored
from pneusa.problem.files.layout import arranged
from pneusa.problem.files.names import SAMPLE, SENSOR, TIME
from pneusa.problem.files.rounding import is_uniform, snapped_times, snapped_to_axis
from pneusa.problem.files.series import open_series
from pneusa.problem.files.source import Source

# The values, and for each dimension an array that broadcasts against them.
_Located = tuple[np.ndarray, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Points:
    """Arrays with one entry for each observation. `field` indexes the problem's fields."""

    field: np.ndarray
    sample: np.ndarray
    times: np.ndarray
    coordinates: tuple[np.ndarray, ...]
    values: np.ndarray


def read_points(
    spec: Any, axes: Sequence[Axis], fields: Sequence[str], *, setting: str, times: np.ndarray
) -> Points:
    """Reads grids, sensors or scattered points, and drops the gaps."""
    source = open_series(spec, axes, fields, setting)
    times = np.array(times, dtype=float)
    pieces = []
    for field, stored in source.field_arrays().items():
        if _is_scattered(source, stored):
            values, where = _scattered(source, stored, times)
        elif _has_sensors(source, stored):
            values, where = _sensors(source, stored, times)
        else:
            values, where = _gridded(source, stored, times)
        if np.isinf(values).any():
            raise source.error(f"has infinite values of {field}. Write a gap as NaN.")
        present = ~np.isnan(values)
        labels = [
            np.array(list(fields).index(field)),
            *(where[d] for d in (SAMPLE, TIME, *source.axes)),
        ]
        pieces.append([np.broadcast_to(a, values.shape)[present] for a in (*labels, values)])
    indices, samples, file_times, *coordinates, values = map(
        np.concatenate, zip(*pieces, strict=True)
    )
    if not len(values):
        raise source.error("has only gaps (NaN or empty cells). Expected at least one value.")
    return Points(indices, samples, file_times, tuple(coordinates), values)


def _is_scattered(source: Source, stored: Stored) -> bool:
    """Whether each value has its own time and place, or all share one."""
    columns = grid.row_coordinates(source, stored)
    if not columns or len(source.spec.dims or ()) > 1:
        return False
    sizes = [getattr(source.coordinates.get(d), "size", 0) for d in (TIME, *source.axes)]
    return source.contents.is_table or all(size in (1, stored.size) for size in sizes)


def _scattered(source: Source, stored: Stored, times: np.ndarray) -> _Located:
    values = grid.as_double(source.load(stored)).ravel()
    where: dict[str, np.ndarray] = {SAMPLE: np.zeros(len(values))}
    for name in source.dimensions:
        if name in source.coordinates and source.coordinates[name].size in (1, len(values)):
            where[name] = np.broadcast_to(source.coordinate_values(name).ravel(), values.shape)
        elif name != SAMPLE or name in source.index:
            raise grid.missing_column(source, name)
    # Samples are numbered before gaps go, so that one without values keeps its place.
    kept = ~np.isnan(values)
    for name in dict.fromkeys([SAMPLE, *source.index]):
        grid.require_located(source, name, where[name], kept)
        distinct, where[name] = np.unique(where[name], return_inverse=True)
        if name in source.index:
            kept &= where[name] == grid.position_along(source, name, len(distinct))
            where[name] = np.zeros(len(values), dtype=int)
    for name in (TIME, *source.axes):
        grid.require_located(source, name, where[name], kept)
    where = {name: column[kept] for name, column in where.items()}
    for name in (TIME, *source.axes) if kept.any() else ():
        where[name] = _cleaned(source, name, where[name], times)
    return values[kept], where


def _has_sensors(source: Source, stored: Stored) -> bool:
    if source.spec.dims and SENSOR in source.spec.dims:
        return True
    places = [source.coordinates.get(name) for name in source.axes]
    if any(place is None or place.rank > 1 for place in places):
        return False
    if len(places) == 1:
        # Sensors on a line differ from a grid only in that they may share a place.
        points = np.sort(grid.vector(source, next(iter(source.axes))))
        return len(np.unique(points)) < len(points) or (len(points) < 8 and not is_uniform(points))
    shared = {(place.size, place.dims) for place in places if place}
    if len(shared) > 1 or source.spec.dims:
        return False
    size, dims = shared.pop()
    return (
        bool(dims and any(dims))
        or stored.shape.count(size) < len(places)
        or (stored.rank <= 2 and getattr(source.coordinates.get(TIME), "size", 0) != 1)
    )


def _sensors(source: Source, stored: Stored, times: np.ndarray) -> _Located:
    missing = [name for name in source.axes if name not in source.coordinates]
    if missing:
        raise source.error(f"has no {missing[0]} for its sensors. Give it in `coords`.")
    where = {
        name: _cleaned(source, name, grid.vector(source, name), times)
        for name in (TIME, *source.axes)
        if name in source.coordinates
    }
    counts = {name: len(where[name]) for name in source.axes}
    if len(set(counts.values())) > 1:
        raise source.error(f"has {counts} sensor coordinates. Expected equally many of each.")
    where[TIME] = where.get(TIME, times)[:, None]
    dimensions = grid.with_indexed(source, [SAMPLE, TIME, SENSOR])
    known = {TIME: [len(where[TIME])], SENSOR: list(set(counts.values()))}
    values = arranged(source, stored, {d: known.get(d) for d in dimensions}, partial=False)
    values = grid.as_double(grid.indexed(source, values, dimensions))
    where[SAMPLE] = np.arange(len(values))[:, None, None]
    return values, where


def _gridded(source: Source, stored: Stored, times: np.ndarray) -> _Located:
    found = grid.read_grid(source, stored, times=times, stack=True)
    vectors = {SAMPLE: np.arange(len(found.values)), **found.coordinates}
    meshes = np.meshgrid(*vectors.values(), indexing="ij", sparse=True)
    return found.values, dict(zip(vectors, meshes, strict=True))


def _cleaned(source: Source, name: str, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    distinct, positions = np.unique(values, return_inverse=True)
    if name == TIME:
        return snapped_times(distinct, times)[positions]
    axis = source.axes[name]
    return grid.inside(source, axis, snapped_to_axis(distinct, axis))[positions]
