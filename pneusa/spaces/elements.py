"""The basis of a layered axis: spectral elements, each with Legendre polynomials of its own.

Each element has a point on either end, so a value may jump at an interface. The derivative is the
distributional one, ∂f + [f] δ, with half of the δ on either side. Tested with continuous functions,
that is the weak form, which keeps the flux continuous (Kopriva and Gassner, 2010).
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from operator import sub
from typing import Self

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from pneusa.spaces.bases import Map, Place
from pneusa.spaces.polynomials import Legendre
from pneusa.spaces.products import matrix_map

# In each element.
FEWEST_POINTS = 4


@dataclass(frozen=True)
class Elements(Legendre):
    """The functions are in rising degree, and of each degree in the order of the elements."""

    @property
    def parts(self) -> tuple[Legendre, ...]:
        count, edges = len(self.interfaces) + 1, (self.extent[0], *self.interfaces, self.extent[1])
        return tuple(
            Legendre(self.name, *ends, len(range(at, self.points, count)))
            for at, ends in enumerate(pairwise(edges))
        )

    @property
    def coordinates(self) -> np.ndarray:
        return self.coordinates_in(torch.float64)

    def coordinates_in(self, dtype: torch.dtype) -> np.ndarray:
        """An interface's points are a few roundings off it, so that a step sees either side."""
        places = np.concatenate([part.coordinates for part in self.parts])
        gap = 4 * torch.finfo(dtype).eps * max(map(abs, self.ends))
        places[self._firsts - 1] -= gap
        places[self._firsts] += gap
        return places

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([part.weights for part in self.parts])

    @property
    def condition(self) -> float:
        return max(part.condition * (self.length / part.length) ** 2 for part in self.parts)

    @property
    def derivative_norm(self) -> float:
        return max(part.derivative_norm for part in self.parts)

    def with_cells(self, cells: int) -> Self:
        return replace(self, points=max(cells + 1, FEWEST_POINTS * (len(self.interfaces) + 1)))

    def functions(self, positions: np.ndarray, order: int = 0) -> np.ndarray:
        values, parts = np.zeros((len(positions), self.points)), self.parts
        for at, (part, share) in enumerate(zip(parts, self._shares(positions), strict=True)):
            own = part.functions(positions.clip(*part.ends), order)
            values[:, at :: len(parts)] = share[:, None] * own
        return values

    def amplitudes(self) -> np.ndarray:
        return _amplitudes(self)

    def matrix(self, order: int) -> np.ndarray:
        return _differences(self, order)

    def matrix_slopes(self) -> np.ndarray:
        """The derivatives of `matrix(1)` by each interface's place, with the points held still.

        Each element's polynomial goes on to the new place, so a jump [f] changes by [∂f].
        """
        local = block_diag(*(part.matrix(1) for part in self.parts))
        slopes = np.zeros((len(self.interfaces), self.points, self.points))
        for slope, first in zip(slopes, self._firsts, strict=True):
            both = slice(first - 1, first + 1)
            slope[both] = np.outer(0.5 / self.weights[both], local[first] - local[first - 1])
        return slopes

    def energies(self, values: Tensor, dim: int) -> Tensor:
        return matrix_map(values.new_tensor(_orthonormal(self)), dim)(values).square()

    def jumps(self, orders: int) -> np.ndarray:
        rows, parts = np.zeros((len(self.interfaces), orders, self.points)), self.parts
        for at, place in enumerate(self.interfaces):
            for order in range(orders):
                for side, sign in ((at, -1), (at + 1, 1)):
                    values = parts[side].functions(np.array([place]), order)[0]
                    rows[at, order, side :: len(parts)] = sign * values
        return rows.reshape(-1, self.points)

    def delta(self, place: Place, order: int) -> Map:
        deltas = [(part, part.delta(place, order)) for part in self.parts]

        def at(position: Tensor) -> Tensor:
            beyond = [(1 + torch.sign(position - edge)) / 2 for edge in self.interfaces]
            shares = map(sub, [1, *beyond], [*beyond, 0])
            pairs = zip(deltas, shares, strict=True)
            found = [share * delta(position.clamp(*part.ends)) for (part, delta), share in pairs]
            return torch.cat(found, place.dim)

        return at

    def from_points(self, points: np.ndarray, *, degree: int = 7) -> np.ndarray:
        """The matrix that takes values at other points here, by a spline between each two seams.

        A point on a seam has no side, and is left out.
        """
        from scipy.interpolate import make_interp_spline

        rows, seams = [], np.array(self.seams)
        layers, sides = seams.searchsorted(points), seams.searchsorted(points, "right")
        for part in self.parts:
            layer = seams.searchsorted(middle := np.mean(part.ends))
            if not len(own := np.flatnonzero((layers == layer) & (sides == layer))):
                own = np.abs(points - middle).argmin(keepdims=True)
            units, highest = np.eye(len(points))[own], min(degree, len(own) - 1)
            if highest:
                places = part.coordinates.clip(*self.ends)
                rows.append(make_interp_spline(points[own], units, highest)(places))
            else:
                rows.append(units.repeat(part.points, axis=0))
        return np.concatenate(rows)

    @property
    def _firsts(self) -> np.ndarray:
        """The first point beyond each interface."""
        return np.cumsum([part.points for part in self.parts[:-1]])

    def _shares(self, positions: np.ndarray) -> np.ndarray:
        """By element and position: 1 within, ½ on an interface, and else 0."""
        beyond = np.heaviside(positions - np.array(self.interfaces)[:, None], 0.5)
        return -np.diff(beyond, axis=0, prepend=1, append=0)


@lru_cache(maxsize=16)
def _amplitudes(axis: Elements) -> np.ndarray:
    degrees = np.concatenate([np.arange(part.points) for part in axis.parts])
    blocks = block_diag(*(part.amplitudes() for part in axis.parts))
    return blocks[np.argsort(degrees, kind="stable")]


@lru_cache(maxsize=64)
def _differences(axis: Elements, order: int) -> np.ndarray:
    matrix = block_diag(*(part.matrix(1) for part in axis.parts))
    for first in axis._firsts:
        both = slice(first - 1, first + 1)
        matrix[both, both] += np.outer(0.5 / axis.weights[both], [-1, 1])
    return np.linalg.matrix_power(matrix, order)


@lru_cache(maxsize=16)
def _orthonormal(axis: Elements) -> np.ndarray:
    """From values to amplitudes of functions whose mean square is 1. The first is the constant."""
    count = len(axis.parts)
    squares = axis.weights @ axis.functions(axis.coordinates) ** 2 / axis.length
    rows = axis.amplitudes() * np.sqrt(squares)[:, None]
    rotation = np.linalg.qr(np.sqrt(squares[:count, None]), mode="complete")[0]
    return np.concatenate([rotation.T @ rows[:count], rows[count:]])
