"""A measured initial state as an unknown that is uncertain by its own noise, and by no more.

Its prior is centred on the filtered values. Each mode up to twice the highest that stands out of
the noise has the variance that the noise gives it, σ²/N for N points.
"""

from dataclasses import replace
from math import prod

import numpy as np
import torch

from pneusa.inverse.fields import UnknownField
from pneusa.inverse.fit import Fit
from pneusa.inverse.noise import root_mean_square
from pneusa.inverse.priors import WhiteBand
from pneusa.inverse.series import Series
from pneusa.problem.denoising import FEWEST_POINTS, denoised, noise_level
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.interpolation import GriddedField
from pneusa.problem.profiles import FileProfile, Profile, StackedProfile, parts_of
from pneusa.problem.unknowns import INITIAL, Prior

# What raises the misfit so many times when it is filtered out was detail.
_DETAIL = 2.0
_FEWEST_HALF_WAVES = 4


def noisy_starts(fit: Fit) -> dict[str, np.ndarray]:
    """Those that are not learned: by field, the noise of each sample."""
    problem, seen, found = fit.problem, fit.observations, {}
    for name, profile in problem.initial.items():
        is_own = np.isin(seen.component, problem.equation.components[name])

        def noise(part: Profile, is_own: np.ndarray = is_own) -> float:
            if not isinstance(part, FileProfile) or (own := part.field).is_exact:
                return 0.0
            # A few sensors don't show their noise, but their later values do.
            if own.is_snapshot and max(own.values.shape[1:]) < FEWEST_POINTS and is_own.any():
                return own.noise or root_mean_square((fit.residuals() * seen.scales)[is_own])
            return own.noise or noise_level(own.values)

        each = np.resize([*map(noise, parts_of(profile))], len(problem.samples))
        if INITIAL + name not in problem.unknown_fields and each.any():
            found[name] = each
    return found


def with_measured_starts(fit: Fit) -> Fit:
    """It is the fit itself if no state holds noise."""
    for name, noises in noisy_starts(fit).items():
        problem, parts = fit.problem, parts_of(fit.problem.initial[name])
        files = [part.field for part in parts if isinstance(part, FileProfile)]
        bounds = _signs(np.concatenate([own.values.ravel() for own in files]))
        filtered = [_filtered(part, fit, bounds) for part in parts]
        start = StackedProfile(tuple(filtered)) if parts[1:] else filtered[0]
        initial = {**fit.estimate.initial, name: start}
        trial = fit.at(replace(fit.estimate, initial=initial))
        if not trial.misfit() < _DETAIL * fit.misfit():
            continue
        applied, estimate = trial.estimate.applied(problem), trial.estimate
        states = applied.components_of(applied.initial_fields()) - Discretisation(applied).lifts()
        noise, series = root_mean_square(noises), Series.on(problem.axes, is_state=True)
        for component in problem.equation.components[name]:
            values = Discretisation(problem).grid.interpolation(
                [a.coordinates for a in series.axes]
            )
            prior = _band(series, series.amplitudes(values(states[component])), files[0], noise)
            given = Prior(bounds, prior.lengths, prior.strength, noise=noise)
            active, gains = np.flatnonzero(prior.holds(series)), tuple((noises / noise).tolist())
            own = UnknownField(INITIAL + name, component, series, given, prior, np.inf, active)
            zeros = torch.zeros(len(noises), series.size, dtype=torch.float64)
            estimate = estimate.with_field(replace(own, gains=gains), zeros)
        problem = replace(problem, unknown_fields=(*problem.unknown_fields, INITIAL + name))
        fit = replace(fit, problem=problem, estimate=estimate)
    return fit


def _signs(values: np.ndarray) -> tuple[float, float]:
    """The bounds that keep their sign."""
    if np.iscomplexobj(values) or values.min() < 0 < values.max():
        return Prior().bounds
    return (0.0, np.inf) if values.min() >= 0 else (-np.inf, 0.0)


def _filtered(part: Profile, fit: Fit, bounds: tuple[float, float]) -> Profile:
    if not isinstance(part, FileProfile) or part.field.is_exact:
        return part
    smooth = denoised(part.field, fit.problem.axes)
    values = smooth.values if np.iscomplexobj(smooth.values) else smooth.values.clip(*bounds)
    return replace(part, field=replace(smooth, values=values))


def _band(series: Series, amplitudes: torch.Tensor, file: GriddedField, noise: float) -> WhiteBand:
    counts = file.values.shape[1:]
    variance, lowest = noise**2 / prod(counts), [np.pi / axis.length for axis in series.axes]
    stands_out = (amplitudes.square() > variance).any(dim=0).numpy()
    highest = (series.wavenumbers * stands_out).max(axis=1) / lowest
    half_waves = np.minimum(np.maximum(2 * highest, _FEWEST_HALF_WAVES), np.subtract(counts, 0.5))
    band = WhiteBand(1.0, tuple((1 / (half_waves * lowest)).tolist()))
    return replace(band, strength=float(np.sqrt(variance * band.holds(series).sum())))
