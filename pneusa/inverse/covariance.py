"""The covariance of a fit's noise, from its residuals: uneven, and correlated where they show it.

A quantity's values lie on a lattice of samples, times and places, on which the cosine transform
nearly diagonalises any stationary covariance. Its spectrum is modelled as white noise plus products
of a spectrum in time and one in space. Each is flat, Lorentzian as for AR(1) noise, Gaussian, or a
spike at zero: in time, that is an offset for each sensor. Whittle's likelihood weighs them, and a
product joins only if it passes the risk inflation criterion (Foster and George, 1994).
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from pneusa.inverse.noise import ranks
from pneusa.problem.observations import Observations

# Twice the gain in log likelihood that a choice among some hundreds of candidates needs.
_PENALTY = 13.0
_MOST_PARTS, _SHORTLIST = 4, 12
# The cells that a local size is averaged over along each dimension, and the fewest values there.
_WINDOWS, _FEWEST_VALUES = (1, 5, 17, 65), 12


class Covariance:
    """C = S K S for a diagonal S, as an operator on the rows of a matrix.

    Args:
        seen: The values of the residuals; None if they are one series, as those of windows are.
        absorbed: Rows whose outer products sum to the hat matrix: what the fit took of the noise.

    Attributes:
        kinds: By quantity, what was found beyond even, white noise.
    """

    def __init__(
        self, seen: Observations | None, residuals: np.ndarray, absorbed: np.ndarray
    ) -> None:
        self._parts, self.kinds = list[tuple[np.ndarray, _Lattice]](), dict[int, set[str]]()
        # Noise is no less than it is given, even if the data are.
        self._lacking, rows = np.zeros(count := len(residuals)), np.arange(count)
        if seen is None:
            self._parts.append((rows, _Lattice(rows, (1, 1, count), residuals, absorbed)))
            return
        for rows, cells, shape in _lattices(seen):
            lattice = _Lattice(cells, shape, residuals[rows], absorbed[:, rows])
            self._parts.append((rows, lattice))
            self.kinds.setdefault(int(seen.quantity[rows[0]]), set()).update(lattice.kinds)
            given = np.nan_to_num(seen.sigmas[rows] / seen.scales[rows]) ** 2
            self._lacking[rows] = (given - lattice.variance).clip(0)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        result = vectors * self._lacking
        for rows, own in self._parts:
            result[:, rows] += own.sizes * own.filtered(vectors[:, rows] * own.sizes, 1.0)
        return result

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        first, second = rng.standard_normal((2, count, len(self._lacking)))
        result = first * np.sqrt(self._lacking)
        for rows, own in self._parts:
            result[:, rows] += own.sizes * own.filtered(second[:, rows], 0.5)
        return result


def _lattices(seen: Observations) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[int, ...]]]:
    """Rows, their cells and the lattice's shape. Samples that have the same shape share one."""
    groups: dict[tuple[int, ...], list[tuple[np.ndarray, np.ndarray]]] = {}
    series = ranks(np.stack([seen.component, seen.sample]))
    order = np.argsort(series, kind="stable")
    for rows in np.split(order, np.bincount(series).cumsum()[:-1]):
        index = [ranks(seen.times[rows]), _along_a_curve(seen.coordinates[:, rows])]
        # Scattered values are gathered until most cells have some.
        while True:
            shape = [int(own.max()) + 1 for own in index]
            cells = np.ravel_multi_index(index, shape)
            if len(np.unique(cells)) > 0.6 * shape[0] * shape[1]:
                break
            index[int(np.argmax(shape))] //= 2
        groups.setdefault((int(seen.component[rows[0]]), *shape), []).append((rows, cells))
    for (_, times, places), members in groups.items():
        cells = np.concatenate([own + at * times * places for at, (_, own) in enumerate(members)])
        yield np.concatenate([rows for rows, _ in members]), cells, (len(members), times, places)


