"""Put one array of a file on a tensor grid with clean, ascending coordinates."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from pneusa.errors import InputError, warn
from pneusa.numerics.axis import Axis
from pneusa.problem.files.contents import Stored
from pneusa.problem.files.layout import arranged, mesh_direction
from pneusa.problem.files.names import SAMPLE, TIME
from pneusa.problem.files.rounding import rounding_error, snapped_times, snapped_to_axis
from pneusa.problem.files.source import Source


@dataclass(frozen=True)
class Gridded:
    values: np.ndarray  # (sample, [t,] *space)
    coordinates: dict[str, np.ndarray]  # [t,] *space


def read_grid(source: Source, stored: Stored, *, times: np.ndarray | None, stack: bool) -> Gridded:
    """A series of snapshots if there are `times`; else one, which may be constant along axes."""
    wanted = [*([TIME] if times is not None else []), *source.axes]
    dimensions = with_indexed(source, [SAMPLE, *wanted] if stack else wanted)
    columns = row_coordinates(source, stored)
    if _is_long(source, stored, columns, dimensions):
        values, found = _pivoted(source, stored, columns, dimensions, complete=times is not None)
    else:
        found = {d: vector(source, d) for d in dimensions if d in source.coordinates}
        lengths = {d: _lengths(source, d, found, times) for d in dimensions}
        values = arranged(source, stored, lengths, partial=times is None)
    values = as_double(indexed(source, values, dimensions))
    values = values if stack else values[None]
    coordinates = {}
    for position, name in enumerate(wanted, start=1):
        length = values.shape[position]
        if times is None and length == 1:
            coordinates[name] = np.array([float(source.axes[name].start)])
            continue
        if name in found:
            order = np.argsort(found[name])
            values = values.take(order, position)
            points = _cleaned(source, name, found[name][order], times)
        elif times is not None and name == TIME:
            points = times
        else:
            points = _implied(source, source.axes[name], values, position)
        if name in source.axes and _repeats_start(points, source.axes[name]):
            points, values = points[:-1], np.delete(values, -1, position)
        coordinates[name] = points
    return Gridded(np.ascontiguousarray(values), coordinates)


def with_indexed(source: Source, dimensions: Sequence[str]) -> list[str]:
    return [*dimensions, *(name for name in source.index if name not in dimensions)]


def indexed(source: Source, values: np.ndarray, dimensions: Sequence[str]) -> np.ndarray:
    """Applies `index`. Dimensions that are there only to be indexed come last, and go."""
    for position, name in reversed(list(enumerate(dimensions))):
        if name in source.index:
            at = position_along(source, name, values.shape[position])
            values = values.take([at] if position == 0 else at, position)
    return values


def position_along(source: Source, name: str, length: int) -> int:
    at = source.index[name]
    if not -length <= at < length:
        raise source.error(
            f"has {length} entries along {name}, but `index` asks for {at}. "
            f"Expected 0 to {length - 1}."
        )
    return at % length


def as_double(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)


def row_coordinates(source: Source, stored: Stored) -> list[str]:
    """The coordinates that have one entry for each entry of a one-dimensional array."""
    if stored.rank > 1:
        return []
    return [d for d, c in source.coordinates.items() if c.rank <= 1 and c.size == stored.size]


def vector(source: Source, dimension: str) -> np.ndarray:
    values = source.coordinate_values(dimension)
    if not values.size:
        raise source.error(f"has an empty array for {dimension}. Check `coords`.")
    require_located(source, dimension, values)
    if source.coordinates[dimension].rank <= 1:
        return values.ravel()
    direction = mesh_direction(values)
    if direction is None:
        raise source.error(
            f"has an array of shape {values.shape} for {dimension}. Expected a vector or a "
            "meshgrid; name one in `coords`."
        )
    return np.moveaxis(values, direction, 0).reshape(values.shape[direction], -1)[:, 0]


def inside(source: Source, axis: Axis, points: np.ndarray) -> np.ndarray:
    """The points, with those that rounding has pushed past an end put back on it."""
    slack = np.clip(rounding_error(points), 1e-6 * axis.length, 1e-3 * axis.length)
    if ((points < axis.start - slack) | (points > axis.stop + slack)).any():
        raise source.error(
            f"has {axis.name} from {points.min():.8g} to {points.max():.8g}. Expected points "
            f"within [{axis.start:.8g}, {axis.stop:.8g}]; change the axis's range or `coords`."
        )
    return np.clip(points, axis.start, axis.stop)


def require_located(
    source: Source, dimension: str, points: np.ndarray, used: np.ndarray | bool = True
) -> None:
    bad = np.flatnonzero(~np.isfinite(points) & used)
    if len(bad):
        raise source.error(
            f"has {dimension} = {points.flat[bad[0]]} in entry {bad[0] + 1} of {points.size}. "
            "Expected a finite coordinate for every value; complete or remove that entry."
        )


def require_finite(source: Source, field: str, grid: Gridded) -> None:
    bad = np.argwhere(~np.isfinite(grid.values))
    if len(bad):
        place = ", ".join(
            f"{name} = {points[i]:.6g}"
            for (name, points), i in zip(grid.coordinates.items(), bad[0][1:], strict=True)
        )
        raise source.error(
            f"has {len(bad)} NaN, infinite or missing value{'s' * (len(bad) > 1)} of {field}, the "
            f"first at {place}. Expected a finite number at every point of the grid."
        )


def _lengths(
    source: Source, name: str, found: dict[str, np.ndarray], times: np.ndarray | None
) -> Collection[int] | None:
    if name in found:
        return [len(found[name])]
    if name in source.axes:
        axis = source.axes[name]
        return sorted({axis.points, axis.cells + 1})
    return [len(times)] if name == TIME and times is not None else None


def _is_long(source: Source, stored: Stored, columns: list[str], dimensions: list[str]) -> bool:
    """Whether there is a row for each point, rather than a dimension for each axis."""
    if not set(columns) & set(dimensions):
        return False
    if source.contents.is_table or stored in source.contents.columns:
        return True
    if len(columns) == 1:
        return False
    if stored.dims and any(stored.dims):
        return all(source.coordinates[name].dims == stored.dims for name in columns)
    # In long form coordinates repeat; otherwise their lengths agree by chance.
    return any(len(np.unique(vector(source, name))) < stored.size for name in columns)


def _pivoted(
    source: Source, stored: Stored, columns: list[str], dimensions: list[str], *, complete: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    found, positions = {}, []
    for name in dimensions:
        position = np.zeros(stored.size, dtype=int)
        if name in columns:
            found[name], position = np.unique(vector(source, name), return_inverse=True)
        elif name in source.coordinates and source.coordinates[name].size == 1:
            found[name] = vector(source, name)
        elif name in source.index or name in source.coordinates or (complete and name != SAMPLE):
            raise missing_column(source, name)
        positions.append(position)
    shape = tuple(len(found.get(name, [0])) for name in dimensions)
    if np.prod(shape, dtype=float) > 50.0 * stored.size + 1e6:
        raise source.error(
            f"has {stored.size} scattered points. Expected a full grid; only observations may be "
            "scattered."
        )
    flat = np.ravel_multi_index(positions, shape)
    distinct, first, counts = np.unique(flat, return_index=True, return_counts=True)
    if len(distinct) < len(flat):
        row = first[counts.argmax()]
        place = ", ".join(f"{d} = {vector(source, d)[row]:.6g}" for d in found if d in columns)
        raise source.error(
            f"has {counts.max()} rows for {place}. Expected one: remove repeated rows, name every "
            "coordinate's column in `coords`, or take a slice, as in `index: {t: 0}`."
        )
    rows = as_double(source.load(stored)).ravel()
    values = np.full(shape, np.nan, dtype=rows.dtype)
    values.flat[flat] = rows
    return values, found


def missing_column(source: Source, name: str) -> InputError:
    return source.error(
        f"has no {name} for each row. It holds {source.contents.describe()}. Name the column, as "
        f"in `coords: {{{name}: NAME}}`, or give one value for all rows, as in `{{{name}: [0.5]}}`."
    )


def _cleaned(source: Source, name: str, points: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    repeated = points[1:][np.diff(points) == 0]
    if len(repeated):
        raise source.error(
            f"has {name} = {repeated[0]:.6g} more than once. Expected distinct values; check "
            "`coords`, or save them with more digits."
        )
    if times is not None and name == TIME:
        return snapped_times(points, times)
    return inside(source, source.axes[name], snapped_to_axis(points, source.axes[name]))


def _implied(source: Source, axis: Axis, values: np.ndarray, position: int) -> np.ndarray:
    if values.shape[position] == axis.points:
        return axis.coordinates
    mismatch = np.abs(values.take(0, position) - values.take(-1, position))
    if axis.periodic and (mismatch > 1e-3 * np.abs(np.nan_to_num(values)).max()).any():
        warn(
            f"{source.setting}: {source.spec.path} has {axis.points + 1} points along {axis.name}, "
            "so the last is taken to repeat the first, but their values differ. Give `coords` if "
            "the points lie elsewhere."
        )
    return axis.start + axis.length * np.arange(axis.cells + 1) / axis.cells


def _repeats_start(points: np.ndarray, axis: Axis) -> bool:
    if not axis.periodic or len(points) < 2:
        return False
    return bool(axis.length - (points[-1] - points[0]) < 0.01 * np.diff(points).min())
