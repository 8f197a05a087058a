"""A tensor-product grid. Its axes are the last dimensions of every tensor it handles."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property, lru_cache, partial, reduce
from math import prod

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.operators import Derivative, base_of, derivative_of
from pneusa.spaces import fourier
from pneusa.spaces.bases import CPU, Basis, Map, Place, matrix_of, squared
from pneusa.spaces.elements import Elements
from pneusa.spaces.products import matrix_map

# From this many values on, a transform's time goes to memory rather than to dispatch.
LARGE = 2**15


def chain(maps: Iterable[Map]) -> Map:
    steps = list(maps)
    if len(steps) == 1:
        return steps[0]
    return lambda values: reduce(lambda result, step: step(result), steps, values)


class Grid:
    """One basis for each axis, in one precision and on one device.

    Its coefficients, symbols and masks are those of a series along every axis but the `nodal` ones,
    along which they stay values at the points.

    Attributes:
        shifts: By axis, for each interface a zero that has the derivatives of its place.
    """

    def __init__(
        self,
        axes: Sequence[Basis],
        dtype: torch.dtype = torch.float64,
        device: torch.device = CPU,
        *,
        nodal: Collection[int] = (),
    ) -> None:
        self.axes = tuple(axes)
        self.dtype, self.device, self.shifts = dtype, device, dict[int, Tensor]()
        self.shape = tuple(axis.points for axis in axes)
        self.size = prod(self.shape)
        self.dims = tuple(range(-len(axes), 0))
        self._series_dims = [dim for index, dim in enumerate(self.dims) if index not in nodal]
        self._periodic_dims = [dim for dim in self._series_dims if axes[dim].periodic]
        self.is_complex = bool(self._periodic_dims)

    def resized(self, points: Sequence[int]) -> "Grid":
        """With so many points in each axis's range. `transfer` carries values there."""
        axes = [axis.resized(count) for axis, count in zip(self.axes, points, strict=True)]
        return Grid(axes, self.dtype, self.device)

    def tensor(self, array: np.ndarray) -> Tensor:
        return self.place(-1).tensor(array)

    def place(self, dim: int) -> Place:
        return Place(self.dims[dim], self.dtype, self.device)

    def along(self, dim: int, array: np.ndarray) -> np.ndarray:
        """A one-dimensional array, shaped to broadcast along the axis `dim`."""
        return array.reshape([-1 if other == self.dims[dim] else 1 for other in self.dims])

    def analysis(
        self, flips: Sequence[int] | None = None, *, modes: Sequence[int] | None = None
    ) -> Map:
        """Values to coefficients. Beyond the first `modes` they are zero, or not `stored`."""
        maps, modes = self._wall_maps(flips, analyse=True), modes or self.shape
        if dims := self._periodic_dims:
            maps.append(partial(fourier.analyse, dims=dims, modes=self._stored_counts(modes)))
        if any(modes[dim] < self.shape[dim] for dim in self._series_dims if dim not in dims):
            maps.append(self.stored(self.tensor(self.mask(modes)), modes).contiguous().mul)
        return chain(maps)

    def stored(self, spectrum: Tensor, modes: Sequence[int]) -> Tensor:
        """Without the periodic axes' coefficients beyond `modes`."""
        for dim, count in zip(self._periodic_dims, self._stored_counts(modes), strict=True):
            if self._signed(dim):
                spectrum = fourier.lowest(spectrum, dim, count)
            elif count < spectrum.shape[dim]:
                spectrum = spectrum.narrow(dim, 0, count)
        return spectrum

    def synthesis(self, flips: Sequence[int] | None = None) -> Map:
        """Coefficients to values."""
        maps, dims = self._wall_maps(flips, analyse=False), self._periodic_dims
        inverse = partial(fourier.synthesise, dims=dims, points=[self.shape[dim] for dim in dims])
        return chain([inverse, *maps] if dims else maps)

    def symbol(self, derivative: Derivative) -> np.ndarray:
        """What a derivative multiplies the coefficients by."""
        symbol = np.ones([1] * len(self.dims))
        for dim in self._series_dims:
            axis, order = self.axes[dim], derivative.orders[dim]
            odd = axis.is_odd(derivative.flips[dim])
            symbol = symbol * self.along(dim, axis.symbol(order, odd=odd, signed=self._signed(dim)))
        inversions = derivative.inversions
        return symbol * self._inverse_laplacian**inversions if inversions else symbol

    def flips(self, orders: Sequence[int]) -> tuple[int, ...]:
        """Along which axes a derivative of these orders swaps sines and cosines."""
        return tuple(n % 2 * axis.has_parity for axis, n in zip(self.axes, orders, strict=True))

    def mask(self, modes: Sequence[int]) -> np.ndarray:
        """One for the coefficients of the first `modes` basis functions of each axis."""
        mask = np.ones([1] * len(self.dims))
        for dim in self._series_dims:
            numbers = np.abs(self.axes[dim].mode_numbers(signed=self._signed(dim)))
            mask = mask * self.along(dim, numbers <= self.axes[dim].highest_mode(modes[dim]))
        return mask

    def differentiation(self, derivative: Derivative, target: "Grid | None" = None) -> Map:
        """Values here to the derivative's values on `target`, by default this grid."""
        target = target or self
        maps = []
        if derivative.inversions:
            inverse = self.tensor(self._inverse_laplacian**derivative.inversions)
            flips = derivative.flips
            maps += [self.analysis(flips), inverse.mul, self.synthesis(flips)]
        for dim in self.dims:
            source, order, flip = self.axes[dim], derivative.orders[dim], derivative.flips[dim]
            if order and (index := dim % len(self.dims)) in self.shifts:
                maps.append(matrix_map(self.differences(index, order), dim))
                order = 0
            if order or source != target.axes[dim]:
                onto = target.axes[dim]
                maps.append(source.derivative(self.place(dim), order, flip=flip, target=onto))
        return chain(maps)

    def jets(
        self, fields: Sequence[Expr], wanted: Sequence[Expr]
    ) -> tuple[list[Expr], Callable[[Sequence[Tensor]], list[Tensor]]]:
        """The fields and then their `wanted` derivatives, and the map from the first to all."""
        derivatives = [jet for jet in wanted if jet not in fields]
        maps = [
            (fields.index(base_of(jet)), self.differentiation(derivative_of(jet, len(self.axes))))
            for jet in derivatives
        ]

        def compute(values: Sequence[Tensor]) -> list[Tensor]:
            return [*values, *[differentiate(values[index]) for index, differentiate in maps]]

        return [*fields, *derivatives], compute

    def differences(self, index: int, order: int) -> Tensor:
        """The matrix of a derivative along one axis."""
        axis = self.axes[index]
        if index in self.shifts and isinstance(axis, Elements):
            change = torch.tensordot(self.shifts[index], self.tensor(axis.matrix_slopes()), 1)
            return torch.linalg.matrix_power(self.tensor(axis.matrix(1)) + change, order)
        place = self.place(index)._replace(dim=-2)
        return axis.derivative(place, order)(self.tensor(np.eye(axis.points)))

    def transfer(self, target: "Grid") -> Map:
        """Pads or truncates the series to the modes of `target`."""
        zeros = (0,) * len(self.axes)
        return self.differentiation(Derivative(zeros, 0, zeros), target)

    def truncation(self, modes: Sequence[int]) -> Map:
        """Values to values with only the first `modes` basis functions of each axis."""
        down, up = [], []
        for dim, axis in zip(self.dims, self.axes, strict=True):
            if modes[dim] >= axis.points:
                continue
            cells = (axis.highest_mode(modes[dim]) + 2) * (2 if axis.periodic else 1)
            # By way of a small grid, the other axes' products shrink too.
            shrinks = len(self.axes) > 1 and 2 * cells < axis.cells and not axis.absorbs
            small = axis.with_cells(cells) if shrinks else axis
            down.append(axis.derivative(self.place(dim), modes=modes[dim], target=small))
            if shrinks:
                up.append(small.derivative(self.place(dim), target=axis))
        return chain([*down, *up])

    def interpolation(self, coordinates: Sequence[np.ndarray]) -> Map:
        """Values here to the series' values on any other tensor-product points."""
        return chain(
            self.axes[dim].interpolation(self.place(dim), coordinates[dim]) for dim in self.dims
        )

    def mean(self, parities: Sequence[int | None]) -> Map:
        """Along the axes that have a parity, keeping every dimension; see `Basis.mean_weights`."""
        return chain(
            self.place(dim).product(axis.mean_weights(parity)[None])
            for dim, axis, parity in zip(self.dims, self.axes, parities, strict=True)
            if parity is not None
        )

    def wavenumbers(self, index: int) -> np.ndarray:
        """Of the coefficients along one axis, shaped to broadcast."""
        signed = self._signed(self.dims[index])
        return self.along(index, self.axes[index].wavenumbers(signed=signed))

    def energies(self, values: Tensor) -> list[Tensor]:
        """For each axis, the mean square that each mode number holds, in the last dimension."""
        if len(self._periodic_dims) == len(self.dims):
            return self._fourier_energies(values)
        found, values = [], values.double()
        for dim, axis in zip(self.dims, self.axes, strict=True):
            squares = axis.energies(values, dim)
            for other, across in zip(self.dims, self.axes, strict=True):
                if other != dim:
                    weights = squares.new_tensor(across.weights / across.weights.sum())
                    squares = matrix_map(weights[None], other)(squares)
            found.append(squares.flatten(-len(self.dims)))
        return found

    def _fourier_energies(self, values: Tensor) -> list[Tensor]:
        """One transform serves every axis. A mode of the last one stands for its negative too."""
        last, found = self.axes[-1], []
        counts = np.where(2 * last.mode_numbers() % last.period, 2.0, 1.0)
        modes = self._stored_counts(self.shape)
        squares = squared(fourier.analyse(values, self.dims, modes, "forward"))
        squares *= squares.new_tensor(counts)
        for dim, axis in zip(self.dims, self.axes, strict=True):
            own = squares.sum([d for d in self.dims if d != dim]) if self.dims[1:] else squares
            numbers = np.abs(axis.mode_numbers(signed=self._signed(dim))).astype(int)
            total = own.new_zeros(*own.shape[:-1], axis.period // 2 + 1)
            found.append(total.index_add_(-1, torch.tensor(numbers, device=own.device), own))
        return found

    @cached_property
    def _inverse_laplacian(self) -> np.ndarray:
        """Zero on the mean, which the Laplacian loses."""
        squares = reduce(np.add, (self.wavenumbers(dim) ** 2 for dim in self.dims))
        return -1 / np.where(squares > 0, squares, np.inf)

    def _stored_counts(self, modes: Sequence[int]) -> list[int]:
        highest = {dim: self.axes[dim].highest_mode(modes[dim]) for dim in self._periodic_dims}
        return [min(k + 1 + k * self._signed(dim), self.shape[dim]) for dim, k in highest.items()]

    def _signed(self, dim: int) -> bool:
        # A real FFT halves only its last dimension.
        return dim in self._periodic_dims[:-1]

    def _wall_maps(self, flips: Sequence[int] | None, *, analyse: bool) -> list[Map]:
        return [
            self._wall_map(dim, flips[dim] if flips else 0, analyse=analyse)
            for dim in self._series_dims
            if not self.axes[dim].periodic
        ]

    def _wall_map(self, dim: int, flip: int, *, analyse: bool) -> Map:
        axis = self.axes[dim]
        odd = axis.is_odd(flip)
        if axis.prefers_matrix:
            return self.place(dim).product(_wall_matrix(axis, odd, analyse))
        transform = axis.analyse if analyse else axis.synthesise
        return lambda values: transform(values, dim, odd=odd)


@lru_cache(maxsize=32)
def _wall_matrix(axis: Basis, odd: bool, analyse: bool) -> np.ndarray:
    transform = axis.analyse if analyse else axis.synthesise
    size = axis.points if analyse else axis.cells + 1
    return matrix_of(lambda place: partial(transform, dim=place.dim, odd=odd), size)
