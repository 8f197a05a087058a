"""References and observations: values at several times, on a grid or at any points."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from pneusa.problem.files import grid
from pneusa.problem.files.contents import Stored
from pneusa.problem.files.layout import arranged
from pneusa.problem.files.source import Source
from pneusa.problem.files.spec import SAMPLE, SENSOR, TIME
from pneusa.spaces.bases import Basis

# The values, and for each dimension an array that broadcasts against them.
_Located = tuple[np.ndarray, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Series:
    """Each field is (sample, t, *space), on the file's own times and points."""

    times: np.ndarray
    coordinates: tuple[np.ndarray, ...]
    fields: dict[str, np.ndarray]


@dataclass(frozen=True)
class Points:
    """Arrays with one entry for each observation. `field` indexes the problem's fields."""

    field: np.ndarray
    sample: np.ndarray
    times: np.ndarray
    coordinates: tuple[np.ndarray, ...]
    values: np.ndarray


def read_reference(
    spec: Any, axes: Sequence[Basis], fields: Sequence[str], *, setting: str, times: np.ndarray
) -> Series | Points:
    """A `Series` from a grid, which may have no gaps, and `Points` from anything else.

    `times` are the run's output times, which stand in if the data have none.
    """
    source = Source(spec, axes, fields, setting, len(times))
    arrays, times = source.field_arrays(), np.array(times, dtype=float)
    if any(is_off_grid(source, stored) for stored in arrays.values()):
        return _points(source, arrays, times)
    grids = {f: grid.read_grid(source, s, times=times, stack=True) for f, s in arrays.items()}
    for field, found in grids.items():
        grid.require_finite(source, field, found)
    if len({found.values.shape for found in grids.values()}) > 1:
        shapes = ", ".join(f"{field} {found.values.shape}" for field, found in grids.items())
        raise source.error(f"has fields of different shapes: {shapes}. Expected one grid for all.")
    file_times, *coordinates = next(iter(grids.values())).coordinates.values()
    return Series(file_times, tuple(coordinates), {field: g.values for field, g in grids.items()})


def read_points(
    spec: Any, axes: Sequence[Basis], fields: Sequence[str], *, setting: str, times: np.ndarray
) -> Points:
    """Reads grids, sensors or scattered points, and drops the gaps."""
    source = Source(spec, axes, fields, setting, len(times))
    return _points(source, source.field_arrays(), np.array(times, dtype=float))


def is_off_grid(source: Source, stored: Stored) -> bool:
    """Whether the values are scattered, on sensors or on a mesh, and not on a grid with gaps."""
    if _is_scattered(source, stored):
        columns = {
            name: np.unique(source.coordinate_values(name).ravel(), return_inverse=True)[1]
            for name in grid.row_coordinates(source, stored)
            if name in (*source.needed, SAMPLE, *source.index)
        }

        def count(names: Iterable[str]) -> int:
            present = [columns[name] for name in names if name in columns]
            return np.unique(present, axis=1).shape[1] if present else 1

        places, moments = count(source.axes), count(columns.keys() - source.axes.keys())
        # Structured meshes, such as that of 8-node quadrilaterals, fill up to 0.8 of a grid.
        is_mesh = places <= 0.8 * prod(count([name]) for name in source.axes)
        return is_mesh or (TIME in source.needed and count(columns) <= places * moments / 2)
    if SENSOR in (source.spec.dims or ()):
        return True
    if grid.row_coordinates(source, stored) or not _has_sensors(source, stored):
        return False
    points = grid.vector(source, next(iter(source.axes)))
    if len(source.axes) == 1:
        return TIME in source.needed and len(np.unique(points)) < len(points)
    return len(points) > 1


def located(source: Source, stored: Stored, times: np.ndarray | None) -> _Located:
    """The values with their places; without `times`, those of one time, gaps and all."""
    if _is_scattered(source, stored):
        return _scattered(source, stored, times)
    if _has_sensors(source, stored):
        return _sensors(source, stored, times)
    return _gridded(source, stored, times)


