"""A file's fields on a problem's axes: as values on a grid, or at the file's own points."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from pneusa.errors import InputError, warn
from pneusa.io.spec import ROW, SAMPLE, SENSOR, TIME, Expected, Query, is_data
from pneusa.numerics.bases import Basis, Cosine, Open

if TYPE_CHECKING:
    import xarray as xr

    from pneusa.io.dates import Clock

_FLOAT32_ERROR = 4 * float(np.finfo(np.float32).eps)

# For `sample`, any times and each axis, coordinates that broadcast against an array's values.
_Where = dict[str, np.ndarray]


@dataclass(frozen=True)
class GriddedField:
    """`values` is (sample, *axes), with length 1 along an axis that the field doesn't vary on."""

    values: np.ndarray
    coordinates: tuple[np.ndarray, ...]

    def covers(self, axes: Sequence[Basis]) -> bool:
        return all(map(_covers, self.coordinates, axes))

    def on(
        self, axes: Sequence[Basis], orders: Sequence[int] | None = None, *, smooth: bool = True
    ) -> np.ndarray:
        """The values, or their derivative of those orders, at the grid points of `axes`.

        `smooth` gives high accuracy; without it, a jump causes no overshoot.
        """
        values = self.values
        steps = zip(axes, self.coordinates, orders or [0] * len(axes), strict=True)
        for position, (axis, points, order) in enumerate(steps, start=1):
            along_first = np.moveaxis(values, position, 0)
            values = np.moveaxis(_resampled(along_first, points, axis, order, smooth), 0, position)
        return np.array(values, order="C")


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


def read_field(
    spec: Any,
    axes: Sequence[Basis],
    *,
    setting: str,
    name: str,
    stack: bool = False,
    reserved: Collection[str] = (),
) -> GriddedField:
    """Reads the field `name`. A `stack` is of initial states, and may have a `sample` dimension.

    An array with one of the `reserved` names is not taken for the field, unless `array` says so.
    """
    query = _query(spec, setting, axes, [name], None, stack=stack, reserved=reserved)
    (array,) = _read(query, None).values()
    where = _located(query, array, axes, None)
    if len(axes) > 1 and _is_off_grid(query, array, where):
        return _from_mesh(query, array.values, where, axes, smooth=stack)
    values, vectors = _gridded(query, array.values, where, axes)
    _require_finite(query, name, values, vectors)
    for axis in axes:
        points = vectors[axis.name]
        if len(points) > 1 and not _covers(points, axis):
            raise query.error(
                f"has {axis.name} only from {points[0]:.6g} to {points[-1]:.6g}. Expected it to "
                f"cover [{axis.start:.6g}, {axis.stop:.6g}]; change the axis's range or `coords`."
            )
    return GriddedField(values, tuple(vectors[axis.name] for axis in axes))


def read_reference(
    spec: Any,
    axes: Sequence[Basis],
    fields: Sequence[str],
    *,
    setting: str,
    times: np.ndarray,
    clock: "Clock | None" = None,
    reserved: Collection[str] = (),
) -> Series | Points:
    """A `Series` from a grid, which may have no gaps, and `Points` from anything else.

    `times` are the run's output times, which stand in if the data have none.
    """
    query = _query(spec, setting, axes, fields, times, stack=True, reserved=reserved)
    arrays = _read(query, clock)
    places = {field: _located(query, array, axes, times) for field, array in arrays.items()}
    if any(_is_off_grid(query, arrays[field], where) for field, where in places.items()):
        return _points(query, arrays, places, axes)
    grids = {f: _gridded(query, arrays[f].values, where, axes) for f, where in places.items()}
    _, first = next(iter(grids.values()))
    for field, (values, vectors) in grids.items():
        _require_finite(query, field, values, vectors)
        if not all(map(np.array_equal, vectors.values(), first.values())):
            shapes = ", ".join(f"{field} {values.shape}" for field, (values, _) in grids.items())
            raise query.error(f"has fields of different shapes: {shapes}. Expected one grid.")
    values_by_field = {field: values for field, (values, _) in grids.items()}
    return Series(first[TIME], tuple(first[axis.name] for axis in axes), values_by_field)


