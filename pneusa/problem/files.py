"""A file's fields on a problem's axes: as values on a grid, or at the file's own points."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from pneusa.errors import InputError, warn
from pneusa.io.query import NAMES, ROW, SAMPLE, SENSOR, SIGMA, TIME, Query, UnreadableError, place
from pneusa.io.schema import is_data
from pneusa.problem.denoising import ABSURD, fill_values, noise_level
from pneusa.problem.experiments import entries_of, is_listing
from pneusa.problem.interpolation import GriddedField, covers
from pneusa.problem.meshes import from_mesh
from pneusa.problem.rounding import unrounded
from pneusa.spaces.bases import Basis

if TYPE_CHECKING:
    import xarray as xr

    from pneusa.io.dates import Clock

# For `sample`, any times and each axis, coordinates that broadcast against an array's values.
_Where = dict[str, np.ndarray]
_EXACT = "exact"


@dataclass(frozen=True)
class Series:
    """Each field is (sample, t, *space), on the file's own times and points."""

    times: np.ndarray
    coordinates: tuple[np.ndarray, ...]
    fields: dict[str, np.ndarray]


@dataclass(frozen=True)
class Points:
    """Arrays with one entry for each observation. `field` indexes the names that were read."""

    field: np.ndarray
    sample: np.ndarray
    times: np.ndarray
    coordinates: tuple[np.ndarray, ...]
    values: np.ndarray
    # The standard deviations; NaN where the file gives none.
    sigmas: np.ndarray | None = None


def read_field(
    spec: Any,
    axes: Sequence[Basis],
    *,
    setting: str,
    name: str,
    stack: bool = False,
    reserved: Collection[str] = (),
    clock: "Clock | None" = None,
) -> GriddedField:
    """The field `name`, from one file or array, or from a list of them that each hold a part.

    A `stack` is of initial states, and may have a `sample` dimension. An array with one of the
    `reserved` names is not taken for the field, unless `array` says so.
    """
    import xarray as xr

    from pneusa.io.reading import read_fields

    specs = entries_of(spec) if stack and is_listing(spec) else [spec]
    pieces, is_exact = [], _is_exact(specs, setting) if stack else False
    for spec in specs:
        spec = _without_exact(spec) if stack else spec
        query = _query(spec, setting, axes, [name], None, stack=stack, reserved=reserved)
        _start_at_origin(query, clock)
        (array,) = read_fields(query).values()
        where = _located(query, array, axes, None)
        sigma = array[SIGMA].values if SIGMA in array.coords else np.zeros(())
        if stack and TIME in query.index and not is_exact:
            array = _without_fill_values(query, array)
        pieces.append(np.broadcast_arrays(array.values, sigma, *where.values()))
    # The same place again in one snapshot is a replicate. Otherwise a coordinate may be unnamed.
    noise, is_snapshot = float(np.sqrt(np.nanmean(sigma**2))), stack and TIME in query.index
    has_gaps = len(axes) == 1 and np.isnan(array.values).any()
    if pieces[1:] or (is_snapshot and (ROW in array.dims or has_gaps)):
        values, sigma, *places = (np.hstack([*map(np.ravel, c)]) for c in zip(*pieces, strict=True))
        values, places, noise = _averaged(values, sigma, places)
        array, where = xr.DataArray(values, dims=ROW), dict(zip(where, places, strict=True))
    if len(axes) > 1 and _is_off_grid(query, array, where):
        if any(axis.is_chosen for axis in axes):
            raise query.error(
                "is on a mesh, which is read onto a grid. Give every axis its points."
            )
        return replace(from_mesh(query, array.values, where, axes, smooth=stack), is_exact=is_exact)
    values, vectors = _gridded(query, array.values, where, axes)
    _require_finite(query, name, values, vectors)
    for axis in axes:
        points = vectors[axis.name]
        if len(points) > 1 and not covers(points, axis):
            raise query.error(
                f"has {axis.name} only from {points[0]:.6g} to {points[-1]:.6g}. Expected it to "
                f"cover [{axis.start:.6g}, {axis.stop:.6g}]; change the axis's range or `coords`."
            )
    coordinates = tuple(vectors[axis.name] for axis in axes)
    return GriddedField(values, coordinates, noise, is_snapshot, is_exact)


