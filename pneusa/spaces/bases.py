"""Spectral bases on one axis: their grid points, transforms, derivatives and interpolation.

Coefficients are those of `rfft(norm="forward")`. Between walls the values are first mirrored
into one period, so a sine or cosine series has real coefficients for modes 0 to `cells`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from math import ceil, sqrt
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.special import erfc
from torch import Tensor

from pneusa.equations.axes import Axis
from pneusa.spaces import fourier
from pneusa.spaces.precision import in_full
from pneusa.spaces.products import matrix_map
from pneusa.values import untransformed

Map = Callable[[Tensor], Tensor]

CPU = torch.device("cpu")

# Up to these FFT lengths a matrix product beats a pair of FFTs on a CPU.
_MATRIX_LIMIT_SMOOTH = 224
_MATRIX_LIMIT_ROUGH = 640
# Interpolation by FFT goes to points that are at most this many times as dense.
_MOST_REFINED = 16
# On an open axis, a delta's spectrum falls as exp(−a (k/k_max)^p), for this a and p.
_TAPER, _TAPER_POWER = 8.0, 12
# The points between two open ends, and σ there: its peak in cells per time, and its rise.
_LAYER_POINTS, _ABSORPTION, _LAYER_POWER = 32, 2.5, 4


class Place(NamedTuple):
    """The negative dimension along which a map acts, and its precision and device."""

    dim: int
    dtype: torch.dtype
    device: torch.device

    def tensor(self, array: np.ndarray) -> Tensor:
        """`array` in this precision, complex if the array is."""
        dtype = self.dtype.to_complex() if np.iscomplexobj(array) else self.dtype
        return torch.tensor(np.asarray(array, order="C"), dtype=dtype, device=self.device)

    def product(self, matrix: np.ndarray) -> Map:
        return matrix_map(self.tensor(matrix), self.dim)


@dataclass(frozen=True)
class Basis(Axis, ABC):
    """An axis of a box: evenly spaced points on [start, stop], and the series through them.

    Attributes:
        reported: The axis on whose points results are given; by default this one.
        is_chosen: Whether the number of points is the run's choice.
    """

    reported: "Basis | None" = field(default=None, kw_only=True)
    is_chosen: bool = field(default=False, kw_only=True)

    # The cells that there are beyond the number of points, and the index of the first point.
    _extra_cells: ClassVar[int]
    _first: ClassVar[int] = 0

    @property
    def cells(self) -> int:
        return self.points + self._extra_cells

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def coordinates(self) -> np.ndarray:
        indices = np.arange(self._first, self._first + self.points)
        return self.start + self.length * indices / self.cells

    def coordinates_in(self, dtype: torch.dtype) -> np.ndarray:
        """Those at which a formula is evaluated in this precision."""
        return self.coordinates

    @property
    def within(self) -> slice:
        """The points that lie in the range."""
        return slice(0, self.points)

    @property
    def shown(self) -> np.ndarray:
        """The coordinates that results are given on."""
        return self.reported.coordinates if self.reported else self.coordinates[self.within]

    @property
    def period(self) -> int:
        """The length of the FFT that serves this axis."""
        return self.cells if self.periodic else 2 * self.cells

    @property
    def extent(self) -> tuple[float, float]:
        """The ends of all that the series covers: the walls, or one period."""
        return self.ends

    @property
    def highest_wavenumber(self) -> float:
        """That which the points resolve all along the range."""
        return np.pi / self.spacing

    @property
    def derivative_norm(self) -> float:
        """About the largest eigenvalue of the first derivative, which limits explicit steps."""
        return self.highest_wavenumber

    @property
    def condition(self) -> float:
        """How many times its derivatives magnify rounding, beyond what their wavenumbers do."""
        return max(map(abs, self.ends)) / self.length

    @property
    def weights(self) -> np.ndarray:
        """The trapezoidal rule's, under which the basis functions are orthogonal."""
        return np.full(self.points, self.spacing)

    @property
    def absorption(self) -> np.ndarray:
        """The damping σ on the grid, for a wave of speed 1."""
        return np.zeros(self.points)

    @property
    def prefers_matrix(self) -> bool:
        smooth = next_fast_len(self.period) == self.period
        limit = _MATRIX_LIMIT_SMOOTH if smooth else _MATRIX_LIMIT_ROUGH
        return self.points <= (limit if self.periodic else 2 * limit)

    def with_cells(self, cells: int) -> Self:
        return replace(self, points=cells - self._extra_cells)

    def resized(self, points: int) -> Self:
        """With so many points in its range."""
        return self.with_cells(points + self._extra_cells)

    def oversampled(self, factor: int, most_dense: int) -> Self:
        """The same series on `factor` times the cells.

        A basis that has only dense transforms grows to no more than `most_dense` cells.
        """
        return self.with_cells(factor * self.cells)

    def unaliased(self, modes: int, degree: int) -> Self:
        """The fewest points on which no product of this degree aliases into the first `modes`.

        Up to the mode number K, that takes over (degree + 1) K points a period (Orszag, 1971).
        """
        needed = (degree + 1) * self.highest_mode(modes) + 1
        cells = next_fast_len(max(4, needed if self.periodic else needed // 2 + 2), real=True)
        return self.with_cells(cells) if cells < self.cells else self

    def for_coefficients(self) -> "Basis":
        """The basis on the same cells for a field that need not vanish on the walls."""
        return self

    def trigonometric(self) -> "Basis":
        """A trigonometric series on the range alone, with as many cells."""
        return self

    def held_orders(self, below: int) -> list[int]:
        """The derivatives that the series makes zero on the walls, or equal at joined ends."""
        return [order for order in range(below) if self.periodic or self.is_odd(order)]

    def jumps(self, orders: int) -> np.ndarray:
        """Of each of the `functions`, and its first derivatives: a row for each at an interface."""
        return np.zeros((0, self.points))

    def misses_boundary(self, values: np.ndarray) -> bool:
        """Whether values, along their last dimension, break what the series holds at the ends.

        They are extrapolated to each end. The gap between two degrees of polynomial is the error.
        """
        size = np.abs(values).max() if self.is_odd() else np.ptp(values) / 2
        # A periodic axis's far end must meet the first point; a kink there is no break.
        for inward in (values, values[..., ::-1])[self.periodic :]:
            a, b, c, d = np.moveaxis(inward[..., :4], -1, 0)
            error = np.abs(np.diff(inward[..., :5], 3)).max()
            if self.periodic or self.is_odd():
                beyond = inward[..., -1] if self.periodic else 0
                miss, slack = 4 * a - 6 * b + 4 * c - d - beyond, 1e-3 * size
            else:
                miss, slack = (-11 * a + 18 * b - 9 * c + 2 * d) / 6, 1e-2 * size / self.cells
            if np.abs(miss).max() > slack + 5 * error + 1e-12 * np.abs(values).max():
                return True
        return False

    @abstractmethod
    def modes_up_to(self, number: int) -> int:
        """How many basis functions have at most this mode number."""

    @abstractmethod
    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        """The wavenumber k and phase p of each real basis function, cos(k (x − start) + p)."""

    @abstractmethod
    def analyse(self, values: Tensor, dim: int, *, odd: bool) -> Tensor:
        """Values to coefficients. `odd` says that an axis with walls carries a sine series."""

    @abstractmethod
    def mean_weights(self, parity: int) -> np.ndarray:
        """Weights for the average of values that are even (1), odd (−1) or neither (0) at walls."""

    def energies(self, values: Tensor, dim: int) -> Tensor:
        """The mean square that each mode number holds, from 0 up (Parseval's identity)."""
        squares = squared(self.analyse(values, dim, odd=self.is_odd()))
        # A mode stands for its negative too.
        counts = np.where(2 * self.mode_numbers() % self.period, 2.0, 1.0)
        return squares * squares.new_tensor(counts).view(-1, *[1] * (-dim - 1))

    def synthesise(self, coefficients: Tensor, dim: int, *, odd: bool) -> Tensor:
        """Values on the axis. Missing high modes count as zero, and surplus ones are dropped."""
        if odd and not self.periodic:
            coefficients = coefficients * -1j
        values = fourier.synthesise(coefficients, [dim], [self.period], "forward")
        return values.narrow(dim, self._first, self.points)

    def highest_mode(self, modes: int) -> int:
        """The highest mode number among the first `modes` basis functions."""
        if modes >= self.points:
            return self.period // 2
        return (modes - self.modes_up_to(0)) // (self.modes_up_to(1) - self.modes_up_to(0))

    def mode_numbers(self, *, signed: bool = False) -> np.ndarray:
        size = self.period
        return np.rint(np.fft.fftfreq(size) * size) if signed else np.arange(size // 2 + 1.0)

    def wavenumbers(self, *, signed: bool = False) -> np.ndarray:
        return self.mode_numbers(signed=signed) * 2 * np.pi / (self.period * self.spacing)

    def function_wavenumbers(self) -> np.ndarray:
        """The wavenumber of each column of `functions`."""
        return self.harmonics()[0]

    def lowest(self, modes: int) -> np.ndarray:
        """Which columns of `functions` are the first `modes`."""
        return self.harmonics()[0] <= self.wavenumbers()[self.highest_mode(modes)]

    def symbol(self, order: int, *, odd: bool, signed: bool = False) -> np.ndarray:
        """What a derivative multiplies coefficients by. An odd order swaps sines and cosines."""
        symbol = (-1) ** (order // 2) * self.wavenumbers(signed=signed) ** order
        if order % 2 == 0:
            return symbol
        # The Nyquist mode is a cosine, whose odd derivatives vanish on the grid.
        symbol = symbol * (2 * np.abs(self.mode_numbers(signed=signed)) != self.period)
        return symbol * (1j if self.periodic else 1 if odd else -1)

    def functions(self, positions: np.ndarray, order: int = 0) -> np.ndarray:
        """The real basis, or a derivative of it, at any positions: one function a column."""
        k, phase = self.harmonics()
        return k**order * np.cos(np.outer(positions - self.start, k) + phase + order * np.pi / 2)

    def amplitudes(self) -> np.ndarray:
        """The inverse of `functions` on the grid, from their discrete orthogonality."""
        basis = self.functions(self.coordinates)
        weighted = basis * self.weights[:, None]
        return (weighted / (weighted * basis).sum(axis=0)).T

    def derivative(
        self,
        place: Place,
        order: int = 0,
        *,
        flip: int = 0,
        modes: int | None = None,
        target: "Basis | None" = None,
    ) -> Map:
        """Differentiates `order` times, keeps `modes` modes and evaluates on `target`'s points."""
        how = (self, target or self, order, flip, modes)
        return place.product(_matrix(*how)) if self.prefers_matrix else _by_fft(*how, place)

    def coefficient_derivative(self, place: Place, order: int) -> Map:
        """Differentiates values that may slope at the ends, which the series could not follow."""
        share = (self.coordinates - self.start) / self.length
        return place.product(_spline(share)(share, nu=order) / self.length**order)

    def interpolation(self, place: Place, positions: np.ndarray) -> Map:
        """Evaluates the series at any positions."""
        if select := self._selection(place, positions):
            return select
        # On a long axis, the matrix costs more to build than a solve does.
        finer = None if self.prefers_matrix else self._refined_for(positions)
        if finer and (select_finer := finer._selection(place, positions)):
            refine = self.derivative(place, target=finer)
            return lambda values: select_finer(refine(values))
        return place.product(self.interpolation_matrix(positions))

    def resampling(self, place: Place, positions: np.ndarray) -> Map:
        """The same for any smooth values, which need not mirror at the walls as the series does."""
        if not self.has_parity or np.array_equal(positions, self.coordinates):
            return self.interpolation(place, positions)
        return place.product(_spline(self.coordinates)(positions))

    def _selection(self, place: Place, positions: np.ndarray) -> Map | None:
        """Picks the values at the positions, if those are all points of the axis."""
        index = (positions - self.coordinates[0]) / self.spacing
        nearest = np.rint(index).astype(int)
        on_grid = np.abs(index - nearest).max() < 1e-9
        if not (on_grid and nearest.min() >= 0 and nearest.max() < self.points):
            return None
        if (np.diff(nearest) == 1).all():
            return lambda values: values.narrow(place.dim, int(nearest[0]), len(nearest))
        chosen = torch.tensor(nearest, device=place.device)
        return lambda values: values.index_select(place.dim, chosen)

    def _refined_for(self, positions: np.ndarray) -> Self | None:
        """The same series on at least as many points, whose spacing divides the positions'."""
        spacing = np.ptp(positions) / max(1, len(positions) - 1)
        if not self.spacing / _MOST_REFINED <= spacing <= self.length:
            return None
        cells = round(self.length / spacing)
        finer = self.with_cells(cells * ceil(self.cells / cells))
        return finer if finer.period * self.cells == self.period * finer.cells else None

    def interpolation_matrix(self, positions: np.ndarray) -> np.ndarray:
        return self.functions(positions) @ self.amplitudes()

    def weights_at(self, positions: np.ndarray, order: int, *, is_series: bool) -> np.ndarray:
        """For a derivative at each position, of values in this series or of any smooth ones."""
        if is_series or not self.has_parity:
            return self.functions(positions, order) @ self.amplitudes()
        return _spline(self.coordinates)(positions, nu=order)

    def delta(self, place: Place, order: int) -> Map:
        """From a position x₀ to the band-limited δ(x − x₀), or a derivative of it, on the grid.

        It is Σ φ(x) φ(x₀) / ‖φ‖² over the basis, so its integral against f is the series f(x₀).
        A derivative is taken of φ(x₀), which keeps the result in the same series.
        """
        basis, (k, phase) = self.functions(self.coordinates), self.harmonics()
        table = place.tensor((basis * self._taper(k) * (-k) ** order / (self.weights @ basis**2)).T)
        wavenumbers, phases = place.tensor(k), place.tensor(phase + order * np.pi / 2)

        def at(position: Tensor) -> Tensor:
            position = position[(None,) * max(0, -place.dim - position.dim())]
            functions = torch.cos((position[..., None] - self.start) * wavenumbers + phases)
            values = in_full(torch.matmul, functions, table)
            return values.transpose(place.dim - 1, -1).squeeze(-1)

        return at

    def wall_delta(self, side: int) -> np.ndarray:
        """The δ of a boundary term, for points that include the walls."""
        return (np.arange(self.points) == side * self.cells) / self.weights

    def _taper(self, wavenumbers: np.ndarray) -> np.ndarray:
        return np.ones_like(wavenumbers)


class Fourier(Basis):
    """A Fourier series, on a periodic axis. The points leave out `stop`."""

    boundary, periodic, _extra_cells = "periodic", True, 0

    def modes_up_to(self, number: int) -> int:
        return 2 * number + 1

    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        cosines = self.wavenumbers()
        sines = cosines[1 : (self.points + 1) // 2]
        return np.append(cosines, sines), np.repeat([0, -np.pi / 2], [len(cosines), len(sines)])

    def analyse(self, values: Tensor, dim: int, *, odd: bool) -> Tensor:
        return fourier.analyse(values, [dim], [self.period // 2 + 1], "forward")

    def mean_weights(self, parity: int) -> np.ndarray:
        return self.weights / self.length

    def coefficient_derivative(self, place: Place, order: int) -> Map:
        return self.derivative(place, order)


@dataclass(frozen=True)
class Open(Fourier):
    """A Fourier series over the range, both ends included, and an absorbing layer.

    The period joins the ends by way of the layer. Its `layer` points count among the `points`.
    """

    layer: int = 0
    # How many of those come before the range.
    before: int = 0
    # How many of those, at either end, absorb nothing: they hold the tails of the initial state.
    margin: int = 0

    boundary, absorbs, _extra_cells = "open", True, -1

    @classmethod
    def around(cls, name: str, start: float, stop: float, points: int, layer: float | None) -> Self:
        """With at least `layer` points beyond those of the range, and no Nyquist mode."""
        total = (points + ceil(layer or _LAYER_POINTS)) | 1
        while total > _MATRIX_LIMIT_ROUGH and next_fast_len(total) != total:
            total += 2
        return cls(name, start, stop, total, total - points, (total - points) // 2)

    @property
    def cells(self) -> int:
        return self.points - self.layer - 1

    @property
    def period(self) -> int:
        return self.points

    @property
    def within(self) -> slice:
        return slice(self.before, self.before + self.cells + 1)

    @property
    def coordinates(self) -> np.ndarray:
        return self.start + self.length * (np.arange(self.points) - self.before) / self.cells

    @property
    def extent(self) -> tuple[float, float]:
        return self.coordinates[0], self.coordinates[0] + self.period * self.spacing

    @property
    def absorption(self) -> np.ndarray:
        """It rises smoothly from zero at either margin."""
        thickness = self.layer - 2 * self.margin
        depth = (np.abs(self.past_join) / (thickness + 1)).clip(max=0.5)
        # A thick layer absorbs enough with less.
        peak = _ABSORPTION / self.spacing * min(1, 2 * _LAYER_POINTS / thickness)
        return np.where(depth < 0.5, peak * np.cos(np.pi * depth) ** _LAYER_POWER, 0)

    @property
    def past_join(self) -> np.ndarray:
        """Each point's cells from the middle of the layer: negative beyond the high end."""
        middle = self.within.stop - 1 + (self.layer + 1) / 2
        return (np.arange(self.points) - middle + self.points / 2) % self.points - self.points / 2

    @property
    def join_width(self) -> float:
        """In cells. A step this wide is as well resolved as it is confined to the layer."""
        return sqrt((self.layer - 2 * self.margin + 1) / (2 * np.pi))

    @property
    def fade(self) -> np.ndarray:
        """It is 1, but for 0 around the join, where the levels of the two ends meet."""
        return erfc(5 - np.abs(self.past_join) / (0.7 * self.join_width)) / 2

    def with_layer(self, thickness: float, margin: int) -> Self:
        """With this many points that absorb, and a margin."""
        new = self.around(self.name, *self.ends, self.cells + 1, thickness + 2 * margin)
        return replace(self, points=new.points, layer=new.layer, before=new.before, margin=margin)

    def with_cells(self, cells: int) -> Self:
        ratio, resized = cells / self.cells, replace(self, points=cells + 1 + self.layer)
        return resized.with_layer((self.layer - 2 * self.margin) * ratio, ceil(self.margin * ratio))

    def oversampled(self, factor: int, most_dense: int) -> Self:
        points = factor * self.points
        layer = points - factor * self.cells - 1
        return replace(self, points=points, layer=layer, before=factor * self.before, margin=0)

    def trigonometric(self) -> Basis:
        return Cosine(self.name, *self.ends, self.cells + 1)

    def misses_boundary(self, values: np.ndarray) -> bool:
        return False

    def coefficient_derivative(self, place: Place, order: int) -> Map:
        # The two edges' values differ, and jump within the layer.
        return Basis.coefficient_derivative(self, place, order)

    def mean_weights(self, parity: int) -> np.ndarray:
        weights = np.zeros(self.points)
        weights[self.within] = _spline(np.linspace(0, 1, self.cells + 1)).integrate(0, 1)
        return weights

    def _taper(self, wavenumbers: np.ndarray) -> np.ndarray:
        """A sharp cut would give a point source long tails, which ring and reach into the layer."""
        return np.exp(-_TAPER * (wavenumbers * self.spacing / np.pi) ** _TAPER_POWER)


class _BetweenWalls(Basis):
    def analyse(self, values: Tensor, dim: int, *, odd: bool) -> Tensor:
        if self._first:
            wall = torch.zeros_like(values.narrow(dim, 0, 1))
            values = torch.cat([wall, values, wall], dim)
        mirrored = values.narrow(dim, 1, self.cells - 1).flip(dim)
        whole = torch.cat([values, -mirrored if odd else mirrored], dim)
        spectrum = fourier.analyse(whole, [dim], [self.cells + 1], "forward")
        return -spectrum.imag if odd else spectrum.real

    def mean_weights(self, parity: int) -> np.ndarray:
        share = (self.coordinates - self.start) / self.length
        if parity == 0:
            return _spline(share).integrate(0, 1)
        if parity < 0:
            numbers = np.arange(1, self.cells, 2)
            return (
                4 / (np.pi * self.cells) * np.sin(np.pi * np.outer(share, numbers)) @ (1 / numbers)
            )
        cosines = np.cos(np.pi * np.outer(np.arange(self.points), share))
        return np.linalg.solve(cosines, np.eye(self.points)[0])


class Sine(_BetweenWalls):
    """A sine series, for fields that are zero on both walls. The points leave out the walls."""

    boundary, held_order, _extra_cells, _first = "dirichlet", 0, 1, 1

    def for_coefficients(self) -> Basis:
        return Cosine(self.name, *self.ends, self.cells + 1)

    def modes_up_to(self, number: int) -> int:
        return number

    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        return self.wavenumbers()[1:-1], np.full(self.points, -np.pi / 2)


class Cosine(_BetweenWalls):
    """A cosine series, for fields that are flat at both walls. The points include the walls."""

    boundary, held_order, _extra_cells = "neumann", 1, -1

    @property
    def weights(self) -> np.ndarray:
        return np.pad(super().weights[1:-1], 1, constant_values=self.spacing / 2)

    def modes_up_to(self, number: int) -> int:
        return number + 1

    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        return self.wavenumbers(), np.zeros(self.points)


BASES: dict[str, type[Basis]] = {basis.boundary: basis for basis in (Fourier, Sine, Cosine)}


def squared(values: Tensor) -> Tensor:
    """|z|² in double precision. PyTorch's `abs` of complex numbers is ten times as slow."""
    parts = (values.real, values.imag) if values.is_complex() else (values,)
    return reduce(torch.add, (part.to(torch.float64, copy=True).square_() for part in parts))


def _spline(points: np.ndarray) -> Any:
    """The cardinal splines of degree 7, for values that mirror at no wall."""
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(points, np.eye(len(points)), k=min(7, len(points) - 1))


def _by_fft(
    source: Basis, target: Basis, order: int, flip: int, modes: int | None, place: Place
) -> Map:
    dim, odd, odd_after = place.dim, source.is_odd(flip), source.is_odd(flip + order)
    shorter = min(source.period, target.period)
    shared = shorter // 2 + 1
    factors = target.symbol(order, odd=odd)[:shared].copy()
    if source.points != target.points and shorter % 2 == 0:
        # The Nyquist coefficient counts once, and every other one twice.
        factors[-1] *= 0.5 if source.points < target.points else 2.0
    if modes is not None:
        factors[source.highest_mode(modes) + 1 :] = 0
    # The target's Nyquist sine is zero on its points, and cuFFT may not ignore one that is given.
    ends_on_nyquist = target.period == shorter and shorter % 2 == 0
    if ends_on_nyquist and odd_after and not target.periodic:
        factors[-1] = 0
    drops_sine = ends_on_nyquist and target.periodic and source.period > shorter
    symbol = place.tensor(factors.reshape(-1, *[1] * (-dim - 1)))

    def apply(values: Tensor) -> Tensor:
        coefficients = source.analyse(values, dim, odd=odd).narrow(dim, 0, shared) * symbol
        if drops_sine:
            lower, nyquist = coefficients.split([shared - 1, 1], dim)
            coefficients = torch.cat([lower, nyquist.real.to(lower.dtype)], dim)
        return target.synthesise(coefficients, dim, odd=odd_after)

    return apply


def matrix_of(make_map: Callable[[Place], Map], size: int) -> np.ndarray:
    """A linear map's matrix. It is made outside `torch.func`'s transforms, to be cached."""

    def compute() -> np.ndarray:
        identity = torch.eye(size, dtype=torch.float64, device=CPU)
        return make_map(Place(-2, torch.float64, CPU))(identity).contiguous().numpy()

    return untransformed(compute)


@lru_cache(maxsize=64)
def _matrix(source: Basis, target: Basis, order: int, flip: int, modes: int | None) -> np.ndarray:
    return matrix_of(partial(_by_fft, source, target, order, flip, modes), source.points)
