"""Gross errors among snapshots, found from the snapshots alone."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter

from pneusa.discovery.snapshots import on_mesh
from pneusa.problem.denoising import NEGLIGIBLE, deviation, fill_values
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem

# Gaussian noise exceeds so many deviations twice in 10⁹ values.
_GROSS = 6.0
# The points of a local fit, and its polynomial's degree. A kink stays within 4 of its deviations.
_WINDOW, _DEGREE = 9, 3
_PASSES = 8
# The values that are fitted at once.
_CHUNK = 2**14


def screen(seen: Observations, problem: Problem) -> Observations:
    """Those that are kept. One outlier may hide another, so the search is repeated."""
    components, is_outlier = np.unique(seen.component), np.zeros(len(seen), bool)
    for sample in np.unique(seen.sample):
        own = seen.where(rows := seen.sample == sample)
        mesh, values, index = on_mesh(own, components, problem)
        given = values[index]
        for field in values:
            for _ in range(_PASSES):
                if not (found := fill_values(field, 1.0)).any():
                    found = _spikes(mesh, field)
                field[found] = np.nan
                if not found.any():
                    break
        # Of replicates, only one is on the mesh.
        is_outlier[rows] = np.isnan(values[index]) & (own.values == given)
    return seen.where(~is_outlier).rescaled() if is_outlier.any() else seen


def _spikes(mesh: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    """Where the externally studentised residual of a local polynomial is gross.

    The neighbours along a line predict each value, and their own misfit is the unit of its miss.
    So a front, which they can't fit either, is no outlier. One dimension decides, unless the value
    is near its line's end: an initial state or a wall may well differ from what follows.
    """
    levels = np.unique(values[~np.isnan(values)])
    # In counts or in pixels, a single step is noise too.
    least = max(NEGLIGIBLE * np.nanstd(values), np.diff(levels).min(initial=np.inf))
    in_any, in_all = np.zeros(values.shape, bool), np.ones(values.shape, bool)
    for dim, places in enumerate(mesh):
        moved = np.moveaxis(values, dim, -1)
        lines = moved.reshape(-1, len(places))
        chunks = np.array_split(lines, min(len(lines), 1 + lines.size // _CHUNK))
        residual, misfit, is_inner = (
            np.moveaxis(np.concatenate(parts).reshape(moved.shape), -1, dim)
            for parts in zip(*(_local_fits(places, chunk) for chunk in chunks), strict=True)
        )
        is_judged = np.isfinite(residual) & np.isfinite(misfit)
        noise = max(least, deviation(residual[is_judged]) if is_judged.any() else 0)
        if noise == np.inf:
            break
        misfit = np.where(is_judged, np.maximum(misfit, noise), noise)
        # The noise may vary, and one line's few neighbours may fit well by chance.
        across = [1 if other == dim else _WINDOW for other in range(values.ndim)]
        unit = np.maximum(misfit, np.exp(uniform_filter(np.log(misfit), across)))
        score = np.where(is_judged, np.abs(residual) / unit, 0)
        is_gross = (score > _GROSS) & (score == maximum_filter1d(score, _WINDOW, dim))
        in_any |= is_gross & is_inner
        in_all &= is_gross
    return in_any | in_all


def _local_fits(places: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each value's miss from its neighbours' polynomial, scaled to keep the size of white noise;
    the neighbours' root mean square misfit; and whether two of them lie on each side."""
    at, width = np.arange(len(places)), min(_WINDOW, len(places))
    others = (at - width // 2).clip(0, len(at) - width) + np.arange(width - 1)[:, None]
    window = np.vstack([at, others + (others >= at)])
    offsets = (places[window] - places)[:, None]
    rest = np.moveaxis(lines[:, window], 1, 0)
    is_seen = ~np.isnan(rest)
    weights = 1.0 * (is_seen[:, :1] if is_seen.all() else is_seen)
    weights[0], rest[1:] = 0, np.nan_to_num(rest[1:])
    spare, basis = weights.sum(0) - _DEGREE - 1, list[np.ndarray]()
    # Gram–Schmidt on the neighbours, with the value itself carried along.
    with np.errstate(all="ignore"):
        for power in range(_DEGREE + 1):
            vector = (offsets / np.ptp(offsets, axis=0)) ** power
            for earlier in basis:
                vector = vector - earlier * (weights * earlier * vector).sum(0)
            basis.append(vector := vector / np.sqrt((weights * vector**2).sum(0)))
            rest = rest - vector * (weights * vector * rest).sum(0)
        residual = rest[0] / np.sqrt(1 + sum(vector[0] ** 2 for vector in basis))
        misfit = np.sqrt((weights * rest**2).sum(0) / np.where(spare > 0, spare, np.nan))
    before, after = ((weights * side * offsets > 0).sum(0) >= 2 for side in (-1, 1))
    return residual, misfit, np.broadcast_to(before & after, lines.shape)
