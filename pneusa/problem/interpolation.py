"""A field that is given by its values on a grid, at the points of any other grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pneusa.spaces.bases import Basis
from pneusa.spaces.elements import Elements

# Splines of two degrees agree: by this share of what they gain, or that of the values' range.
_CONVERGED, _HARMLESS = 0.2, 1e-3


@dataclass(frozen=True)
class GriddedField:
    """`values` is (sample, *axes), with length 1 along an axis that the field doesn't vary on.

    Attributes:
        noise: The values' standard deviation, where replicates or a file's `sigma` tell it.
        is_snapshot: Whether it is one time of a series.
        is_exact: Whether the user has said that it holds no noise.
    """

    values: np.ndarray
    coordinates: tuple[np.ndarray, ...]
    noise: float = 0.0
    is_snapshot: bool = False
    is_exact: bool = False

    def covers(self, axes: Sequence[Basis]) -> bool:
        return all(map(covers, self.coordinates, axes))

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


def covers(points: np.ndarray, axis: Basis) -> bool:
    gaps = (points[0] - axis.start, axis.stop - points[-1])
    return bool(
        (sum(gaps) if axis.boundary == "periodic" else max(gaps)) <= 1.5 * np.diff(points).max()
    )


def _resampled(
    values: np.ndarray, points: np.ndarray, axis: Basis, order: int, smooth: bool
) -> np.ndarray:
    if len(points) == 1:
        return values if order == 0 else np.zeros_like(values)
    if axis.absorbs and axis.periodic:
        # Beyond an open edge, a field keeps its value on the edge.
        inner = _resampled(values, points, axis.trigonometric(), order, smooth)
        widths = [(axis.within.start, axis.points - axis.within.stop), *[(0, 0)] * (inner.ndim - 1)]
        return np.pad(inner, widths, "constant" if order else "edge")
    if isinstance(axis, Elements):
        # A derivative is the axis's own, with the δ of each jump.
        onto = axis.matrix(order) @ axis.from_points(points, degree=7 if smooth else 1)
        return np.tensordot(onto, values, 1)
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
    elif _is_resolved(values, points, axis):
        result = _spline(values, points, axis, order)
    else:
        result = _monotone(values, points, axis, order)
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


def _is_resolved(values: np.ndarray, points: np.ndarray, axis: Basis) -> bool:
    """Whether splines have converged. Through noise they swing, and beyond the last point far."""
    high, low = (_spline(values, points, axis, 0, less) for less in (0, 2))
    doubt, gain = np.abs(high - low).max(), np.abs(high - _monotone(values, points, axis, 0)).max()
    return bool(doubt <= max(_CONVERGED * gain, _HARMLESS * np.ptp(values)))


def _spline(
    values: np.ndarray, points: np.ndarray, axis: Basis, order: int, less: int = 0
) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    # High degrees swing between points that are very unevenly spaced.
    steps = np.diff(points)
    gentle = np.abs(np.diff(np.log(steps))).max(initial=0) < 0.3
    degree = max(7 if gentle else 3, (order + 2) | 1)
    if axis.periodic:
        values, points = _wrapped(values, points, axis, 4 * degree)
    spline = make_interp_spline(points, values, k=max(min(degree, len(points) - 1) - less, 1))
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
