"""Initial states and coefficients: fields in space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pneusa.numerics.axis import Axis
from pneusa.problem.files.contents import Stored
from pneusa.problem.files.grid import read_grid, require_finite
from pneusa.problem.files.interpolation import resampled
from pneusa.problem.files.source import Source
from pneusa.problem.files.spec import parse_spec


@dataclass(frozen=True)
class GriddedField:
    """`values` is (sample, *axes), with length 1 along an axis that the field doesn't vary on."""

    values: np.ndarray
    coordinates: tuple[np.ndarray, ...]

    def on(
        self, axes: Sequence[Axis], orders: Sequence[int] | None = None, *, smooth: bool = True
    ) -> np.ndarray:
        """The values, or their derivative of those orders, at the grid points of `axes`.

        `smooth` gives high accuracy; without it, a jump causes no overshoot.
        """
        values = self.values
        steps = zip(axes, self.coordinates, orders or [0] * len(axes), strict=True)
        for position, (axis, points, order) in enumerate(steps, start=1):
            along_first = np.moveaxis(values, position, 0)
            values = np.moveaxis(resampled(along_first, points, axis, order, smooth), 0, position)
        return np.array(values, order="C")


def read_field(
    spec: Any, axes: Sequence[Axis], *, setting: str, name: str, stack: bool = False
) -> GriddedField:
    """Reads the field `name`. With `stack`, the file may have a `sample` dimension."""
    source = Source(parse_spec(spec, setting, ["array"]), axes, [name], setting)
    grid = read_grid(source, _array(source, name), times=None, stack=stack)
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
    stored = source.matching(name) or _beside_its_coordinate(source) or source.only_candidate()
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
    if spec.dims or spec.coords or spec.index or columns[0].size < 4:
        return None
    first = source.load(columns[0]).real.astype(float)
    steps, margin = np.diff(first), 1e-3 * axis.length
    if not ((steps > 0).all() or (steps < 0).all()) or not _covers(np.sort(first), axis):
        return None
    if first.min() < axis.start - margin or first.max() > axis.stop + margin:
        return None
    source.coordinates[axis.name] = columns[0]
    return columns[1]


def _covers(points: np.ndarray, axis: Axis) -> bool:
    gaps = (points[0] - axis.start, axis.stop - points[-1])
    return bool((sum(gaps) if axis.periodic else max(gaps)) <= 1.5 * np.diff(points).max())
