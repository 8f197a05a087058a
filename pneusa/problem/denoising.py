"""White noise and gaps on a field's own mesh: how large the noise is, and the field without."""

from collections.abc import Sequence
from dataclasses import replace
from math import comb, prod

import numpy as np
from scipy import fft

from pneusa.problem.interpolation import GriddedField
from pneusa.spaces.bases import Basis

_ORDERS, _FEWEST_POINTS = (4, 6), 16
# The median of |z| for a standard normal z.
_MEDIAN = 0.6745
# Relative to a field's variation, less noise than this is rounding.
_NEGLIGIBLE = 1e-4


def noise_level(values: np.ndarray) -> float:
    """The standard deviation of white noise on (sample, *space); 0 if there is no sign of any.

    Scaled differences of white noise are as large at every order, and a smooth field's fall.
    The median passes over a shock.
    """
    levels = []
    for dim in (dim for dim in range(1, values.ndim) if values.shape[dim] >= _FEWEST_POINTS):
        low, high = (
            np.median(np.abs(np.diff(values.real, n, dim))) / _MEDIAN / comb(2 * n, n) ** 0.5
            for n in _ORDERS
        )
        levels.append(high if high > 0.4 * low else 0.0)
    level = float(min(levels, default=0.0))
    return level if level > _NEGLIGIBLE * values.std() else 0.0


def denoised(field: GriddedField, axes: Sequence[Basis]) -> GriddedField:
    """By a Wiener filter, 1 − noise / power, on the modes that stand out of the noise."""
    from scipy.ndimage import binary_propagation, uniform_filter

    if np.iscomplexobj(field.values):
        real, imaginary = (
            denoised(replace(field, values=part), axes).values
            for part in (field.values.real, field.values.imag)
        )
        return replace(field, values=real + 1j * imaginary)
    if not (noise := noise_level(field.values) ** 2):
        return field
    rings = [d for d, axis in enumerate(axes, 1) if axis.boundary == "periodic"]
    lines = [d for d in range(1, field.values.ndim) if d not in rings]
    spectrum = fft.fftn(fft.dctn(field.values, axes=lines, norm="ortho"), axes=rings, norm="ortho")
    sizes = [1, *[9 if len(axes) == 1 else 5] * len(axes)]
    edges = ["wrap" if d in rings else "reflect" for d in range(spectrum.ndim)]
    power = uniform_filter(np.abs(spectrum) ** 2, sizes, mode=edges)
    # A lone peak of the noise would live on as a short wave, and call for short steps.
    is_signal = binary_propagation(power > 10 * noise, mask=power > 3 * noise)
    spectrum = spectrum * np.where(is_signal, 1 - noise / power.clip(noise), 0)
    values = fft.ifftn(spectrum, axes=rings, norm="ortho").real
    return replace(field, values=fft.idctn(values, axes=lines, norm="ortho"))


def inpainted(values: np.ndarray) -> np.ndarray:
    """With each NaN replaced so that the third differences are least."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    flat, shape = np.nan_to_num(values).ravel(), values.shape
    if not len(gaps := np.flatnonzero(np.isnan(values))):
        return values
    # The slight pull to zero settles a gap that spans a whole line.
    roughness = 1e-12 * sparse.eye(len(flat))
    for dim, count in enumerate(shape):
        along = sparse.diags([-1.0, 3.0, -3.0, 1.0], range(4), (count - 3, count))
        before, after = (sparse.eye(prod(part)) for part in (shape[:dim], shape[dim + 1 :]))
        roughness += sparse.kron(before, sparse.kron(along.T @ along, after))
    rows = roughness.tocsr()[gaps]
    flat[gaps] = spsolve(rows[:, gaps], -rows @ flat)
    return flat.reshape(shape)
