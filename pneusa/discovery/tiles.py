"""Test functions: products of B-splines on disjoint tiles of the mesh, sized from its spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, product
from math import ceil, prod

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from pneusa.discovery.snapshots import Snapshots
from pneusa.discovery.terms import Orders

# Weak equations in one tile, whose covariance is dense, and in all; and mesh points in all.
_PER_TILE, _IN_ALL, _MOST_POINTS = 500, 4000, 600_000
# The shares of the variation that the test functions may miss, best first.
_LOST = 10.0 ** np.arange(-7, -1.9, 0.25)
_SPARE, _FEWEST = 3, 4
_DEGREE = 5


class Side:
    """Orthonormal splines φ among the points, flat enough at its ends for `order` derivatives."""

    def __init__(self, points: np.ndarray, functions: int, order: int) -> None:
        self.points, self.functions, self.order = points, functions, order
        self.pairs = cache(self._pairs)
        self.derivative = cache(lambda order: self._cardinal(points, order))

    @cached_property
    def _cardinal(self) -> BSpline:
        return cardinal(self.points)

    @cached_property
    def weights(self) -> np.ndarray:
        """Shaped (n, function, point): these turn values f into ∫ φ ∂ⁿf = (−1)ⁿ ∫ f ∂ⁿφ."""
        order, degree = self.order, max(self.order + 2, _DEGREE)
        cells = max(self.functions + 2 * order - degree, 1)
        breaks = np.quantile(self.points, np.linspace(0, 1, cells + 1))
        chosen = np.eye(cells + degree)[:, order : cells + degree - order]
        splines = BSpline(np.pad(breaks, degree, "edge"), chosen, degree)
        edges = np.union1d(breaks, self.points)
        nodes, sizes = np.polynomial.legendre.leggauss(degree + 1)
        halves = np.diff(edges)[:, None] / 2
        places, sizes = (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * sizes).ravel()
        unit = np.linalg.inv(np.linalg.qr(np.sqrt(sizes)[:, None] * splines(places), "r"))
        values = sizes[:, None] * self._cardinal(places)
        return np.stack(
            [(-1) ** n * (splines(places, n) @ unit).T @ values for n in range(order + 1)]
        )

    def _pairs(self, first: int, second: int) -> np.ndarray:
        """The products of two orders' weights, shaped (function × function, point)."""
        products = self.weights[first][:, None] * self.weights[second]
        return products.reshape(-1, len(self.points))


@dataclass(frozen=True)
class Tile:
    """A box of one sample's mesh. No two share a point, so their noise is independent."""

    snapshots: Snapshots
    box: tuple[slice, ...]
    sides: tuple[Side, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(side.points) for side in self.sides)

    @property
    def functions(self) -> tuple[int, ...]:
        return tuple(side.weights.shape[1] for side in self.sides)

    @property
    def noise(self) -> np.ndarray:
        return self.snapshots.noise.reshape(-1, *[1] * len(self.sides))

    def of(self, array: np.ndarray) -> np.ndarray:
        return array[(slice(None), *self.box)]

    def differentiate(self, values: np.ndarray, orders: Orders) -> np.ndarray:
        for dim, (side, order) in enumerate(zip(self.sides, orders, strict=True)):
            values = along(side.derivative(order), values, dim) if order else values
        return values


def cardinal(points: np.ndarray) -> BSpline:
    """The splines that interpolate values at the points."""
    return make_interp_spline(points, np.eye(len(points)), k=min(_DEGREE, len(points) - 1))


def along(matrix: np.ndarray, values: np.ndarray, dim: int) -> np.ndarray:
    """The matrix applied along one dimension."""
    before, size, after = values.shape[:dim], values.shape[dim], values.shape[dim + 1 :]
    if not after:
        return (values.reshape(-1, size) @ matrix.T).reshape(*before, -1)
    return (matrix @ values.reshape(prod(before), size, -1)).reshape(*before, -1, *after)


def cover(samples: Sequence[Snapshots], orders: Orders, parts: int) -> list[Tile]:
    """Tiles for an equation of `parts` real parts: where there are too many, the liveliest."""
    for lost in _LOST:
        counts = [_counts(snapshots, lost) for snapshots in samples]
        if parts * sum(map(prod, counts)) <= _IN_ALL:
            break
    sides: dict[tuple, Side] = {}

    def side(points: np.ndarray, cut: slice, total: int, order: int) -> Side:
        """Tiles whose points are spaced alike share their test functions."""
        inside, length = points[cut] - points[cut][0], float(np.ptp(points))
        functions = ceil(total * len(inside) / len(points))
        key = (np.round(inside / length, 11).tobytes(), length, functions, order)
        return sides.setdefault(key, Side(inside, functions, order))

    tiles = [
        Tile(snapshots, box, tuple(map(side, snapshots.mesh, box, wanted, orders)))
        for snapshots, wanted in zip(samples, counts, strict=True)
        for box in _boxes(snapshots.values.shape[1:], wanted, parts)
    ]
    tiles.sort(key=_liveliness, reverse=True)
    equations = np.cumsum([parts * prod(side.functions for side in tile.sides) for tile in tiles])
    points = np.cumsum([prod(tile.shape) for tile in tiles])
    return tiles[: max(1, int(np.sum((equations <= 1.5 * _IN_ALL) & (points <= _MOST_POINTS))))]


def _counts(snapshots: Snapshots, lost: float) -> np.ndarray:
    """Test functions along time and each axis; each spans enough points to be integrated."""
    sizes = np.array(snapshots.values.shape[1:])
    return np.minimum(np.maximum(snapshots.bandwidths(lost) + _SPARE, _FEWEST), sizes // 3)


def _boxes(shape: tuple[int, ...], counts: np.ndarray, parts: int) -> list[tuple[slice, ...]]:
    cuts = np.ones(len(shape), int)
    while parts * prod(counts / cuts) > _PER_TILE or prod(shape / cuts) > _MOST_POINTS:
        # A cut in time loses least, as test functions vanish there to a lower order.
        cuts[np.argmax(counts / cuts * [2, *[1] * (len(shape) - 1)])] += 1

    def slices(size: int, count: int) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.arange(count + 1) * size // count)]

    boxes: list[tuple[slice, ...]] = []
    for index, times in enumerate(slices(shape[0], cuts[0])):
        # Staggered, so that a standing front is not on a cut at all times.
        staggered = cuts[1:] + (cuts[1:] > 1) * (index % 2)
        boxes += product([times], *map(slices, shape[1:], staggered))
    return boxes


def _liveliness(tile: Tile) -> float:
    changes = tile.of(tile.snapshots.smooth).var(axis=1)
    return float(sum(c.mean() / s**2 for c, s in zip(changes, tile.snapshots.noise, strict=True)))