def _without_fill_values(query: Query, array: "xr.DataArray") -> "xr.DataArray":
    """Among noisy values. A clean state may well be one narrow peak."""
    values = array.values
    if np.iscomplexobj(values) or not (is_filled := fill_values(values, ABSURD)).any():
        return array
    if not noise_level(values[~is_filled & ~np.isnan(values)][None]):
        return array
    warn(
        f"{query.subject} holds {values[is_filled][0]:g}, far from its other values, which is "
        f"taken as a gap. To keep it, add `{_EXACT}: true`."
    )
    return array.where(~is_filled)


def _is_exact(specs: Sequence[Any], setting: str) -> bool:
    flags = [spec.get(_EXACT, False) for spec in specs if isinstance(spec, dict)]
    for flag in (flag for flag in flags if not isinstance(flag, bool)):
        raise InputError(f"{setting}.{_EXACT} must be true or false, not {flag!r}.")
    return any(flags)


def _without_exact(spec: Any) -> Any:
    return {k: v for k, v in spec.items() if k != _EXACT} if isinstance(spec, dict) else spec


def _start_at_origin(query: Query, clock: "Clock | None") -> None:
    """Among dates, the first snapshot is the first that is not before the origin."""
    from pneusa.io.reading import read_times

    if clock is None or TIME not in query.index:
        return
    for stored in (times for times in read_times(query) if times.dtype.kind == "M"):
        times = np.unique(_numbers(query, stored, clock))
        if not query.index[TIME]:
            query.index[TIME] = min(int(np.count_nonzero(times < 0)), len(times) - 1)
        if -len(times) <= query.index[TIME] < len(times) and (t := times[query.index[TIME]]):
            warn(
                f"{query.subject} is taken at t = {t:g} {clock.unit}, but the solve starts at "
                f"{clock.origin}. Check its `index` and data.time_origin."
            )


def _averaged(
    values: np.ndarray, sigmas: np.ndarray, places: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray], float]:
    """The mean at each place that has a value, and the means' standard deviation if it shows."""
    is_there = ~np.isnan(values) | np.isnan(values).all()
    values, sigmas = values[is_there], sigmas[is_there]
    distinct, at, counts = np.unique(
        np.stack(places)[:, is_there], axis=1, return_inverse=True, return_counts=True
    )
    means = np.zeros(len(counts), values.dtype)
    np.add.at(means, at := at.ravel(), values / counts[at])
    scatter = np.sum(np.abs(values - means[at]) ** 2) / max(len(values) - len(means), 1)
    variance = np.mean(sigmas**2) or scatter
    return means, list(distinct), float(np.sqrt(variance * np.mean(1 / counts)))


