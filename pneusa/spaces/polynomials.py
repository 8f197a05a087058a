"""The basis between real walls: Legendre polynomials, held as values at Gauss–Lobatto points."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from pneusa.equations.functions import gegenbauer
from pneusa.spaces.bases import Basis, Cosine, Map, Place
from pneusa.spaces.precision import in_full
from pneusa.spaces.products import matrix_map

# In the middle of the range, Gauss–Lobatto points are this many times as far apart as even ones.
SPARSER = np.pi / 2


@dataclass(frozen=True)
class Legendre(Basis):
    """Polynomials of a degree below `points`. The points include the walls, and crowd near them.

    The basis itself holds no condition on a wall, so each field may have its own.

    Attributes:
        flat: For each wall, whether the inverse Laplacian has zero slope there, and not zero value.
    """

    flat: tuple[bool, bool] = (False, False)

    boundary, takes_conditions, _extra_cells = "walls", True, -1

    @property
    def coordinates(self) -> np.ndarray:
        inner = self.start + self.length * (_lobatto(self.points)[0][1:-1] + 1) / 2
        return np.concatenate([[self.start], inner, [self.stop]])

    @property
    def condition(self) -> float:
        """Beside a wall, a second derivative grows as the fourth power of the points."""
        return max(super().condition, float(self.points) ** 4)

    @property
    def weights(self) -> np.ndarray:
        return _lobatto(self.points)[1] * self.length / 2

    @property
    def prefers_matrix(self) -> bool:
        return True

    @property
    def highest_wavenumber(self) -> float:
        return 2 / self.spacing

    @property
    def derivative_norm(self) -> float:
        return self.points**2 / self.length / 2

    def with_flat_walls(self, flat: tuple[bool, bool]) -> Self:
        return replace(self, flat=flat)

    def oversampled(self, factor: int, most_dense: int) -> Self:
        return self.with_cells(min(factor * self.cells, max(self.cells, most_dense)))

    def unaliased(self, modes: int, degree: int) -> Self:
        """Its own: on other points the quadrature, and so the projection, is another one."""
        return self

    def trigonometric(self) -> Basis:
        """That which it stands in for, if any."""
        return (self.reported or Cosine(self.name, *self.ends, 2)).with_cells(self.cells)

    def energies(self, values: Tensor, dim: int) -> Tensor:
        return matrix_map(values.new_tensor(_orthonormal(self.points)), dim)(values).square()

    def held_orders(self, below: int) -> list[int]:
        return []

    def misses_boundary(self, values: np.ndarray) -> bool:
        return False

    def function_wavenumbers(self) -> np.ndarray:
        """In the middle of the range, the degree n has the wavenumber n over half of the range."""
        return 2 * np.arange(self.points) / self.length

    def modes_up_to(self, number: int) -> int:
        return number + 1

    def highest_mode(self, modes: int) -> int:
        return min(modes, self.points) - 1

    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("A polynomial has no wavenumber.")

    def mean_weights(self, parity: int) -> np.ndarray:
        return self.weights / self.length

    def functions(self, positions: np.ndarray, order: int = 0) -> np.ndarray:
        values = legendre.legvander(2 * (positions - self.start) / self.length - 1, self.cells)
        if not order:
            return values
        slopes = legendre.legder(np.eye(self.points), order, 2 / self.length)
        return values[:, : len(slopes)] @ slopes

    def matrix(self, order: int) -> np.ndarray:
        """From values to those of a derivative."""
        return _differences(self.points, order) * (2 / self.length) ** order

    def derivative(
        self,
        place: Place,
        order: int = 0,
        *,
        flip: int = 0,
        modes: int | None = None,
        target: Basis | None = None,
    ) -> Map:
        matrix, target = self.matrix(order), target or self
        if target != self or modes is not None:
            kept = min(modes or self.points, target.points)
            matrix = self.functions(target.coordinates, order)[:, :kept] @ self.amplitudes()[:kept]
        return place.product(matrix)

    def coefficient_derivative(self, place: Place, order: int) -> Map:
        return self.derivative(place, order)

    def interpolation(self, place: Place, positions: np.ndarray) -> Map:
        if np.array_equal(positions, self.coordinates):
            return lambda values: values
        return place.product(self.interpolation_matrix(positions))

    def delta(self, place: Place, order: int) -> Map:
        rows = (-1) ** order * self.amplitudes() @ self.matrix(order) / self.weights
        table = place.tensor(rows)

        def at(position: Tensor) -> Tensor:
            position = position[(None,) * max(0, -place.dim - position.dim())]
            x = 2 * (position - self.start) / self.length - 1
            functions = torch.stack(gegenbauer(self.cells, 0.5, x), dim=-1)
            values = in_full(torch.matmul, functions, table)
            return values.transpose(place.dim - 1, -1).squeeze(-1)

        return at

    # The series below is that of the Laplacian's eigenfunctions, which its inverse needs.

    def wavenumbers(self, *, signed: bool = False) -> np.ndarray:
        return _laplacian(self)[0]

    def analyse(self, values: Tensor, dim: int, *, odd: bool) -> Tensor:
        return matrix_map(values.new_tensor(_laplacian(self)[1].T * self.weights), dim)(values)

    def synthesise(self, coefficients: Tensor, dim: int, *, odd: bool) -> Tensor:
        return matrix_map(coefficients.new_tensor(_laplacian(self)[1]), dim)(coefficients)


@lru_cache(maxsize=32)
def _lobatto(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes on [−1, 1], their weights, and the last polynomial's values there."""
    from scipy.special import eval_legendre, roots_jacobi

    nodes = np.concatenate([[-1], roots_jacobi(points - 2, 1, 1)[0], [1]])
    last = eval_legendre(points - 1, nodes)
    return nodes, 2 / (points * (points - 1) * last**2), last


@lru_cache(maxsize=16)
def _orthonormal(points: int) -> np.ndarray:
    """From values to the amplitudes of the polynomials whose mean square is 1."""
    return Legendre("", -1, 1, points).amplitudes() / np.sqrt(2 * np.arange(points) + 1)[:, None]


@lru_cache(maxsize=64)
def _differences(points: int, order: int) -> np.ndarray:
    """By Welfert's recurrence. Each row sums to zero, so a constant has no derivative at all."""
    if not order:
        return np.eye(points)
    (nodes, _, last), lower = _lobatto(points), _differences(points, order - 1)
    gaps = nodes[:, None] - nodes + np.eye(points)
    matrix = order * (np.outer(last * lower.diagonal(), 1 / last) - lower) / gaps
    np.fill_diagonal(matrix, 0)
    return matrix - np.diag(matrix.sum(axis=1))


@lru_cache(maxsize=16)
def _laplacian(axis: Legendre) -> tuple[np.ndarray, np.ndarray]:
    """Its wavenumbers and orthonormal eigenfunctions. A wall held at zero leaves an empty one."""
    free = slice(int(not axis.flat[0]), axis.points - int(not axis.flat[1]))
    roots = np.sqrt(axis.weights)
    _, numbers, vectors = np.linalg.svd((roots[:, None] * axis.matrix(1) / roots)[:, free], False)
    numbers[-1] *= not all(axis.flat)
    wavenumbers, functions = np.zeros(axis.points), np.zeros((axis.points, axis.points))
    wavenumbers[free], functions[free, free] = numbers, vectors.T / roots[free, None]
    return wavenumbers, functions