def _along_a_curve(coordinates: np.ndarray) -> np.ndarray:
    """The places' ranks in Morton's order, which keeps neighbours together."""
    each, codes = [ranks(values) for values in coordinates], 0
    for bit in reversed(range(min(int(np.max(each)).bit_length(), 62 // len(each)))):
        for own in each:
            codes = 2 * codes + (own >> bit & 1)
    return ranks(codes + 0 * each[0])


class _Lattice:
    """`sizes` are S, and `variance` is the mean of C's diagonal."""

    def __init__(
        self, cells: np.ndarray, shape: tuple[int, ...], residuals: np.ndarray, absorbed: np.ndarray
    ) -> None:
        self._shape, self._cells, count = shape, cells, len(cells)
        self._counts = np.bincount(cells, minlength=np.prod(shape))
        # Its rows are orthonormal: a cell's sum over the root of its count.
        entries = self._counts[cells] ** -0.5, (cells, np.arange(count))
        self._gather = sparse.csr_array(entries, shape=(len(self._counts), count))
        leverages = np.sum(absorbed**2, axis=0).clip(max=0.9)
        taken = sum(np.sum(self._modes(row[None])[0] ** 2, axis=0) for row in absorbed)
        self._taken, self._leverage = taken + np.zeros(shape[1:]), float(np.sum(absorbed**2))
        self.variance = float(residuals @ residuals) / max(count - self._leverage, 0.5)
        self.sizes, unit = np.ones(count), self.variance**0.5 or 1.0
        self._fit(residuals / unit)
        # An offset or a slow wave says nothing of the size of the noise.
        innovations = self.filtered(residuals / unit, -0.5) ** 2 / (1 - leverages)
        if (local := self._local_variances(innovations)) is not None:
            self.sizes = np.sqrt(local / local.mean())
            self._fit(_refitted(residuals / unit, absorbed, self.sizes))
            self.kinds.add("uneven")
        self.sizes = self.sizes * self.variance**0.5

    def _modes(self, values: np.ndarray) -> np.ndarray:
        means = (self._gather @ values.T).T.reshape(-1, *self._shape)
        return fft.dctn(means, axes=(2, 3), norm="ortho")

    def filtered(self, values: np.ndarray, power: float) -> np.ndarray:
        """Times that power of K."""
        rows, within = np.atleast_2d(values), self._within**power
        gains = self._spectrum**power - within
        cells = fft.idctn(self._modes(rows) * gains, axes=(2, 3), norm="ortho")
        return within * values + (cells.reshape(len(rows), -1) @ self._gather).reshape(values.shape)

    def _fit(self, values: np.ndarray) -> None:
        """The spectrum of the cells' means, and the variance within a cell."""
        samples, filled = self._shape[0], np.count_nonzero(self._counts)
        share, power = filled / len(self._counts), np.sum(self._modes(values[None])[0] ** 2, axis=0)
        times, places = (_Dimension.of(count) for count in self._shape[1:])
        sums, freedom = (
            times.bands @ own @ places.bands.T
            for own in (power, (samples * share - self._taken).clip(0))
        )
        is_free = freedom > 0.1
        atoms = np.einsum("ai,bj->abij", times.means, places.means)[..., is_free]
        chosen, weights = _greedy(
            atoms.reshape(np.prod(atoms.shape[:2]), -1), sums[is_free], freedom[is_free]
        )
        self._spectrum, self.kinds = np.full(self._shape[1:], weights[0]), set[str]()
        for at, weight in zip(chosen[1:], weights[1:], strict=True):
            in_time, in_space = divmod(at, len(places.means))
            # Gaps spread some of a correlated part's power over all modes.
            self._spectrum += (
                weight / share * np.outer(times.spectra[in_time], places.spectra[in_space])
            )
            self.kinds |= (
                {"offset by sensor" if in_time == 1 else "correlated in time"} if in_time else set()
            )
            self.kinds |= {"correlated in space"} if in_space else set()
        spare = len(values) - filled - max(self._leverage - self._taken.sum(), 0)
        within = max(values @ values - power.sum(), 0) + _FEWEST_VALUES * weights[0]
        self._within = float(within / (max(spare, 0) + _FEWEST_VALUES))

    def _local_variances(self, squares: np.ndarray) -> np.ndarray | None:
        """Means over the window that best predicts each value from the others; None if even."""
        from scipy.ndimage import uniform_filter

        if not (mean := squares.mean()):
            return None
        sums = np.bincount(self._cells, squares, len(self._counts))
        best, found = len(squares) * (np.log(mean) + 1) - _PENALTY, None
        options = (
            [*(w for w in _WINDOWS if w < count), 2 * count + 1] for count in self._shape[1:]
        )
        for window in product([1], *options):
            total, count = (
                np.prod(window)
                * uniform_filter(own.reshape(self._shape), window, mode="constant").ravel()[
                    self._cells
                ]
                for own in (sums, self._counts.astype(float))
            )
            if np.median(count) < _FEWEST_VALUES or count.min() < 3.5:
                continue
            others = ((total - squares) / (count - 1)).clip(1e-10 * mean)
            if (score := np.sum(np.log(others) + squares / others)) < best:
                best, found = score, (total / count).clip(1e-10 * mean)
        return found


def _refitted(residuals: np.ndarray, absorbed: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Those of the fit that weighs values by these sizes, and divided by them.

    At a quiet sensor, the error of the unweighted fit would pass for correlated noise.
    """
    weighted, values = absorbed / sizes, residuals / sizes
    shares, vectors = np.linalg.eigh(absorbed @ absorbed.T)
    curvature = weighted @ weighted.T + vectors * (1 - shares).clip(1e-9) @ vectors.T
    return values - np.linalg.solve(curvature, weighted @ values - absorbed @ residuals) @ weighted


class _Dimension(NamedTuple):
    """Candidate spectra by mode, from the flat one and the spike, and their means in some bands."""

    spectra: np.ndarray
    bands: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, count: int) -> "_Dimension":
        modes = np.arange(count)
        frequencies = 2 * np.sin(np.pi / 2 * modes / count)
        spectra = [np.ones(count), *[modes == 0] * (count > 1)]
        for step in range(int(2 * np.log2(2 * count / np.pi)) + 1 if count > 2 else 0):
            ratios = (frequencies / 2 ** (1 - step / 2)) ** 2
            spectra += [1 / (1 + ratios), *[np.exp(-ratios / 2)] * (step % 2)]
        # Half an octave wide.
        band = ranks(np.floor(2 * np.log2(modes + 0.75)))
        bands = 1.0 * (band == np.arange(band[-1] + 1)[:, None])
        return cls(np.array(spectra), bands, np.array(spectra) @ bands.T / bands.sum(axis=1))


def _greedy(
    atoms: np.ndarray, sums: np.ndarray, freedom: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The atoms that are worth their penalty, after the first, and their weights.

    A band's sum of squares is its variance times a χ² with that freedom.
    """
    if not sums.any():
        return [0], np.ones(1)
    powers = sums / freedom

    def weighed(
        sets: np.ndarray, weights: np.ndarray, rounds: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """By multiplicative updates (Févotte, Bertin and Durrieu, 2009), and with the deviance."""
        for _ in range(rounds):
            model = weights[:, None] @ sets + 1e-12
            gain, loss = (sets @ own.mT + 1e-300 for own in (sums / model**2, freedom / model))
            weights = weights * (gain / loss)[..., 0]
        model = (weights[:, None] @ sets)[:, 0] + 1e-12
        return weights, np.sum(freedom * np.log(model) + sums / model, axis=1)

    chosen = [0]
    [weights], [deviance] = weighed(atoms[None, :1], np.ones((1, 1)), 2)
    while len(chosen) < _MOST_PARTS and len(atoms) > len(chosen):
        others = np.setdiff1d(np.arange(len(atoms)), chosen)
        sets = atoms[np.c_[np.tile(chosen, (len(others), 1)), others]]
        first = atoms[others] @ (freedom * powers) / (atoms[others] ** 2 @ freedom + 1e-300)
        trials, deviances = weighed(sets, np.c_[np.tile(weights, (len(others), 1)), first], 6)
        short = np.argsort(deviances)[:_SHORTLIST]
        trials, deviances = weighed(sets[short], trials[short], 60)
        if not deviances[best := int(deviances.argmin())] < deviance - _PENALTY:
            break
        chosen, weights, deviance = (
            [*chosen, int(others[short[best]])],
            trials[best],
            deviances[best],
        )
    return chosen, weights.clip(1e-12)
