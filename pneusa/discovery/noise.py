"""The noise of snapshots, which need be white only along time or along one axis."""

from functools import reduce
from math import ceil, log2
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn
from scipy.special import chdtri

from pneusa.problem.denoising import FALSE_ALARM, NEGLIGIBLE, WHITE, deviation

_ORDER = 8
# In deviations. A larger difference belongs to a front.
_FRONT = 4.5
# A median of overlapping differences is as precise as the mean of a sixth as many independent ones.
_EFFICIENCY = 1 / 6


class Noise(NamedTuple):
    """Its standard `deviation`, and the `bound`: that of white noise as strong as its long waves.

    A χ² that assumes the bound overstates no evidence. For white noise the two are equal.
    """

    deviation: float
    bound: float


def measure_noise(mesh: tuple[np.ndarray, ...], values: np.ndarray) -> Noise:
    """White noise shows in the modes that are short along every dimension. Noise that is smooth
    along some, as in an image, shows only in the differences along another."""
    short = dctn(values, norm="ortho")[tuple(slice(size // 2, None) for size in values.shape)]
    white = max(deviation(short), NEGLIGIBLE * float(values.std() or 1.0))
    found = (_along(places, np.moveaxis(values, dim, 0), white) for dim, places in enumerate(mesh))
    return max(found, key=lambda noise: noise.bound)


def _along(places: np.ndarray, values: np.ndarray, white: float) -> Noise:
    """From differences along the first dimension, by their spectrum along the others."""
    order = min(_ORDER, len(places) - 2)
    high, low = (_differences(places, values, n) for n in (order, order - 2))
    (power, modes), (lower, _) = _long_waves(high), _long_waves(low)
    count = _EFFICIENCY * len(high) * modes
    assured = np.where(power > WHITE**2 * lower, power * count / chdtri(count, FALSE_ALARM), 0)
    if assured.max() <= white**2:
        return Noise(white, white)
    size = max(deviation(high), white)
    return Noise(size, max(size, float(np.sqrt(power.flat[assured.argmax()]))))


def _differences(places: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """Divided differences, scaled to keep the size of white noise, and zero at fronts."""
    stencils = np.lib.stride_tricks.sliding_window_view(places, order + 1)
    gaps = (stencils[:, :, None] - stencils[:, None]) / np.ptp(stencils, axis=1)[:, None, None]
    weights = 1 / (gaps + np.eye(order + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    windows = np.lib.stride_tricks.sliding_window_view(values, order + 1, axis=0)
    found = np.einsum("i...j,ij->i...", windows, weights)
    return found * (np.abs(found) <= _FRONT * deviation(found))


def _long_waves(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean power in ever larger boxes of the rows' lowest modes, and each box's modes.

    It is the median over the rows, which passes over a standing front.
    """
    dims = range(1, rows.ndim)
    sizes = [
        np.unique(np.geomspace(1, size, 2 * ceil(log2(size))).round()).astype(int)
        for size in rows.shape[1:]
    ]
    sums = dctn(rows, axes=dims, norm="ortho") ** 2
    for dim, own in zip(dims, sizes, strict=True):
        sums = sums.cumsum(dim).take(own - 1, dim)
    modes = reduce(np.multiply.outer, sizes)
    return np.median(sums, axis=0) / chdtri(modes, 0.5), modes
