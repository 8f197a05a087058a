"""Fourier, sine and cosine series along one axis, by FFT.

Coefficients are those of `rfft(norm="forward")`. Between walls the values are first mirrored
into one period, so a sine or cosine series has real coefficients for modes 0 to `axis.cells`.
`odd` says that a wall axis carries a sine series; a periodic axis ignores it.
"""

import numpy as np
import torch
from torch import Tensor

from pneusa.numerics.axis import Axis


def is_odd(axis: Axis, flips: int = 0) -> bool:
    """Whether a field's series is a sine series after `flips` changes of parity."""
    return (axis.boundary == "dirichlet") != bool(flips % 2)


def period(axis: Axis) -> int:
    """The length of the FFT that serves this axis."""
    return axis.cells if axis.periodic else 2 * axis.cells


def mode_numbers(axis: Axis, *, signed: bool = False) -> np.ndarray:
    size = period(axis)
    return np.rint(np.fft.fftfreq(size) * size) if signed else np.arange(size // 2 + 1.0)


def wavenumbers(axis: Axis, *, signed: bool = False) -> np.ndarray:
    return mode_numbers(axis, signed=signed) * 2 * np.pi / (period(axis) * axis.spacing)


def highest_mode(axis: Axis, modes: int) -> int:
    """The highest mode number among the first `modes` basis functions."""
    if modes >= axis.points:
        return period(axis) // 2
    return {"periodic": (modes - 1) // 2, "dirichlet": modes, "neumann": modes - 1}[axis.boundary]


def derivative_symbol(axis: Axis, order: int, *, odd: bool, signed: bool = False) -> np.ndarray:
    """What the coefficients are multiplied by. An odd order swaps sines and cosines."""
    symbol = (-1) ** (order // 2) * wavenumbers(axis, signed=signed) ** order
    if order % 2 == 0:
        return symbol
    if not axis.periodic:
        return symbol if odd else -symbol
    # The Nyquist mode is a cosine, whose odd derivatives vanish on the grid.
    return 1j * symbol * (2 * np.abs(mode_numbers(axis, signed=signed)) != axis.points)


def analyse(values: Tensor, axis: Axis, dim: int, *, odd: bool) -> Tensor:
    if axis.periodic:
        return torch.fft.rfft(values, dim=dim, norm="forward")
    if axis.boundary == "dirichlet":
        wall = torch.zeros_like(values.narrow(dim, 0, 1))
        values = torch.cat([wall, values, wall], dim)
    mirrored = values.narrow(dim, 1, axis.cells - 1).flip(dim)
    whole = torch.cat([values, -mirrored if odd else mirrored], dim)
    spectrum = torch.fft.rfft(whole, dim=dim, norm="forward")
    return -spectrum.imag if odd else spectrum.real


def synthesise(coefficients: Tensor, axis: Axis, dim: int, *, odd: bool) -> Tensor:
    """Values on the axis. Missing high modes count as zero, and surplus ones are dropped."""
    if odd and not axis.periodic:
        coefficients = coefficients * -1j
    values = torch.fft.irfft(coefficients, n=period(axis), dim=dim, norm="forward")
    return values.narrow(dim, int(axis.boundary == "dirichlet"), axis.points)


def basis_functions(axis: Axis, positions: np.ndarray) -> np.ndarray:
    """The real basis at any positions, one function a column: cosines first, then sines."""
    phase = np.outer(positions - axis.start, wavenumbers(axis))
    if axis.periodic:
        return np.hstack([np.cos(phase), np.sin(phase[:, 1 : (axis.points + 1) // 2])])
    return np.sin(phase[:, 1:-1]) if axis.boundary == "dirichlet" else np.cos(phase)


def amplitude_matrix(axis: Axis) -> np.ndarray:
    """The inverse of `basis_functions` on the grid, from their discrete orthogonality."""
    basis = basis_functions(axis, axis.coordinates)
    weighted = basis.copy()
    if axis.boundary == "neumann":
        weighted[[0, -1]] /= 2
    return (weighted / (weighted * basis).sum(axis=0)).T
