"""Operators that are diagonal along some axes and dense along the others: a matrix for each mode.

A *pencil* is one mode's vector of values along the dense axes (Burns et al., 2020).
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.operators import Derivative
from pneusa.spaces.bases import Map
from pneusa.spaces.grid import Grid
from pneusa.spaces.products import matrix_map

# The most values between walls that are solved for at once.
MOST_VALUES = 4096


class Span(NamedTuple):
    """Along one axis: Φ, Ψᵀ W, and the left inverse of Φ. Φ may be stacked by sample."""

    trial: Tensor
    test: Tensor
    coordinates: Tensor

    def galerkin(self) -> Tensor:
        """(Ψᵀ W Φ)⁻¹ Ψᵀ W, from any values to the coordinates of their projection."""
        return torch.linalg.inv(self.test @ self.trial) @ self.test


class Pencils:
    """Values as a series along some axes, and for each mode a vector along the `dense` ones.

    They are shaped (…, sample, *modes, value), with a mode dimension for every axis. Along the
    `given` axes the caller has its own modes, and the values are left as they are.
    """

    def __init__(self, grid: Grid, dense: Sequence[int], given: Sequence[int] = ()) -> None:
        self.grid, self.dense = grid, list(dense)
        self.series = Grid(grid.axes, grid.dtype, grid.device, nodal=[*dense, *given])
        self._dims = [grid.dims[index] for index in dense]
        self._last = list(range(-len(dense), 0))

    def analysis(self) -> Map:
        """Values to pencils."""
        transform = self.series.analysis()
        return lambda values: self._gather(transform(values))

    def synthesis(self) -> Map:
        """Pencils to values. Those in a complex eigenbasis come back as their real part."""
        transform, is_complex = self.series.synthesis(), self.series.is_complex

        def apply(pencils: Tensor) -> Tensor:
            spectrum = self._scatter(pencils)
            return transform(spectrum.real if pencils.is_complex() and not is_complex else spectrum)

        return apply

    def multiplier(self, matrices: Tensor) -> Map:
        """Multiplies each mode's vector by its matrix."""
        if self.series.is_complex:
            matrices = matrices.to(self.grid.dtype.to_complex())
        # Unless they differ by sample, they also serve values that have no samples.
        if matrices.dim() == len(self.grid.axes) + 3:
            matrices = matrices.squeeze(0)
        return lambda pencils: times_matrices(matrices, pencils)

    def joined(self, spans: Sequence[Span]) -> Span:
        """The product of the dense axes' spans, with room for the modes after any samples."""
        one = self.grid.tensor(np.ones((1, 1)))
        trial, test, coordinates = (
            reduce(_kronecker, [span[part] for span in spans], one) for part in range(3)
        )
        if trial.dim() == 3:
            trial = trial[(slice(None), *[None] * len(self.grid.axes))]
        return Span(trial, test, coordinates)

    def derivative(self, orders: Sequence[int]) -> Tensor:
        """Its matrix along the dense axes."""
        matrices = [self.grid.differences(index, orders[index]) for index in self.dense]
        return reduce(_kronecker, matrices, self.grid.tensor(np.ones((1, 1))))

    def term(
        self,
        orders: Sequence[int],
        weight: Tensor,
        test: Tensor,
        trial: Tensor,
        inversions: int = 0,
    ) -> Tensor:
        """test · weight ∂^orders Δ^-inversions · trial, as (sample, *modes, row, column).

        The weight may vary along the dense axes. An inversion needs a series along every axis,
        and the weight may then differ by mode.
        """
        grid, count = self.grid, len(orders)
        symbol = self.series.symbol(Derivative(tuple(orders), inversions, (0,) * count))
        applied = self.column(weight) * (self.derivative(orders) @ trial)
        matrices = test.to(applied.dtype) @ applied
        return grid.tensor(symbol[..., None, None]) * matrices

    def column(self, weight: Tensor) -> Tensor:
        """Its values along the dense axes, as (sample, *modes, value, 1)."""
        sizes = [n if index in self.dense else -1 for index, n in enumerate(self.grid.shape)]
        return self._gather(with_samples(weight, self.grid).expand(-1, *sizes))[..., None]

    def _gather(self, spectrum: Tensor) -> Tensor:
        """The dense axes, moved into one last dimension. Each leaves a length of 1 behind."""
        count = len(self.grid.axes)
        modes = [1 if i in self.dense else n for i, n in enumerate(spectrum.shape[-count:])]
        return spectrum.movedim(self._dims, self._last).reshape(
            *spectrum.shape[:-count], *modes, -1
        )

    def _scatter(self, pencils: Tensor) -> Tensor:
        count = len(self.grid.axes)
        modes = [n for i, n in enumerate(pencils.shape[-count - 1 : -1]) if i not in self.dense]
        sizes = [self.grid.shape[index] for index in self.dense]
        spread = pencils.reshape(*pencils.shape[: -count - 1], *modes, *sizes)
        return spread.movedim(self._last, self._dims)


def with_samples(weight: Tensor, grid: Grid) -> Tensor:
    """Shaped (sample, *space), where any length may be 1."""
    return weight[(None,) * (len(grid.axes) + 1 - weight.dim())]


def along(matrix: Tensor, index: int, grid: Grid) -> Map:
    """Multiplies along one axis by a matrix, or by one for each sample."""
    dim = grid.dims[index]
    if matrix.dim() == 2:
        return matrix_map(matrix, dim)
    each = matrix[(slice(None), *[None] * (len(grid.axes) - 1))]
    return lambda values: times_matrices(each, values.movedim(dim, -1)).movedim(-1, dim)


def times_matrices(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each vector times the matrix that it broadcasts against, which is not copied for that."""
    if matrices.shape[-2:] == (1, 1):
        return matrices[..., 0] * vectors
    if prod(matrices.shape[:-2]) == 1:
        return torch.matmul(vectors, matrices.flatten(0, -2).T)
    if prod(vectors.shape[:-1]) <= prod(matrices.shape[:-2]):
        return torch.matmul(matrices, vectors.unsqueeze(-1)).squeeze(-1)
    return torch.einsum("...ij,...j->...i", matrices, vectors)


def inverse(matrices: Tensor) -> Tensor:
    """A mode that the left side loses, such as the Laplacian's mean, stays as it is."""
    is_kept = (matrices != 0).any(dim=(-2, -1), keepdim=True)
    whole = matrices.where(is_kept, torch.eye(matrices.shape[-1]).to(matrices))
    return is_kept * (torch.linalg.inv(whole) if matrices.shape[-1] > 1 else 1 / whole)


def chained(*matrices: Tensor) -> Tensor:
    """Their product, of which some may be real and others complex."""
    dtype = reduce(torch.promote_types, (matrix.dtype for matrix in matrices))
    return reduce(torch.matmul, (matrix.to(dtype) for matrix in matrices))


def side_by_side(blocks: Sequence[Tensor], dim: int) -> Tensor:
    """Joins matrices whose modes and samples broadcast."""
    shape = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*shape, -1, -1) for block in blocks], dim)


def _kronecker(first: Tensor, second: Tensor) -> Tensor:
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.flatten(-4, -3).flatten(-2)


def by_component(maps: Sequence[Map]) -> Map:
    """Applies each map to its own component of a state."""
    if len(maps) == 1:
        return maps[0]
    return lambda state: torch.stack(
        [f(part) for f, part in zip(maps, state.unbind(), strict=True)]
    )