def _points(source: Source, arrays: Mapping[str, Stored], times: np.ndarray) -> Points:
    pieces = []
    for field, stored in arrays.items():
        values, where = located(source, stored, times)
        if np.isinf(values).any():
            raise source.error(f"has infinite values of {field}. Write a gap as NaN.")
        present = ~np.isnan(values)
        labels = [
            np.array(source.fields.index(field)),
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
    sizes = [getattr(source.coordinates.get(d), "size", 0) for d in source.needed]
    return source.contents.is_table or all(size in (1, stored.size) for size in sizes)


def _scattered(source: Source, stored: Stored, times: np.ndarray | None) -> _Located:
    values = grid.as_double(source.load(stored)).ravel()
    where: dict[str, np.ndarray] = {SAMPLE: np.zeros(len(values))}
    measured = [name for name in source.needed if name not in source.index]
    for name in dict.fromkeys([SAMPLE, *source.needed, *source.index]):
        if name in source.coordinates and source.coordinates[name].size in (1, len(values)):
            where[name] = np.broadcast_to(source.coordinate_values(name).ravel(), values.shape)
        elif name != SAMPLE or name in source.index:
            raise grid.missing_column(source, name)
    # Samples are numbered before gaps go, so that one without values keeps its place.
    kept = ~np.isnan(values) | (times is None)
    for name in dict.fromkeys([SAMPLE, *source.index]):
        grid.require_located(source, name, where[name], kept)
        distinct, where[name] = np.unique(where[name], return_inverse=True)
        if name in source.index:
            kept &= where[name] == grid.position_along(source, name, len(distinct))
            where[name] = np.zeros(len(values), dtype=int)
    for name in measured:
        grid.require_located(source, name, where[name], kept)
    where = {name: column[kept] for name, column in where.items()}
    for name in measured if kept.any() else ():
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
        return len(np.unique(points)) < len(points) or (
            len(points) < 8 and not grid.is_uniform(points)
        )
    shared = {(place.size, place.dims) for place in places if place}
    if len(shared) > 1 or source.spec.dims:
        return False
    size, dims = shared.pop()
    return (
        bool(dims and any(dims))
        or stored.shape.count(size) < len(places)
        or (
            stored.rank <= 2
            and TIME in source.needed
            and getattr(source.coordinates.get(TIME), "size", 0) != 1
        )
    )


def _sensors(source: Source, stored: Stored, times: np.ndarray | None) -> _Located:
    missing = [name for name in source.axes if name not in source.coordinates]
    if missing:
        raise source.error(f"has no {missing[0]} for its sensors. Give it in `coords`.")
    where = {
        name: _cleaned(source, name, grid.vector(source, name), times)
        for name in source.needed
        if name in source.coordinates
    }
    counts = {name: len(where[name]) for name in source.axes}
    if len(set(counts.values())) > 1:
        raise source.error(f"has {counts} sensor coordinates. Expected equally many of each.")
    known = {SENSOR: list(set(counts.values()))}
    if times is not None:
        where[TIME] = where.get(TIME, times)[:, None]
    if TIME in where:
        known[TIME] = [len(where[TIME])]
    dimensions = grid.with_indexed(
        source, [SAMPLE, SENSOR] if times is None else [SAMPLE, TIME, SENSOR]
    )
    values = arranged(source, stored, {d: known.get(d) for d in dimensions}, partial=False)
    values = grid.as_double(grid.indexed(source, values, dimensions))
    where[SAMPLE] = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return values, where


def _gridded(source: Source, stored: Stored, times: np.ndarray | None) -> _Located:
    found = grid.read_grid(source, stored, times=times, stack=True)
    vectors = {SAMPLE: np.arange(len(found.values)), **found.coordinates}
    meshes = np.meshgrid(*vectors.values(), indexing="ij", sparse=True)
    return found.values, dict(zip(vectors, meshes, strict=True))


def _cleaned(source: Source, name: str, values: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    distinct, positions = np.unique(values, return_inverse=True)
    if name == TIME:
        return values if times is None else grid.snapped_times(distinct, times)[positions]
    axis = source.axes[name]
    return grid.inside(source, axis, grid.snapped_to_axis(distinct, axis))[positions]
