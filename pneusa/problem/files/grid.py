"""Put one array of a file on a tensor grid with clean, ascending coordinates."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pneusa.errors import InputError, warn
from pneusa.problem.files.contents import Stored
from pneusa.problem.files.layout import arranged, mesh_direction
from pneusa.problem.files.source import Source
from pneusa.problem.files.spec import SAMPLE, TIME
from pneusa.spaces.bases import Basis

_FLOAT32_ERROR = 4 * float(np.finfo(np.float32).eps)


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


def inside(source: Source, axis: Basis, points: np.ndarray) -> np.ndarray:
    """The points, with those that rounding has pushed past an end put back on it."""
    slack = np.clip(_rounding_error(points), 1e-6 * axis.length, 1e-3 * axis.length)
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
            f"has {stored.size} points that fill little of their grid. Expected a full grid; "
            "check `coords`."
        )
    flat = np.ravel_multi_index(positions, shape)
    rows = as_double(source.load(stored)).ravel()
    values = np.full(shape, np.nan, dtype=rows.dtype)
    values.flat[flat] = rows
    # Meshes list the nodes between two domains twice, which is harmless if the values agree.
    clashes = np.flatnonzero((values.flat[flat] != rows) & (np.bincount(flat)[flat] > 1))
    if len(clashes):
        row = clashes[0]
        place = ", ".join(f"{d} = {vector(source, d)[row]:.6g}" for d in found if d in columns)
        raise repeated_rows(source, int((flat == flat[row]).sum()), place)
    return values, found


def repeated_rows(source: Source, count: int, place: str) -> InputError:
    return source.error(
        f"has {count} rows for {place}. Expected one: remove repeated rows, name every "
        "coordinate's column in `coords`, or take a slice, as in `index: {t: 0}`."
    )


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


def _implied(source: Source, axis: Basis, values: np.ndarray, position: int) -> np.ndarray:
    if values.shape[position] == axis.points:
        return axis.coordinates
    mismatch = np.abs(values.take(0, position) - values.take(-1, position))
    if axis.periodic and (mismatch > 1e-3 * np.abs(np.nan_to_num(values)).max()).any():
        warn(
            f"{source.subject} has {axis.points + 1} points along {axis.name}, "
            "so the last is taken to repeat the first, but their values differ. Give `coords` if "
            "the points lie elsewhere."
        )
    return axis.start + axis.length * np.arange(axis.cells + 1) / axis.cells


def _repeats_start(points: np.ndarray, axis: Basis) -> bool:
    if not axis.periodic or len(points) < 2:
        return False
    return bool(axis.length - (points[-1] - points[0]) < 0.01 * np.diff(points).min())


def is_uniform(values: np.ndarray) -> bool:
    even = np.linspace(values[0], values[-1], len(values))
    return bool(np.abs(values - even).max() <= 1e-13 * np.abs(values).max())


def snapped_to_axis(values: np.ndarray, axis: Basis) -> np.ndarray:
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
    if count < 3:
        return values
    error = _rounding_error(values)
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
