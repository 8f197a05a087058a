"""Carry values from a file's points to a grid's, along the first dimension of an array."""

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from pneusa.numerics.axis import Axis


def resampled(
    values: np.ndarray, points: np.ndarray, axis: Axis, order: int, smooth: bool
) -> np.ndarray:
    if len(points) == 1:
        return values if order == 0 else np.zeros_like(values)
    targets, tolerance = axis.coordinates, 1e-12 * max(abs(axis.start), abs(axis.stop))
    nearest = np.searchsorted(points, targets - tolerance).clip(max=len(points) - 1)
    coincide = np.abs(points[nearest] - targets) <= tolerance
    if order == 0 and coincide.all():
        return values[nearest]
    if np.iscomplexobj(values):
        real, imaginary = (
            resampled(p, points, axis, order, smooth) for p in (values.real, values.imag)
        )
        return real + 1j * imaginary
    if not smooth:
        result = _monotone(values, points, axis, order)
    elif axis.periodic and np.allclose(np.diff(points), axis.length / len(points), 1e-9, 0):
        result = _trigonometric(values, points[0], axis, order)
    else:
        result = _spline(values, points, axis, order)
    if order == 0:
        result[coincide] = values[nearest[coincide]]
    return result


def _trigonometric(values: np.ndarray, first: float, axis: Axis, order: int) -> np.ndarray:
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


def _spline(values: np.ndarray, points: np.ndarray, axis: Axis, order: int) -> np.ndarray:
    # High degrees swing between points that are very unevenly spaced.
    steps = np.diff(points)
    gentle = np.abs(np.diff(np.log(steps))).max(initial=0) < 0.3
    degree = max(7 if gentle else 3, (order + 2) | 1)
    if axis.periodic:
        values, points = _wrapped(values, points, axis, 4 * degree)
    spline = make_interp_spline(points, values, k=min(degree, len(points) - 1))
    return spline(axis.coordinates, nu=order)


def _monotone(values: np.ndarray, points: np.ndarray, axis: Axis, order: int) -> np.ndarray:
    if axis.periodic:
        values, points = _wrapped(values, points, axis, order + 3)
    for _ in range(order):
        values = np.gradient(values, points, axis=0, edge_order=2 if len(points) > 2 else 1)
    result = PchipInterpolator(points, values)(axis.coordinates.clip(points[0], points[-1]))
    return result.clip(values.min(axis=0), values.max(axis=0))


def _wrapped(
    values: np.ndarray, points: np.ndarray, axis: Axis, extra: int
) -> tuple[np.ndarray, np.ndarray]:
    periods, positions = np.divmod(np.arange(-extra, len(points) + extra), len(points))
    return values[positions], points[positions] + periods * axis.length
