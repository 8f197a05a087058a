"""The Wiener processes behind `white_noise`, as functions of time that a seed settles.

Each mode of each state has a *virtual Brownian tree* (Gaines and Lyons, 1997): an interval's
increment is split between its halves by a Brownian bridge. The draw for that is a hash of the seed,
the state, the mode and the interval. So no other state, and no other step, changes a path.
"""

from collections.abc import Sequence
from functools import reduce
from math import ceil, frexp, ldexp, prod

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from pneusa.equations.operators import WhiteNoise
from pneusa.errors import InputError
from pneusa.problem.profiles import MOST_NOISE_MODES, NOISE_CUTOFF
from pneusa.spaces.bases import Basis, Fourier
from pneusa.spaces.grid import Grid, chain

# The longest intervals are about 2 to this power long, and independent.
_ROOT = 64
# A time between two multiples of the step is found by halving the step this many times.
_DEPTH = 16
# At this many lengths, the covariance is below 2e-8.
_REACH = 6


class Increments:
    """Of some mentions of white noise and their derivatives, on a grid, for these states."""

    def __init__(
        self,
        nodes: Sequence[WhiteNoise],
        grid: Grid,
        seed: int,
        samples: Sequence[int],
        step: float,
    ) -> None:
        self._grid, self._trees, self._nodes = grid, dict[int, BrownianTree](), []
        for node in nodes:
            length, mention, orders, coordinates, _ = node.args
            matrices = [np.ones((1, 1))] * len(grid.axes)
            if coordinates:
                pairs = zip(grid.axes, orders, strict=True)
                matrices = [_modes(axis, float(length), int(order)) for axis, order in pairs]
            _check_size(prod(matrix.shape[1] for matrix in matrices), float(length))
            numbers = np.ix_(np.array(samples), *(np.arange(m.shape[1]) for m in matrices))
            keys = _hashed(_hashed(np.zeros(1, np.uint64), seed % 2**63), int(mention))
            keys = reduce(_hashed, numbers, keys)
            self._trees[int(mention)] = BrownianTree(keys, step)
            evaluate = chain(grid.place(dim).product(m) for dim, m in enumerate(matrices))
            self._nodes.append((int(mention), evaluate))

    def __call__(self, times: np.ndarray) -> list[Tensor]:
        """Between each time and the next, shaped (interval, sample, *space)."""
        found = {at: self._grid.tensor(tree(times)) for at, tree in self._trees.items()}
        return [evaluate(found[mention]) for mention, evaluate in self._nodes]


class BrownianTree:
    """A standard Wiener process for each key. Its intervals are `step` times powers of two."""

    def __init__(self, keys: np.ndarray, step: float) -> None:
        self._keys, self._step, (self._unit, self._level) = keys, step, frexp(step)
        # By level, the first of the latest intervals, and their increments.
        self._latest: dict[int, tuple[int, np.ndarray]] = {}

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The increments between rising times."""
        # Rounded, so that a multiple of the step needs no halving.
        cell, rest = np.divmod(np.rint(times / self._step * 2**_DEPTH).astype(np.int64), 2**_DEPTH)
        first, level = int(cell[0]), self._level
        whole = self._cells(level, first, int(cell[-1]) + 1)
        path = (whole.cumsum(axis=0) - whole)[cell - first]
        within = np.flatnonzero(rest)
        cell, rest, change = cell[within], rest[within], whole[cell[within] - first]
        for bit in reversed(range(_DEPTH)):
            if not (rest % 2 ** (bit + 1)).any():
                break
            left, side = self._left_half(level, cell, change), rest >> bit & 1
            is_right = side.reshape(-1, *[1] * self._keys.ndim)
            path[within] += is_right * left
            cell, level, change = (
                2 * cell + side,
                level - 1,
                np.where(is_right, change - left, left),
            )
        return np.diff(path, axis=0)

    def _cells(self, level: int, start: int, stop: int) -> np.ndarray:
        first, found = self._latest.get(level, (0, np.zeros(0)))
        if not first <= start < stop <= first + len(found):
            if level >= _ROOT:
                first, found = start, self._normal(level + 1, np.arange(start, stop)) * 2**0.5
            else:
                parents = np.arange(start // 2, (stop + 1) // 2)
                whole = self._cells(level + 1, int(parents[0]), int(parents[-1]) + 1)
                left = self._left_half(level + 1, parents, whole)
                halves = np.stack([left, whole - left], axis=1)
                first, found = 2 * int(parents[0]), halves.reshape(-1, *self._keys.shape)
            self._latest[level] = first, found
        return found[start - first : stop - first]

    def _left_half(self, level: int, cells: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return whole / 2 + self._normal(level, cells)

    def _normal(self, level: int, cells: np.ndarray) -> np.ndarray:
        """With a quarter of the interval's length as its variance."""
        places = _hashed(_hashed(np.zeros(1, np.uint64), level), cells)
        bits = _hashed(self._keys, places.reshape(-1, *[1] * self._keys.ndim)) >> np.uint64(12)
        return ndtri((bits + 0.5) * 2.0**-52) * (ldexp(self._unit, level) / 4) ** 0.5


def _hashed(key: np.ndarray, number: np.ndarray | int) -> np.ndarray:
    """The mixing function of SplitMix64 (Steele, Lea and Flood, 2014), which is a bijection."""
    bits = key + (np.atleast_1d(number).astype(np.uint64) + np.uint64(1)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits


def _modes(axis: Basis, length: float, order: int) -> np.ndarray:
    """Functions φ on the points, a column each, with Σ φ(x) φ(y) as the covariance along an axis.

    They come in rising wavenumber, so a finer grid only adds to them.
    """
    series = axis
    if length:
        period = axis.length + _REACH * length * (axis.boundary != "periodic")
        count = 2 * ceil(NOISE_CUTOFF / length * period / (2 * np.pi)) + 1
        series = Fourier(axis.name, axis.start, axis.start + period, count)
    _check_size(series.points * axis.points, length)
    numbers = series.function_wavenumbers()
    if length:
        spectrum = np.exp(-((numbers * length) ** 2) / 2)
        sizes = np.sqrt(spectrum * (1 + (numbers > 0)) / spectrum.sum())
    else:
        sizes = (axis.weights @ axis.functions(axis.coordinates) ** 2) ** -0.5
    return (series.functions(axis.coordinates, order) * sizes)[:, numbers.argsort(kind="stable")]


def _check_size(count: int, length: float) -> None:
    if count > MOST_NOISE_MODES:
        raise InputError(
            f"white_noise({length:g}) has too many modes on this grid. Use fewer points, or a "
            "length that is 0 or several cells."
        )