def read_points(
    spec: Any,
    axes: Sequence[Basis],
    fields: Sequence[str],
    *,
    setting: str,
    times: np.ndarray,
    clock: "Clock | None" = None,
    reserved: Collection[str] = (),
) -> Points:
    """Reads grids, sensors or scattered points, and drops the gaps."""
    query = _query(spec, setting, axes, fields, times, stack=True, reserved=reserved)
    arrays = _read(query, clock)
    places = {field: _located(query, array, axes, times) for field, array in arrays.items()}
    return _points(query, arrays, places, axes)


def read_clock(
    unit: Any,
    origin: Any,
    axes: Sequence[Basis],
    fields: Sequence[str],
    times: np.ndarray,
    series: Mapping[str, Any],
    initial: Mapping[str, Any],
) -> "Clock | None":
    """From `time_unit` and `time_origin`, whose default is the earliest date in the files.

    `series` has the reference and the observations by setting, and `initial` the states by field.
    """
    if unit is None and origin is None:
        return None
    from pneusa.io.dates import Clock
    from pneusa.io.reading import read_times

    queries = [
        _query(spec, setting, axes, fields, times)
        for setting, spec in series.items()
        if spec is not None and not (isinstance(spec, str) and spec.lower() == "none")
        if not (isinstance(spec, Mapping) and "expressions" in spec)
    ]
    queries += [
        _query(spec, f"data.initial.{name}", axes, [name], None)
        for name, spec in initial.items()
        if is_data(spec)
    ]
    return Clock.read(unit, origin, (found for query in queries for found in read_times(query)))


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
    lengths |= {axis.name: sorted({axis.points, axis.cells + 1}) for axis in axes}
    return Query(spec, setting, Expected(fields, ranges, lengths, times is not None, **options))


def _read(query: Query, clock: "Clock | None") -> dict[str, "xr.DataArray"]:
    from pneusa.io.reading import read_fields

    return read_fields(query, clock)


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
            points = _cleaned(query, points, by_name.get(name), None if name == SAMPLE else times)
        elif name in by_name:
            points = _implied(query, by_name[name], array).reshape(shape)
        else:
            points = np.array(times, dtype=float).reshape(shape)
        where[name] = points
    return where


def _cleaned(
    query: Query, points: np.ndarray, axis: Basis | None, times: np.ndarray | None
) -> np.ndarray:
    """Places or times as they were before rounding; or else the numbers of the samples."""
    distinct = np.unique(points)
    if axis is None:
        exact = np.arange(len(distinct)) if times is None else _snapped_times(distinct, times)
    elif len(distinct) == 1 and not query.expected.series:
        exact = np.array([float(axis.start)])
    else:
        exact = _inside(query, axis, _snapped_to_axis(distinct, axis))
    if exact.dtype == float and np.array_equal(exact, distinct):
        return points
    return np.asarray(exact[np.searchsorted(distinct, points)])


