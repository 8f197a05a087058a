"""What a Fourier multiplier or a convolution multiplies each mode of a grid by."""

from functools import reduce
from math import ceil

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.operators import Convolution, Multiplier, displacement, wavenumber
from pneusa.equations.program import Bindings, bound
from pneusa.spaces.grid import Grid

# A kernel is sampled at about this many points, whatever the grid, so a kink costs no accuracy.
_KERNEL_SAMPLES = 2**20


def mode_factors(node: Multiplier, grid: Grid, bindings: Bindings) -> Tensor:
    """Shaped as the grid's coefficients are, after any samples."""
    if isinstance(node, Convolution):
        factors = _transformed_kernel(node, grid, bindings)
    else:
        symbols = bound(node.args[1:], [wavenumber(index) for index in node.axes], bindings)
        numbers = [grid.tensor(grid.wavenumbers(index)) for index in node.axes]
        # In place of 0/0 comes the limit, and in place of an infinite factor nothing.
        beside = [k + 1e-9 / grid.axes[i].length for i, k in zip(node.axes, numbers, strict=True)]
        even, odd = (
            part.where(~part.isnan(), near).nan_to_num(0, 0, 0)
            for part, near in zip(symbols(*numbers), symbols(*beside), strict=True)
        )
        factors = even + 1j * odd if node.args[2] != 0 else even
    if not factors.is_complex():
        return factors
    # The Nyquist mode is a cosine, on which an odd symbol vanishes.
    below = [
        np.abs(grid.wavenumbers(i)) * grid.axes[i].spacing < np.pi * (1 - 1e-9) for i in node.axes
    ]
    return factors.real + 1j * factors.imag * grid.tensor(reduce(np.multiply, below))


def _transformed_kernel(node: Convolution, grid: Grid, bindings: Bindings) -> Tensor:
    """∫ kernel(s) exp(−i k s) ds, over the period about 0, by the trapezoidal rule."""
    axes, each = [grid.axes[i] for i in node.axes], _KERNEL_SAMPLES ** (1 / len(node.axes))
    counts = [2 * max(ceil(each / 2), axis.points) for axis in axes]
    places = (
        grid.tensor(grid.along(index, np.fft.fftfreq(count) * axis.length))
        for index, axis, count in zip(node.axes, axes, counts, strict=True)
    )
    [factors] = bound(node.args[1:], [displacement(i) for i in node.axes], bindings)(*places)
    for index, axis, count in zip(node.axes, axes, counts, strict=True):
        modes = np.rint(grid.wavenumbers(index).ravel() * axis.length / (2 * np.pi)).astype(int)
        spectrum = torch.fft.fft(factors, dim=grid.dims[index], norm="forward") * axis.length
        kept = torch.tensor(modes % count, device=grid.device)
        factors = spectrum.index_select(grid.dims[index], kept)
    return factors
