"""Initial states and coefficients: fields in space, and their values on a problem's grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pneusa.errors import warn
from pneusa.problem.files.contents import Stored
from pneusa.problem.files.grid import read_grid, repeated_rows, require_finite
from pneusa.problem.files.series import is_off_grid, located
from pneusa.problem.files.source import Source
from pneusa.problem.files.spec import SAMPLE
from pneusa.spaces.bases import Basis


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


def read_field(
    spec: Any, axes: Sequence[Basis], *, setting: str, name: str, stack: bool = False
) -> GriddedField:
    """Reads the field `name`. A `stack` is of initial states, and may have a `sample` dimension."""
    source = Source(spec, axes, [name], setting)
    stored = _array(source, name)
    if len(axes) > 1 and is_off_grid(source, stored):
        return _from_mesh(source, stored, stack=stack)
    grid = read_grid(source, stored, times=None, stack=stack)
    require_finite(source, name, grid)
    for axis in axes:
        points = grid.coordinates[axis.name]
        if len(points) > 1 and not _covers(points, axis):
            raise source.error(
                f"has {axis.name} only from {points[0]:.6g} to {points[-1]:.6g}. Expected it to "
                f"cover [{axis.start:.6g}, {axis.stop:.6g}]; change the axis's range or `coords`."
            )
    return GriddedField(grid.values, tuple(grid.coordinates.values()))


def _array(source: Source, name: str) -> Stored:
    if source.spec.array:
        return source.combined(source.spec.array)
    # A run's learned.nc holds the state u as initial_u.
    stored = source.matching(name) or source.contents.arrays.get(f"initial_{name}")
    stored = stored or _beside_its_coordinate(source) or source.only_candidate()
    if stored is None:
        raise source.error(
            f"holds {source.contents.describe()}. Expected an array called '{name}'; choose one "
            "with `array`."
        )
    return stored


def _beside_its_coordinate(source: Source) -> Stored | None:
    """The second of two nameless columns, if the first runs across the problem's only axis."""
    columns = source.contents.columns
    spec, (axis, *other_axes) = source.spec, source.axes.values()
    if len(columns) != 2 or source.contents.arrays or other_axes:
        return None
    if spec.dims or spec.ordered or spec.coords or spec.index or columns[0].size < 4:
        return None
    first = source.load(columns[0]).real.astype(float)
    steps, margin = np.diff(first), 1e-3 * axis.length
    if not ((steps > 0).all() or (steps < 0).all()) or not _covers(np.sort(first), axis):
        return None
    if first.min() < axis.start - margin or first.max() > axis.stop + margin:
        return None
    source.coordinates[axis.name] = columns[0]
    return columns[1]


def _covers(points: np.ndarray, axis: Basis) -> bool:
    gaps = (points[0] - axis.start, axis.stop - points[-1])
    return bool(
        (sum(gaps) if axis.boundary == "periodic" else max(gaps)) <= 1.5 * np.diff(points).max()
    )


def _from_mesh(source: Source, stored: Stored, *, stack: bool) -> GriddedField:
    """A field at scattered nodes, carried to the problem's grid and its walls."""
    axes = list(source.axes.values())
    values, where = located(source, stored, None)
    samples, *columns = (
        np.broadcast_to(where[d], values.shape).ravel() for d in (SAMPLE, *source.axes)
    )
    values, nodes = values.ravel(), np.stack(columns, axis=1)
    if not np.isfinite(values).all():
        raise source.error("has NaN, infinite or missing values. Expected a number at every node.")
    if samples.any() and not stack:
        raise source.error("has several samples. Take one, as in `index: {sample: 0}`.")
    vectors = [a.coordinates[a.within] for a in (axis.for_coefficients() for axis in axes)]
    targets = np.stack(np.meshgrid(*vectors, indexing="ij"), axis=-1).reshape(-1, len(axes))
    states = [
        _interpolated(source, nodes[samples == s], values[samples == s], targets, smooth=stack)
        for s in np.unique(samples)
    ]
    return GriddedField(np.reshape(states, (-1, *map(len, vectors))), tuple(vectors))


def _interpolated(
    source: Source, nodes: np.ndarray, values: np.ndarray, targets: np.ndarray, *, smooth: bool
) -> np.ndarray:
    """Linear, which can't overshoot; or if `smooth`, by quintic radial basis functions."""
    from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
    from scipy.spatial import KDTree, QhullError

    start, lengths = np.array([(a.start, a.length) for a in source.axes.values()]).T
    # Rounding joins the copies of a node that two domains of a mesh share.
    _, first, copies = np.unique(
        ((nodes - start) / lengths).round(9), axis=0, return_index=True, return_inverse=True
    )
    copies = copies.ravel()
    if (clashes := np.abs(values - values[first][copies]) > 1e-6 * np.abs(values).max()).any():
        row = clashes.argmax()
        place = ", ".join(f"{d} = {at:.6g}" for d, at in zip(source.axes, nodes[row], strict=True))
        raise repeated_rows(source, int((copies == copies[row]).sum()), place)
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
        raise source.error(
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
        warn(f"{source.subject} has a mesh so stretched that it is interpolated only linearly.")
        return linear
    spread = np.abs(values - values[0]).max()
    # The mean square, since thin triangles on the boundary spoil the linear values there.
    doubt = np.sqrt(np.mean(np.abs(result - linear)[~outside] ** 2))
    if spread and doubt > 0.01 * spread:
        warn(
            f"{source.subject} has a mesh too coarse for its values: between the nodes they are "
            f"uncertain by {doubt / spread:.0%}. Export it on a finer mesh or on a grid."
        )
    return result


def _resampled(
    values: np.ndarray, points: np.ndarray, axis: Basis, order: int, smooth: bool
) -> np.ndarray:
    if len(points) == 1:
        return values if order == 0 else np.zeros_like(values)
    if axis.absorbs:
        # Beyond an open edge, a field keeps its value on the edge.
        inner = _resampled(values, points, axis.trigonometric(), order, smooth)
        widths = [(axis.within.start, axis.points - axis.within.stop), *[(0, 0)] * (inner.ndim - 1)]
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