def _implied(query: Query, axis: Basis, array: "xr.DataArray") -> np.ndarray:
    if axis.name not in array.dims:
        return np.array([float(axis.start)])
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

    if query.expected.series and SENSOR in array.dims:
        return True
    if set(array.dims) <= set(where):
        # Sensors on a line differ from a grid only in that they may share a place.
        return query.expected.series and any(count([a]) < where[a].size for a in query.axes)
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
        raise _repeated(
            query, count, {n: v[i] for (n, v), i in zip(vectors.items(), point, strict=True)}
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


def _place(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {at:.6g}" for name, at in point.items() if name != SAMPLE)


def _repeated(query: Query, count: int, point: Mapping[str, float]) -> InputError:
    return query.error(
        f"has {count} rows for {_place(point)}. Expected no point more than once: remove repeated "
        "rows, name every coordinate in `coords`, or take a slice, as in `index: {t: 0}`."
    )


def _require_finite(query: Query, field: str, values: np.ndarray, vectors: _Where) -> None:
    if len(bad := np.argwhere(~np.isfinite(values))):
        first = {name: points[i] for (name, points), i in zip(vectors.items(), bad[0], strict=True)}
        raise query.error(
            f"has {len(bad)} NaN, infinite or missing value{'s' * (len(bad) > 1)} of {field}, the "
            f"first at {_place(first)}. Expected a finite number at every point of the grid."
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
        if np.isinf(values).any():
            raise query.error(f"has infinite values of {field}. Write a gap as NaN.")
        if set(array.dims) <= set(where) and all(
            len(np.unique(p)) == p.size for p in where.values()
        ):
            values, vectors = _gridded(query, values, where, axes)
            where = dict(zip(vectors, np.ix_(*vectors.values()), strict=True))
        present = ~np.isnan(values)
        columns = (np.array(query.fields.index(field)), *where.values(), values)
        pieces.append([np.broadcast_to(column, values.shape)[present] for column in columns])
    indices, samples, times, *coordinates, values = map(np.concatenate, zip(*pieces, strict=True))
    if not len(values):
        raise query.error("has only gaps (NaN or empty cells). Expected at least one value.")
    return Points(indices, samples, times, tuple(coordinates), values)


def _from_mesh(
    query: Query, values: np.ndarray, where: _Where, axes: Sequence[Basis], *, smooth: bool
) -> GriddedField:
    """A field at scattered nodes, carried to the problem's grid and its walls."""
    samples, *columns = (np.broadcast_to(p, values.shape).ravel() for p in where.values())
    values, nodes = values.ravel(), np.stack(columns, axis=1)
    if not np.isfinite(values).all():
        raise query.error("has NaN, infinite or missing values. Expected a number at every node.")
    vectors = [
        a.coordinates[a.within] if a.periodic or a.polynomial else np.linspace(*a.ends, a.cells + 1)
        for a in axes
    ]
    targets = np.stack(np.meshgrid(*vectors, indexing="ij"), axis=-1).reshape(-1, len(axes))
    states = [
        _interpolated(query, nodes[samples == s], values[samples == s], targets, smooth=smooth)
        for s in np.unique(samples)
    ]
    return GriddedField(np.reshape(states, (-1, *map(len, vectors))), tuple(vectors))


def _covers(points: np.ndarray, axis: Basis) -> bool:
    gaps = (points[0] - axis.start, axis.stop - points[-1])
    return bool(
        (sum(gaps) if axis.boundary == "periodic" else max(gaps)) <= 1.5 * np.diff(points).max()
    )


def _interpolated(
    query: Query, nodes: np.ndarray, values: np.ndarray, targets: np.ndarray, *, smooth: bool
) -> np.ndarray:
    """Linear, which can't overshoot; or if `smooth`, by quintic radial basis functions."""
    from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
    from scipy.spatial import KDTree, QhullError

    start, stop = np.array(list(query.expected.ranges.values())).T
    lengths = stop - start
    # Rounding joins the copies of a node that two domains of a mesh share.
    _, first, copies = np.unique(
        ((nodes - start) / lengths).round(9), axis=0, return_index=True, return_inverse=True
    )
    copies = copies.ravel()
    if (clashes := np.abs(values - values[first][copies]) > 1e-6 * np.abs(values).max()).any():
        row = clashes.argmax()
        point = dict(zip(query.axes, nodes[row], strict=True))
        raise _repeated(query, (copies == copies[row]).sum(), point)
    nodes, values, targets = (
        (nodes[first] - start) / lengths,
        values[first],
        (targets - start) / lengths,
    )
    distances, nearest = KDTree(nodes).query(targets)
    try:
        linear = LinearNDInterpolator(nodes, values)(targets)
    except QhullError:
        linear = np.full(len(targets), np.nan)
    outside, spacing = np.isnan(linear), len(nodes) ** (-1 / len(lengths))
    if spacing > 0.25 or outside.all() or (distances[outside] > min(3 * spacing, 0.25)).any():
        raise query.error(
            f"has {len(nodes)} scattered points, which don't cover the domain. Give a mesh of all "
            "of it, or change the axes' ranges or `coords`."
        )
    linear = np.where(outside, values[nearest], linear)
    if not smooth:
        return linear
    # Meshes are usually even in the domain's own proportions.
    shape, neighbours = lengths / lengths.max(), None if len(nodes) <= 2000 else 25 * len(lengths)
    try:
        result = RBFInterpolator(nodes * shape, values, neighbours, kernel="quintic")(
            targets * shape
        )
    except np.linalg.LinAlgError:
        warn(f"{query.subject} has a mesh so stretched that it is interpolated only linearly.")
        return linear
    spread = np.abs(values - values[0]).max()
    # The mean square, since thin triangles on the boundary spoil the linear values there.
    doubt = np.sqrt(np.mean(np.abs(result - linear)[~outside] ** 2))
    if spread and doubt > 0.01 * spread:
        warn(
            f"{query.subject} has a mesh too coarse for its values: between the nodes they are "
            f"uncertain by {doubt / spread:.0%}. Export it on a finer mesh or on a grid."
        )
    return result


def _resampled(
    values: np.ndarray, points: np.ndarray, axis: Basis, order: int, smooth: bool
) -> np.ndarray:
    if len(points) == 1:
        return values if order == 0 else np.zeros_like(values)
    if isinstance(axis, Open):
        # Beyond an open edge, a field keeps its value on the edge.
        inner = _resampled(
            values, points, Cosine(axis.name, *axis.ends, axis.cells + 1), order, smooth
        )
        widths = [(axis.before, axis.layer - axis.before), *[(0, 0)] * (inner.ndim - 1)]
        return np.pad(inner, widths, "constant" if order else "edge")
    targets, tolerance = axis.coordinates, 1e-12 * max(abs(axis.start), abs(axis.stop))
    nearest = np.searchsorted(points, targets - tolerance).clip(max=len(points) - 1)
    coincide = np.abs(points[nearest] - targets) <= tolerance
    if order == 0 and coincide.all():
        return values[nearest]
    if np.iscomplexobj(values):
        real, imaginary = (
            _resampled(p, points, axis, order, smooth) for p in (values.real, values.imag)
        )
        return real + 1j * imaginary
    if not smooth:
        result = _monotone(values, points, axis, order)
    elif axis.periodic and np.allclose(np.diff(points), axis.length / len(points), 1e-9, 0):
        result = _trigonometric(values, points[0], axis, order)
    else:
        result = _spline(values, points, axis, order)
    if order == 0:
        result[coincide] = values[nearest[coincide]]
    return result


def _trigonometric(values: np.ndarray, first: float, axis: Basis, order: int) -> np.ndarray:
    count = len(values)
    modes = np.fft.ifftshift(np.arange(count) - count // 2)
    rates = 2j * np.pi * modes / axis.length
    factors = rates**order * np.exp(rates * (axis.start - first))
    spectrum = (np.fft.fft(values, axis=0, norm="forward").T * factors).T
    # Folding the modes samples the interpolant exactly, on a coarser grid too.
    folded = np.zeros((axis.points, *values.shape[1:]), dtype=complex)
    np.add.at(folded, modes % axis.points, spectrum)
    # The real part turns the unpaired highest mode into a cosine.
    return np.fft.ifft(folded, axis=0, norm="forward").real


def _spline(values: np.ndarray, points: np.ndarray, axis: Basis, order: int) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    # High degrees swing between points that are very unevenly spaced.
    steps = np.diff(points)
    gentle = np.abs(np.diff(np.log(steps))).max(initial=0) < 0.3
    degree = max(7 if gentle else 3, (order + 2) | 1)
    if axis.periodic:
        values, points = _wrapped(values, points, axis, 4 * degree)
    spline = make_interp_spline(points, values, k=min(degree, len(points) - 1))
    return spline(axis.coordinates, nu=order)


def _monotone(values: np.ndarray, points: np.ndarray, axis: Basis, order: int) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    if axis.periodic:
        values, points = _wrapped(values, points, axis, order + 3)
    for _ in range(order):
        values = np.gradient(values, points, axis=0, edge_order=2 if len(points) > 2 else 1)
    result = PchipInterpolator(points, values)(axis.coordinates.clip(points[0], points[-1]))
    return result.clip(values.min(axis=0), values.max(axis=0))


def _wrapped(
    values: np.ndarray, points: np.ndarray, axis: Basis, extra: int
) -> tuple[np.ndarray, np.ndarray]:
    periods, positions = np.divmod(np.arange(-extra, len(points) + extra), len(points))
    return values[positions], points[positions] + periods * axis.length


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