def read_table(
    spec: Any, name: str, arguments: Sequence[str], setting: str, clock: "Clock | None"
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """A function's values, and its arguments' rising points. In one argument, gaps are skipped."""
    from pneusa.io.reading import read_fields

    query = _table_query(spec, name, arguments, setting)
    (array,) = read_fields(query).values()
    for missing in (argument for argument in arguments if argument not in array.coords):
        raise query.error(
            f"has no {missing}. Name or list it, as in `coords: {{{missing}: NAME}}`."
        )
    stored = (array[argument].variable.set_dims(array.sizes) for argument in arguments)
    places = [
        _numbers(query, own, clock) if argument == TIME else own.values.astype(float)
        for argument, own in zip(arguments, stored, strict=True)
    ]
    is_there = ~np.isnan(array.values)
    where = {argument: own[is_there] for argument, own in zip(arguments, places, strict=True)}
    if np.iscomplexobj(array.values) or not np.isfinite([*where.values()]).all():
        raise query.error(f"must hold a real value, with its {' and '.join(where)}, in each entry.")
    values, vectors = _gridded(query, array.values[is_there], where, ())
    _require_finite(query, name, values, vectors)
    if min(values.shape) < 2:
        raise query.error(f"has fewer than two values of {' or '.join(where)}. Give it more.")
    return tuple(vectors.values()), values


def _table_query(spec: Any, name: str, arguments: Sequence[str], setting: str) -> Query:
    ranges = dict.fromkeys(argument for argument in arguments if argument != TIME)
    return Query(spec, setting, [name], ranges, {}, timed=TIME in arguments)


def _numbers(query: Query, times: "xr.Variable", clock: "Clock | None") -> np.ndarray:
    from pneusa.io.dates import Clock

    try:
        return (clock or Clock()).numbers(times)
    except UnreadableError as error:
        raise query.error(str(error)) from error


class Recording:
    """A reference or observations: any of the fields, at every time in the data.

    `times` are the run's output times, which stand in if the data have none. The `options` are
    those of a `Query`.
    """

    def __init__(
        self,
        spec: Any,
        axes: Sequence[Basis],
        fields: Sequence[str],
        *,
        setting: str,
        times: np.ndarray,
        **options: Any,
    ) -> None:
        from pneusa.io.reading import read_fields

        self.query = _query(spec, setting, axes, fields, times, stack=True, **options)
        self.arrays, self._axes, self._times = read_fields(self.query), axes, times

    def points(self, clock: "Clock | None" = None) -> Points:
        """The values of grids, sensors or scattered points, without the gaps."""
        return _points(self.query, self.arrays, self._places(clock), self._axes)

    def reference(self, clock: "Clock | None" = None) -> Series | Points:
        """A `Series` from a grid, which may have no gaps, and `Points` from anything else."""
        query, arrays, axes, places = self.query, self.arrays, self._axes, self._places(clock)
        if any(_is_off_grid(query, arrays[field], where) for field, where in places.items()):
            return _points(query, arrays, places, axes)
        grids = {f: _gridded(query, arrays[f].values, where, axes) for f, where in places.items()}
        _, first = next(iter(grids.values()))
        fields = {field: values for field, (values, _) in grids.items()}
        for field, (values, vectors) in grids.items():
            _require_finite(query, field, values, vectors)
            if not all(map(np.array_equal, vectors.values(), first.values())):
                shapes = ", ".join(f"{name} {item.shape}" for name, item in fields.items())
                raise query.error(f"has fields of different shapes: {shapes}. Expected one grid.")
        return Series(first[TIME], tuple(first[axis.name] for axis in axes), fields)

    @property
    def times(self) -> list["xr.Variable"]:
        return [array[TIME].variable for array in self.arrays.values() if TIME in array.coords]

    @property
    def sample_names(self) -> list[str]:
        """Those that a table's column gives."""
        array = next(iter(self.arrays.values()))
        return [*array[SAMPLE].attrs.get(NAMES, ())] if SAMPLE in array.coords else []

    def _places(self, clock: "Clock | None") -> dict[str, _Where]:
        places = {}
        for field, array in self.arrays.items():
            if TIME in array.coords:
                numbers = _numbers(self.query, array[TIME].variable, clock)
                array = array.assign_coords({TIME: (array[TIME].dims, numbers)})
            places[field] = _located(self.query, array, self._axes, self._times)
        return places


def times_in(
    initial: Mapping[str, Any],
    tables: Mapping[tuple[str, tuple[str, ...]], Any],
    axes: Collection[str],
) -> list["xr.Variable"]:
    """Those of the initial states' files, and of the functions' by their names and arguments."""
    from pneusa.io.reading import read_times

    queries = [
        Query(_without_exact(entry), f"data.initial.{name}", [name], dict.fromkeys(axes), {})
        for name, spec in initial.items()
        for entry in filter(is_data, entries_of(spec))
    ]
    queries += [
        _table_query(spec, name, arguments, f"data.functions.{name}({', '.join(arguments)})")
        for (name, arguments), spec in tables.items()
        if is_data(spec) and TIME in arguments
    ]
    return [times for query in queries for times in read_times(query)]


def _query(
    spec: Any,
    setting: str,
    axes: Sequence[Basis],
    fields: Sequence[str],
    times: np.ndarray | None,
    **options: Any,
) -> Query:
    ranges = {axis.name: (axis.start, axis.stop) for axis in axes}
    lengths = {} if times is None else {TIME: [len(times)]}
    lengths |= {
        axis.name: sorted({axis.points, axis.cells + 1}) for axis in axes if not axis.is_chosen
    }
    return Query(spec, setting, fields, ranges, lengths, **options)


def _located(
    query: Query, array: "xr.DataArray", axes: Sequence[Basis], times: np.ndarray | None
) -> _Where:
    """The file's coordinates without their rounding, or those that the lengths imply."""
    values, where = array.values, {}
    # A gap in a table needs no place.
    is_used = ~np.isnan(values) if times is not None and ROW in array.dims else True
    by_name = {axis.name: axis for axis in axes}
    for name in (SAMPLE, *[TIME] * (times is not None), *by_name):
        shape = [size if dim == name else 1 for dim, size in array.sizes.items()]
        if name == SAMPLE and (name in array.dims or name not in array.coords):
            points = np.arange(prod(shape)).reshape(shape)
        elif name in array.coords:
            points = array[name].variable.set_dims(array.dims).values.astype(float)
            if not np.isfinite(points).all():
                for at in np.argwhere(~np.isfinite(points) & is_used)[:1] % points.shape:
                    raise query.error(
                        f"has {name} = {points[tuple(at)]} in entry {at.max(initial=0) + 1} of "
                        f"{points.size}. Expected a finite coordinate for every value; complete "
                        "or remove that entry."
                    )
                points = np.nan_to_num(points, nan=np.nanmin(points, initial=np.finfo(float).max))
            points = unrounded(query, points, by_name.get(name), None if name == SAMPLE else times)
        elif name in by_name:
            points = _implied(query, by_name[name], array).reshape(shape)
        else:
            points = np.array(times, dtype=float).reshape(shape)
        where[name] = points
    return where


def _implied(query: Query, axis: Basis, array: "xr.DataArray") -> np.ndarray:
    if axis.name not in array.dims:
        return np.array([float(axis.start)])
    if axis.is_chosen:
        raise query.error(
            f"has no coordinates along {axis.name}. Give `coords`, or data.axes.{axis.name}.points."
        )
    if array.sizes[axis.name] == axis.points:
        return axis.coordinates
    values = array.transpose(axis.name, ...).values
    is_apart = np.abs(values[0] - values[-1]) > 1e-3 * np.abs(np.nan_to_num(values)).max()
    if axis.periodic and is_apart.any():
        warn(
            f"{query.subject} has {axis.points + 1} points along {axis.name}, "
            "so the last is taken to repeat the first, but their values differ. Give `coords` if "
            "the points lie elsewhere."
        )
    return axis.start + axis.length * np.arange(axis.cells + 1) / axis.cells


def _is_off_grid(query: Query, array: "xr.DataArray", where: _Where) -> bool:
    """Whether the values are scattered, on sensors or on a mesh, and not on a grid with gaps."""

    def count(names: Iterable[str]) -> int:
        """How many distinct combinations these coordinates have."""
        codes = np.zeros((), dtype=int)
        for name in names:
            distinct, positions = _positions(where[name])
            codes = _positions(codes * len(distinct) + positions)[1]
        return int(codes.max()) + 1

    if query.series and SENSOR in (*array.dims, *query.dims):
        return True
    if set(array.dims) <= set(where):
        # Sensors on a line differ from a grid only in that they may share a place.
        return query.series and any(count([a]) < where[a].size for a in query.axes)
    places = count(query.axes)
    # Structured meshes, such as that of 8-node quadrilaterals, fill up to 0.8 of a grid.
    if places <= 0.8 * prod(count([name]) for name in query.axes):
        return True
    return TIME in where and count(where) <= places * count(where.keys() - set(query.axes)) / 2


def _positions(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct = np.unique(points)
    return distinct, np.searchsorted(distinct, points)


def _gridded(
    query: Query, values: np.ndarray, where: _Where, axes: Sequence[Basis]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The values along each of `where` in ascending order, with NaN at the grid's other points."""
    found = {name: _positions(points) for name, points in where.items()}
    vectors = {name: distinct for name, (distinct, _) in found.items()}
    at = tuple(np.broadcast_to(positions, values.shape) for _, positions in found.values())
    grid = np.full([len(vector) for vector in vectors.values()], np.nan, dtype=values.dtype)
    grid[at] = values
    # Meshes list the nodes between two domains twice, which is harmless if the values agree.
    for clash in np.argwhere((grid[at] != values) & ~np.isnan(values))[:1]:
        point = [positions[tuple(clash)] for positions in at]
        count = np.logical_and.reduce([p == i for p, i in zip(at, point, strict=True)]).sum()
        raise query.repeated(
            count, {n: v[i] for (n, v), i in zip(vectors.items(), point, strict=True)}
        )
    for axis in axes:
        if _repeats_start(vectors[axis.name], axis):
            vectors[axis.name] = vectors[axis.name][:-1]
            grid = np.delete(grid, -1, list(vectors).index(axis.name))
    return grid, vectors


def _repeats_start(points: np.ndarray, axis: Basis) -> bool:
    if not axis.periodic or len(points) < 2:
        return False
    return bool(axis.length - (points[-1] - points[0]) < 0.01 * np.diff(points).min())


def _require_finite(query: Query, field: str, values: np.ndarray, vectors: _Where) -> None:
    if len(bad := np.argwhere(~np.isfinite(values))):
        first = {name: points[i] for (name, points), i in zip(vectors.items(), bad[0], strict=True)}
        raise query.error(
            f"has {len(bad)} NaN, infinite or missing value{'s' * (len(bad) > 1)} of {field}, the "
            f"first at {place(first)}. Expected a finite number at every point of the grid."
        )


def _points(
    query: Query,
    arrays: Mapping[str, "xr.DataArray"],
    places: Mapping[str, _Where],
    axes: Sequence[Basis],
) -> Points:
    pieces = []
    for field, array in arrays.items():
        values, where = array.values, places[field]
        sigmas = array[SIGMA].values if SIGMA in array.coords else np.array(np.nan)
        if np.isinf(values).any():
            raise query.error(f"has infinite values of {field}. Write a gap as NaN.")
        if set(array.dims) <= set(where) and all(
            len(np.unique(p)) == p.size for p in where.values()
        ):
            if SIGMA in array.coords:
                sigmas = _gridded(query, sigmas, where, axes)[0]
            values, vectors = _gridded(query, values, where, axes)
            where = dict(zip(vectors, np.ix_(*vectors.values()), strict=True))
        present = ~np.isnan(values)
        columns = (np.array(query.fields.index(field)), *where.values(), values, sigmas)
        pieces.append([np.broadcast_to(column, values.shape)[present] for column in columns])
    joined = map(np.concatenate, zip(*pieces, strict=True)) if pieces[1:] else pieces[0]
    indices, samples, times, *coordinates, values, sigmas = joined
    if not len(values):
        raise query.error("has only gaps (NaN or empty cells). Expected at least one value.")
    return Points(indices, samples, times, tuple(coordinates), values, sigmas)
