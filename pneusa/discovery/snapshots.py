"""Observations as arrays on a mesh in time and space, with their noise and a smoothed copy."""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.fft import dctn, idctn
from scipy.interpolate import CubicSpline

from pneusa.discovery.noise import measure_noise
from pneusa.errors import InputError
from pneusa.problem.denoising import wiener
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem

FEWEST_TIMES, _FEWEST_POINTS = 6, 16
_MOST_MISSING, _REFILLS = 0.35, 4
# The points along a block's side, its offsets, and the deviations by which a mode must stand out.
_BLOCK, _SHIFTS, _STANDS_OUT = 16, (0, 4, 8, 12), 4.5
# Less energy than this, in variances of the noise, is worth no test function.
_DETECTABLE = 20.0


@dataclass(frozen=True)
class Snapshots:
    """One sample's observed components, shaped (component, time, *space).

    Attributes:
        mesh: The times, and the coordinates along each axis.
        smooth: The values after a Wiener filter.
        deviation: Each component's standard deviation about the truth.
        noise: That of the white noise which bounds it; see `Noise`.
        is_white: Whether the two were measured as equal.
        spectra: Along time and each axis, the smooth values' energy by number of half waves, in
            variances of the noise.
    """

    sample: int
    mesh: tuple[np.ndarray, ...]
    values: np.ndarray
    smooth: np.ndarray
    deviation: np.ndarray
    noise: np.ndarray
    is_white: bool
    spectra: tuple[np.ndarray, ...]

    @property
    def has_signal(self) -> bool:
        return any(spectrum[1:].any() for spectrum in self.spectra)

    def bandwidths(self, lost: float) -> np.ndarray:
        """The half waves along time and each axis that hold all but a share of the variation."""
        tails = (np.cumsum(spectrum[:0:-1]) for spectrum in self.spectra)
        return np.array([np.sum(tail > max(lost * tail[-1], _DETECTABLE)) for tail in tails])


def read_snapshots(observations: Observations, problem: Problem) -> list[Snapshots]:
    components, found = np.unique(observations.component), []
    for sample in np.unique(observations.sample):
        own = observations.where(observations.sample == sample)
        mesh, values, _ = on_mesh(own, components, problem)
        gaps = np.isnan(values)
        _fill(mesh, values)
        for left in reversed(range(1 + _REFILLS * gaps.any())):
            deviation, noise = np.transpose([measure_noise(mesh, field) for field in values])
            smooth, power = map(np.array, zip(*map(_filtered, values, noise), strict=True))
            if left:
                values[gaps] = smooth[gaps]
        # With a share s seen, short modes hold s times the noise's variance, and long ones 1 / s.
        share = 1 - gaps.mean()
        levels = deviation / np.sqrt(share), noise / share, np.array_equal(deviation, noise)
        dims = range(power.ndim)
        spectra = tuple(power.sum(tuple(d for d in dims if d != dim)) for dim in dims[1:])
        found.append(Snapshots(int(sample), mesh, values, smooth, *levels, spectra))
    return found


def on_mesh(
    seen: Observations, components: np.ndarray, problem: Problem
) -> tuple[tuple[np.ndarray, ...], np.ndarray, tuple[np.ndarray, ...]]:
    """One sample's mesh, its values with NaN in the gaps, and each observation's index in them."""
    places = (seen.times, *seen.coordinates)
    mesh = tuple(np.unique(place) for place in places)
    shape = (len(components), *map(len, mesh))
    if len(seen) < (1 - _MOST_MISSING) * prod(shape):
        raise InputError(
            f"model.discover needs snapshots of every field on one mesh, but data.observations "
            f"fill {len(seen) / prod(shape):.0%} of their {' × '.join(map(str, shape[1:]))} times "
            "and positions. For scattered points, use a model.closure, which reports a formula too."
        )
    _check_mesh(shape, problem)
    values = np.full(shape, np.nan)
    index = tuple(map(np.searchsorted, (components, *mesh), (seen.component, *places)))
    values[index] = seen.values
    return mesh, values, index


def _check_mesh(shape: tuple[int, ...], problem: Problem) -> None:
    needs = {"times": FEWEST_TIMES}
    needs |= {f"positions along {axis.name}": _FEWEST_POINTS for axis in problem.axes}
    for (what, fewest), size in zip(needs.items(), shape[1:], strict=True):
        if size < fewest:
            raise InputError(
                f"model.discover needs at least {fewest} {what}, but data.observations has {size}. "
                "Give more, or use a model.closure, which reports a formula too."
            )


def _fill(mesh: tuple[np.ndarray, ...], values: np.ndarray) -> None:
    """Fills gaps in place, each along the axis that is sampled best among those that can."""
    if not np.isnan(values).any():
        return
    roughness = [np.nanmean(np.diff(values, 2, dim) ** 2) for dim in range(1, values.ndim)]
    for dim in np.argsort(roughness):
        lines, places = np.moveaxis(values, dim + 1, -1), mesh[dim]
        for at in zip(*np.nonzero(np.isnan(lines).any(-1)), strict=True):
            seen = ~np.isnan(line := lines[at])
            if seen.mean() > 0.5:
                inside = places[~seen].clip(places[seen][0], places[seen][-1])
                line[~seen] = CubicSpline(places[seen], line[seen], bc_type="natural")(inside)
    if np.isnan(values).any():
        raise InputError(
            "model.discover can't fill a large hole in data.observations. Leave out the times or "
            "the positions that it spans."
        )


def _filtered(values: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The filtered values, and each filtered mode's power over the noise's."""
    if np.ptp(smooth := wiener(values, noise)):
        smooth += _sharp_parts(values - smooth, noise)
    return smooth, (dctn(smooth - values.mean(), norm="ortho") / noise) ** 2


def _sharp_parts(rest: np.ndarray, noise: float) -> np.ndarray:
    """What stands out of the noise within small blocks, such as a front, averaged over shifts."""
    total, dims = np.zeros_like(rest), tuple(range(1, 2 * rest.ndim, 2))
    for shift in _SHIFTS:
        padded = np.pad(rest, [(shift, -(size + shift) % _BLOCK) for size in rest.shape])
        blocks = padded.reshape([n for size in padded.shape for n in (size // _BLOCK, _BLOCK)])
        modes = dctn(blocks, axes=dims, norm="ortho")
        kept = idctn(modes * (np.abs(modes) > _STANDS_OUT * noise), axes=dims, norm="ortho")
        total += kept.reshape(padded.shape)[tuple(slice(shift, shift + n) for n in rest.shape)]
    return total / len(_SHIFTS)
