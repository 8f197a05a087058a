"""White noise and gaps on a field's own mesh: how large the noise is, and the field without."""

from collections.abc import Sequence
from dataclasses import replace
from math import comb, prod

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from pneusa.problem.interpolation import GriddedField
from pneusa.spaces.bases import Basis

_ORDERS, FEWEST_POINTS = (4, 6), 16
# The median of |z| for a standard normal z.
_MEDIAN = 0.6745
# Relative to a field's variation, less noise than this is rounding.
NEGLIGIBLE = 1e-4
# Differences are of noise if two more orders leave over this share of their size.
WHITE = 0.4
# The neighbours that estimate a mode's power, in all and along one dimension.
_NEIGHBOURS, _WIDEST = 49, 9
# The chance that noise passes as signal.
FALSE_ALARM = 1e-7
# The `margin` of values that no model is asked about, and the distinct values that can show a gap.
ABSURD, _FEWEST_LEVELS = 10.0, 9


def deviation(values: np.ndarray) -> float:
    """The standard deviation about zero, from the median size, which passes over outliers."""
    return float(np.median(np.abs(values))) / _MEDIAN


def fill_values(values: np.ndarray, margin: float, reach: ArrayLike = ()) -> np.ndarray:
    """Where an extreme such as −999 is `margin` times as far from the others as those are apart.

    Values that resolve a field have no such gap. `reach` are further values that are plausible.
    """
    levels = np.unique(values[~np.isnan(values)])
    for extreme in levels[[0, -1]] if len(levels) > _FEWEST_LEVELS else ():
        others = np.append(levels[levels != extreme], reach)
        if np.abs(others - extreme).min() > margin * np.ptp(others):
            is_filled = np.asarray(values == extreme)
            return is_filled | fill_values(np.where(is_filled, np.nan, values), margin, reach)
    return np.zeros(values.shape, bool)


def noise_level(values: np.ndarray) -> float:
    """The standard deviation of white noise on (sample, *space); 0 if there is no sign of any.

    Scaled differences of white noise are as large at every order, and a smooth field's fall.
    The median passes over a shock.
    """
    levels = []
    for dim in (dim for dim in range(1, values.ndim) if values.shape[dim] >= FEWEST_POINTS):
        low, high = (
            deviation(np.diff(values.real, n, dim)) / comb(2 * n, n) ** 0.5 for n in _ORDERS
        )
        levels.append(high if high > WHITE * low else 0.0)
    level = float(min(levels, default=0.0))
    return level if level > NEGLIGIBLE * values.std() else 0.0


def denoised(field: GriddedField, axes: Sequence[Basis]) -> GriddedField:
    """Each sample through the `wiener` filter, at the field's `noise_level`."""
    if np.iscomplexobj(field.values):
        real, imaginary = (
            denoised(replace(field, values=part), axes).values
            for part in (field.values.real, field.values.imag)
        )
        return replace(field, values=real + 1j * imaginary)
    if not (noise := noise_level(field.values)):
        return field
    rings = [dim for dim, axis in enumerate(axes) if axis.boundary == "periodic"]
    return replace(field, values=np.stack([wiener(own, noise, rings) for own in field.values]))


def wiener(values: np.ndarray, noise: float, rings: Sequence[int] = ()) -> np.ndarray:
    """The empirical Wiener filter: a mode is scaled by 1 − noise² / power, or else dropped.

    Its power is the mean of its neighbours', and must pass a χ² test. The modes are Fourier's along
    the periodic dimensions, `rings`, and cosines along the others.
    """
    from scipy.ndimage import uniform_filter
    from scipy.special import chdtri

    dims, mean, variance = range(values.ndim), values.mean(), noise**2
    lines = [dim for dim in dims if dim not in rings]
    modes = fft.fftn(fft.dctn(values - mean, axes=lines, norm="ortho"), axes=rings, norm="ortho")
    width = min(round(_NEIGHBOURS ** (1 / values.ndim)) | 1, _WIDEST)
    edges = ["wrap" if dim in rings else "reflect" for dim in dims]
    power = uniform_filter(np.abs(modes) ** 2, width, mode=edges)
    # At an edge of the spectrum, mirrored neighbours count twice.
    count = width**values.ndim / 2
    is_signal = power > variance * chdtri(count, FALSE_ALARM) / count
    modes = modes * is_signal * (1 - variance / np.maximum(power, variance))
    smooth = fft.idctn(fft.ifftn(modes, axes=rings, norm="ortho").real, axes=lines, norm="ortho")
    return smooth + mean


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
