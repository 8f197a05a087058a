"""A tensor-product grid. Its axes are the last dimensions of every tensor it handles."""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache, reduce
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pneusa.numerics import series
from pneusa.numerics.axis import Axis
from pneusa.numerics.axis_maps import (
    Map,
    as_tensor,
    interpolation_map,
    matrix_map,
    prefers_matrix,
    spectral_map,
)

CPU = torch.device("cpu")


class Derivative(NamedTuple):
    """∂^orders Δ^-inversions, of values whose parity differs from a field's where `flips` is 1."""

    orders: tuple[int, ...]
    inversions: int
    flips: tuple[int, ...]


def chain(maps: Iterable[Map]) -> Map:
    steps = list(maps)
    if len(steps) == 1:
        return steps[0]
    return lambda values: reduce(lambda result, step: step(result), steps, values)


class Grid:
    def __init__(
        self, axes: Sequence[Axis], dtype: torch.dtype = torch.float64, device: torch.device = CPU
    ) -> None:
        self.axes = tuple(axes)
        self.dtype, self.device = dtype, device
        self.shape = tuple(axis.points for axis in axes)
        self.size = prod(self.shape)
        self.dims = tuple(range(-len(axes), 0))
        self._periodic_dims = [dim for dim in self.dims if axes[dim].periodic]
        self.is_complex = bool(self._periodic_dims)

    def tensor(self, array: np.ndarray) -> Tensor:
        return as_tensor(array, self.dtype, self.device)

    def along(self, dim: int, array: np.ndarray) -> np.ndarray:
        """A one-dimensional array, shaped to broadcast along the axis `dim`."""
        return array.reshape([-1 if other == self.dims[dim] else 1 for other in self.dims])

    def analysis(self, flips: Sequence[int] | None = None) -> Map:
        """Values to coefficients."""
        maps = self._wall_maps(flips, analyse=True)
        if dims := self._periodic_dims:
            maps.append(lambda values: torch.fft.rfftn(values, dim=dims))
        return chain(maps)

    def synthesis(self, flips: Sequence[int] | None = None) -> Map:
        """Coefficients to values."""
        maps = self._wall_maps(flips, analyse=False)
        if dims := self._periodic_dims:
            sizes = [self.shape[dim] for dim in dims]
            maps.insert(0, lambda spectrum: torch.fft.irfftn(spectrum, s=sizes, dim=dims))
        return chain(maps)

    def symbol(self, derivative: Derivative) -> np.ndarray:
        """What a derivative multiplies the coefficients by."""
        symbol = np.ones(())
        for dim, axis in zip(self.dims, self.axes, strict=True):
            odd = series.is_odd(axis, derivative.flips[dim])
            order, signed = derivative.orders[dim], self._signed(dim)
            factor = series.derivative_symbol(axis, order, odd=odd, signed=signed)
            symbol = symbol * self.along(dim, factor)
        return symbol * self._inverse_laplacian**derivative.inversions

    def mask(self, modes: Sequence[int]) -> np.ndarray:
        """One for the coefficients of the first `modes` basis functions of each axis."""
        mask = np.ones(())
        for dim, axis in zip(self.dims, self.axes, strict=True):
            numbers = np.abs(series.mode_numbers(axis, signed=self._signed(dim)))
            mask = mask * self.along(dim, numbers <= series.highest_mode(axis, modes[dim]))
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
            if order or source != target.axes[dim]:
                place = (source, target.axes[dim], dim, self.dtype, self.device)
                maps.append(spectral_map(*place, order=order, flip=flip))
        return chain(maps)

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
            cells = (series.highest_mode(axis, modes[dim]) + 2) * (2 if axis.periodic else 1)
            place = (dim, self.dtype, self.device)
            # By way of a small grid, the other axes' products shrink too.
            shrinks = len(self.axes) > 1 and 2 * cells < axis.cells
            small = axis.with_cells(cells) if shrinks else axis
            down.append(spectral_map(axis, small, *place, modes=modes[dim]))
            if shrinks:
                up.append(spectral_map(small, axis, *place))
        return chain([*down, *up])

    def interpolation(self, coordinates: Sequence[np.ndarray]) -> Map:
        """Values here to the series' values on any other tensor-product points."""
        return chain(
            interpolation_map(self.axes[dim], coordinates[dim], dim, self.dtype, self.device)
            for dim in self.dims
        )

    def tail_fraction(self, values: Tensor) -> float:
        """The share of the norm in the top tenth of the modes: large if under-resolved."""
        kept = self.truncation([int(0.9 * points) for points in self.shape])(values)
        return float((values - kept).norm() / values.norm().clamp(min=1e-30))

    @cached_property
    def _inverse_laplacian(self) -> np.ndarray:
        """Zero on the mean, which the Laplacian loses."""
        squares = np.zeros(())
        for dim in self.dims:
            numbers = series.wavenumbers(self.axes[dim], signed=self._signed(dim))
            squares = squares + self.along(dim, numbers**2)
        return -1 / np.where(squares > 0, squares, np.inf)

    def _signed(self, dim: int) -> bool:
        # A real FFT halves only its last dimension.
        return dim in self._periodic_dims[:-1]

    def _wall_maps(self, flips: Sequence[int] | None, *, analyse: bool) -> list[Map]:
        return [
            self._wall_map(dim, flips[dim] if flips else 0, analyse=analyse)
            for dim in self.dims
            if not self.axes[dim].periodic
        ]

    def _wall_map(self, dim: int, flip: int, *, analyse: bool) -> Map:
        axis = self.axes[dim]
        odd = series.is_odd(axis, flip)
        if prefers_matrix(axis):
            return matrix_map(self.tensor(_wall_matrix(axis, odd, analyse)), dim)
        transform = series.analyse if analyse else series.synthesise
        return lambda values: transform(values, axis, dim, odd=odd)


@lru_cache(maxsize=32)
def _wall_matrix(axis: Axis, odd: bool, analyse: bool) -> np.ndarray:
    transform = series.analyse if analyse else series.synthesise
    size = axis.points if analyse else axis.cells + 1
    identity = torch.eye(size, dtype=torch.float64, device=CPU)
    return transform(identity, axis, -2, odd=odd).contiguous().numpy()
