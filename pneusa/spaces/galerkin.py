"""The functions that each component may be, and the Galerkin solve for its time derivative.

Between walls, a state lies in the span of *trial* functions Φ that meet its conditions. With a left
side M ∂t y = F, its time derivative is Φ (Ψᵀ W M Φ)⁻¹ Ψᵀ W F, for the quadrature weights W. The
*test* functions Ψ meet each condition's highest derivative alone. Under a condition on the flux
they then include the constants, so whatever the equation conserves, the grid does too.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Condition, Equation
from pneusa.errors import InputError
from pneusa.spaces.bases import Basis, Map
from pneusa.spaces.grid import Derivative, Grid, chain
from pneusa.spaces.polynomials import Legendre
from pneusa.spaces.products import matrix_map

# The most values between walls that a left side is solved for at once.
_MOST_VALUES = 4096


class Span(NamedTuple):
    """Along one axis: Φ, Ψᵀ W, and the left inverse of Φ. Φ may be stacked by sample."""

    trial: Tensor
    test: Tensor
    coordinates: Tensor

    def galerkin(self) -> Tensor:
        """From any values to the coordinates of their projection."""
        return torch.linalg.solve(self.test @ self.trial, self.test.expand_as(self.trial.mT))


class Spaces:
    """For one equation on one grid. `value` evaluates an expression of the constants."""

    def __init__(self, equation: Equation, grid: Grid, value: Callable[[Expr], Tensor]) -> None:
        self.equation, self.grid, self._value = equation, grid, value
        self.walled = [index for index, axis in enumerate(grid.axes) if axis.polynomial]
        self._span = cache(self._make_span)

    def span(self, component: int, index: int, modes: int) -> Span:
        conditions = self.equation.conditions[component][index] if index in self.walled else ()
        return self._span(index, conditions, modes)

    def projection(self, modes: Sequence[int]) -> Map:
        """From values of every component to the nearest state within the first `modes`."""
        if not self.walled:
            return self.grid.truncation(modes)
        return _each([self._project(c, modes) for c in range(len(self.equation.state))])

    def solution(self, modes: Sequence[int], rows: Sequence[int]) -> Map:
        """From the right-hand sides of the components in `rows` to their time derivatives."""
        if not self.walled and not self.equation.masses:
            return self.grid.truncation(modes)
        return _each([self._solve(row, modes) for row in rows])

    def high_pass(self, component: int, modes: Sequence[int]) -> Map:
        """What of one right-hand side a solve within the first `modes` leaves out."""
        solve, zeros = self._solve(component, modes), (0,) * len(modes)
        terms = [
            (weight, self.grid.differentiation(Derivative(orders, 0, zeros)))
            for orders, weight in self.mass(component).items()
        ]

        def apply(values: Tensor) -> Tensor:
            change = solve(values)
            return reduce(torch.sub, (w * derivative(change) for w, derivative in terms), values)

        return apply

    def mass(self, component: int) -> dict[tuple[int, ...], Tensor]:
        """M, as the weight of each derivative."""
        terms = self.equation.masses.get(component)
        if not terms:
            return {(0,) * len(self.grid.axes): self.grid.tensor(np.ones(()))}
        return {orders: self._value(weight) for orders, weight in terms}

    def _project(self, component: int, modes: Sequence[int]) -> Map:
        grid = self.grid
        series = [n if i in self.walled else modes[i] for i, n in enumerate(grid.shape)]
        maps = [grid.truncation(series)]
        for index in self.walled:
            span = self.span(component, index, modes[index])
            if span.trial.shape[-1] < grid.shape[index]:
                maps.append(along(span.trial @ span.galerkin(), index, grid))
        return chain(maps)

    def _solve(self, component: int, modes: Sequence[int]) -> Map:
        if component not in self.equation.masses:
            return self._project(component, modes)
        if prod(self.grid.shape[index] for index in self.walled) > _MOST_VALUES:
            raise InputError(
                f"data.axes: a left side such as diff(laplace(u), t) takes at most {_MOST_VALUES} "
                "points between walls in all. Use fewer."
            )
        pencils = Pencils(self.grid, self.walled)
        spans = [self.span(component, index, modes[index]) for index in self.walled]
        trial, test, _ = pencils.joined(spans)
        terms = self.mass(component).items()
        left = reduce(torch.add, (pencils.term(o, w, test, trial) for o, w in terms))
        solver = trial.to(left.dtype) @ inverse(left) @ test.to(left.dtype)
        series = [n if i in self.walled else modes[i] for i, n in enumerate(self.grid.shape)]
        truncate, apply = self.grid.truncation(series), pencils.multiplier(solver)
        return lambda values: pencils.synthesise(apply(pencils.analyse(truncate(values))))

    def _make_span(self, index: int, conditions: tuple[Condition, ...], modes: int) -> Span:
        axis, tensor = self.grid.axes[index], self.grid.tensor
        if not isinstance(axis, Legendre):
            kept = axis.harmonics()[0] <= axis.wavenumbers()[axis.highest_mode(modes)]
            amplitudes = tensor(axis.amplitudes()[kept])
            return Span(tensor(axis.functions(axis.coordinates)[:, kept]), amplitudes, amplitudes)
        modes = min(max(modes, len(conditions) + 2), axis.points)
        norms = np.sqrt(np.arange(modes) + 0.5)

        def at_wall(side: int, order: int) -> np.ndarray:
            return axis.functions(np.array([axis.ends[side]]), order)[0, :modes] * norms

        weights, count = axis.weights / axis.length, len(conditions)
        for side in {condition.side for condition in conditions if condition.is_pole}:
            # The equation has no value on the pole, where the volume has no weight either.
            weights = weights * np.abs(axis.coordinates - axis.ends[side]) / axis.length
        leading = np.reshape([at_wall(c.side, c.order) for c in conditions], (count, modes))
        basis = np.linalg.qr(leading.T, mode="complete")[0]
        functions = axis.functions(axis.coordinates)[:, :modes] * norms
        trial, others = tensor(basis[:, count:]), tensor(basis[:, :count])
        if any(weight != 0 for condition in conditions for weight in condition.weights[:-1]):
            rows = [
                sum(
                    self._value(weight).reshape(-1, 1) * tensor(at_wall(condition.side, order))
                    for order, weight in enumerate(condition.weights)
                )
                for condition in conditions
            ]
            matrix = torch.stack(torch.broadcast_tensors(*rows), dim=1).squeeze(0)
            trial = trial - others @ torch.linalg.solve(matrix @ others, matrix @ trial)
        return Span(
            tensor(functions) @ trial,
            tensor((functions @ basis[:, count:]).T * weights),
            tensor(basis[:, count:].T @ (axis.amplitudes()[:modes] / norms[:, None])),
        )


class Pencils:
    """Values as a series along some axes, and for each mode a vector along the `dense` ones.

    They are shaped (…, sample, *modes, value), with a mode dimension for every axis. An operator
    with constant factors along the series is a matrix for each mode. Walls that are not dense are
    left as they are.
    """

    def __init__(self, grid: Grid, dense: Sequence[int]) -> None:
        self.grid, self.dense = grid, list(dense)
        series = [d for i, d in enumerate(grid.dims) if i not in dense]
        self._periodic = [dim for dim in series if grid.axes[dim].periodic]
        self._mirrored = [
            d for d in series if not (grid.axes[d].periodic or grid.axes[d].polynomial)
        ]
        self.is_complex = bool(self._periodic)
        self._dims = [grid.dims[index] for index in dense]
        self._last = list(range(-len(dense), 0))

    def spectrum(self, values: Tensor) -> Tensor:
        for dim in self._mirrored:
            values = self.grid.axes[dim].analyse(values, dim, odd=self.grid.axes[dim].is_odd())
        return torch.fft.rfftn(values, dim=self._periodic) if self._periodic else values

    def values(self, spectrum: Tensor) -> Tensor:
        if dims := self._periodic:
            spectrum = torch.fft.irfftn(spectrum, s=[self.grid.shape[d] for d in dims], dim=dims)
        elif spectrum.is_complex():
            spectrum = spectrum.real
        for dim in self._mirrored:
            axis = self.grid.axes[dim]
            spectrum = axis.synthesise(spectrum, dim, odd=axis.is_odd())
        return spectrum

    def gather(self, spectrum: Tensor) -> Tensor:
        """The dense axes, moved into one last dimension. Each leaves a length of 1 behind."""
        count = len(self.grid.axes)
        modes = [1 if i in self.dense else n for i, n in enumerate(spectrum.shape[-count:])]
        return spectrum.movedim(self._dims, self._last).reshape(
            *spectrum.shape[:-count], *modes, -1
        )

    def scatter(self, pencils: Tensor, sizes: Sequence[int] | None = None) -> Tensor:
        count = len(self.grid.axes)
        modes = [n for i, n in enumerate(pencils.shape[-count - 1 : -1]) if i not in self.dense]
        sizes = sizes or [self.grid.shape[index] for index in self.dense]
        spread = pencils.reshape(*pencils.shape[: -count - 1], *modes, *sizes)
        return spread.movedim(self._last, self._dims)

    def analyse(self, values: Tensor) -> Tensor:
        return self.gather(self.spectrum(values))

    def synthesise(self, pencils: Tensor) -> Tensor:
        return self.values(self.scatter(pencils))

    def multiplier(self, matrices: Tensor) -> Map:
        """Multiplies each mode's vector by its matrix."""
        if self._periodic:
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
        matrices = [differences(self.grid, index, orders[index]) for index in self.dense]
        return reduce(_kronecker, matrices, self.grid.tensor(np.ones((1, 1))))

    def term(self, orders: Sequence[int], weight: Tensor, test: Tensor, trial: Tensor) -> Tensor:
        """test · weight ∂^orders · trial, for a weight that varies along the dense axes at most."""
        grid, symbol = self.grid, np.ones([1] * len(orders))
        for dim in (*self._periodic, *self._mirrored):
            axis, signed = grid.axes[dim], dim in self._periodic[:-1]
            factor = axis.symbol(orders[dim], odd=axis.is_odd(), signed=signed)
            symbol = symbol * grid.along(dim, factor)
        applied = self.derivative(orders) @ trial
        weight = weight[(None,) * (len(orders) + 1 - weight.dim())]
        sizes = [grid.shape[i] if i in self.dense else -1 for i in range(len(orders))]
        weights = self.gather(weight.expand(-1, *sizes))[..., None]
        return grid.tensor(symbol[..., None, None]) * (test @ (weights * applied))


def differences(grid: Grid, index: int, order: int) -> Tensor:
    """The matrix of a derivative along one axis."""
    axis: Basis = grid.axes[index]
    place = grid.place(index)._replace(dim=-2)
    return axis.derivative(place, order)(grid.tensor(np.eye(axis.points)))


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
    if matrices.shape[-1] > 1:
        return torch.linalg.inv(matrices)
    return (matrices != 0) / matrices.where(matrices != 0, 1)


def _kronecker(first: Tensor, second: Tensor) -> Tensor:
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.flatten(-4, -3).flatten(-2)


def _each(maps: Sequence[Map]) -> Map:
    if len(maps) == 1:
        return maps[0]
    return lambda state: torch.stack(
        [f(part) for f, part in zip(maps, state.unbind(), strict=True)]
    )
