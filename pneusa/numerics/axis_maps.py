"""Linear maps along one axis: derivatives, truncation, a change of grid, interpolation."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from pneusa.numerics import series
from pneusa.numerics.axis import Axis

Map = Callable[[Tensor], Tensor]

# Up to these FFT lengths a matrix product beats a pair of FFTs on a CPU.
_MATRIX_LIMIT_SMOOTH = 224
_MATRIX_LIMIT_ROUGH = 640


def prefers_matrix(axis: Axis) -> bool:
    size = series.period(axis)
    limit = _MATRIX_LIMIT_SMOOTH if next_fast_len(size) == size else _MATRIX_LIMIT_ROUGH
    return axis.points <= (limit if axis.periodic else 2 * limit)


def as_tensor(array: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`array` in the precision of the real `dtype`, complex if the array is."""
    wanted = dtype.to_complex() if np.iscomplexobj(array) else dtype
    return torch.tensor(np.array(array, order="C", copy=None), dtype=wanted, device=device)


def matrix_map(matrix: Tensor, dim: int) -> Map:
    """Multiplies by `matrix` along the negative dimension `dim`, without moving any data."""
    if dim == -1:
        transposed = matrix.T.contiguous()
        return lambda values: torch.matmul(values, transposed)
    if dim == -2:
        return partial(_from_the_left, matrix)
    return lambda values: (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


def _from_the_left(matrix: Tensor, values: Tensor) -> Tensor:
    *batch, rows, columns = values.shape
    if any(size != 1 for size in batch):
        return torch.matmul(matrix, values)
    # A batch of one would be transposed and copied whenever the matrix needs a gradient.
    return torch.mm(matrix, values.reshape(rows, columns)).view(*batch, -1, columns)


def spectral_map(
    source: Axis,
    target: Axis,
    dim: int,
    dtype: torch.dtype,
    device: torch.device,
    *,
    order: int = 0,
    flip: int = 0,
    modes: int | None = None,
) -> Map:
    """Differentiates `order` times, keeps `modes` modes and evaluates on `target`'s points."""
    if prefers_matrix(source):
        return matrix_map(
            as_tensor(_matrix(source, target, order, flip, modes), dtype, device), dim
        )
    return _fft_map(source, target, dim, dtype, device, order, flip, modes)


def interpolation_map(
    axis: Axis, positions: np.ndarray, dim: int, dtype: torch.dtype, device: torch.device
) -> Map:
    """Evaluates the series at any positions."""
    index = (positions - axis.coordinates[0]) / axis.spacing
    nearest = np.rint(index).astype(int)
    if np.abs(index - nearest).max() < 1e-9 and nearest.min() >= 0 and nearest.max() < axis.points:
        if (np.diff(nearest) == 1).all():
            return lambda values: values.narrow(dim, int(nearest[0]), len(nearest))
        chosen = torch.tensor(nearest, device=device)
        return lambda values: values.index_select(dim, chosen)
    return matrix_map(as_tensor(interpolation_matrix(axis, positions), dtype, device), dim)


def interpolation_matrix(axis: Axis, positions: np.ndarray) -> np.ndarray:
    return series.basis_functions(axis, positions) @ series.amplitude_matrix(axis)


def _fft_map(
    source: Axis,
    target: Axis,
    dim: int,
    dtype: torch.dtype,
    device: torch.device,
    order: int,
    flip: int,
    modes: int | None,
) -> Map:
    odd, odd_after = series.is_odd(source, flip), series.is_odd(source, flip + order)
    shorter = min(series.period(source), series.period(target))
    shared = shorter // 2 + 1
    factors = series.derivative_symbol(target, order, odd=odd)[:shared].copy()
    if source.points != target.points and shorter % 2 == 0:
        # The Nyquist coefficient counts once, and every other one twice.
        factors[-1] *= 0.5 if source.points < target.points else 2.0
    if modes is not None:
        factors[series.highest_mode(source, modes) + 1 :] = 0
    symbol = as_tensor(factors.reshape(-1, *[1] * (-dim - 1)), dtype, device)

    def apply(values: Tensor) -> Tensor:
        coefficients = series.analyse(values, source, dim, odd=odd).narrow(dim, 0, shared)
        return series.synthesise(coefficients * symbol, target, dim, odd=odd_after)

    return apply


@lru_cache(maxsize=64)
def _matrix(source: Axis, target: Axis, order: int, flip: int, modes: int | None) -> np.ndarray:
    cpu = torch.device("cpu")
    apply = _fft_map(source, target, -2, torch.float64, cpu, order, flip, modes)
    return apply(torch.eye(source.points, dtype=torch.float64, device=cpu)).numpy()
