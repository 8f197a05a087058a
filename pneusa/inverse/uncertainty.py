"""How far a fit can be trusted: standard errors, and the bias from the grid and the time step."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.inverse.estimate import READOUT, Constants
from pneusa.inverse.fit import Fit, Residual
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.measured import noisy_starts
from pneusa.inverse.noise import autocorrelation, root_mean_square
from pneusa.inverse.settling import SMALL_SHIFT
from pneusa.inverse.stages import SPURIOUS
from pneusa.problem.denoising import noise_level
from pneusa.problem.observations import Observations

# A constant is undetermined if the others can mimic all but this share of its effect, ...
_COLLINEAR = 1e-4
# ... if doubling it would change the observed values by less than this, ...
_NO_EFFECT = 1e-7
# ... or if its standard error is more than this share of both it and its start: 2σ reach zero.
_VAGUE = 0.5
_BIASED = 2e-3


@dataclass
class Diagnostics:
    # None for a constant about which the observations say nothing.
    standard_errors: dict[str, float | None] = field(default_factory=dict)
    # Among those that have an error.
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    # How far each constant would move on a finer grid.
    grid_shifts: Constants = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@torch.no_grad()
def assess(now: Laplace, *, grid: bool) -> Diagnostics:
    """The standard errors and, with `grid`, the bias from the grid and from a closure's step."""
    fit, found = now.fit, Diagnostics()
    residual, residuals = fit.evaluated
    if fit.constants:
        _judge_constants(now, found)
    if grid and (fit.constants or fit.fields):
        try:
            whole = Laplace(replace(fit.holding(READOUT), window=None)) if fit.window else now
            _check_grid(whole, found)
        except BlowUpError:
            found.warnings.append("The grid's bias is unknown: the solve on a finer one blew up.")
    if fit.window is None and grid:
        found.warnings += _misses(fit)
    if fit.closure and grid:
        rows, segments = residual.parts[0]
        halved = Residual(residual.fit, replace(segments, time_grid=segments.time_grid.halved()))
        change_in_time = root_mean_square(halved.values(fit.theta) - residuals[rows])
        if change_in_time > max(root_mean_square(residuals), 1e-3):
            found.warnings.append(
                f"Half the time step changes the fit by {change_in_time:.1%}, so the closure has "
                "learned the step's error too. Lower --model.step."
            )
    return found


def _misses(fit: Fit) -> list[str]:
    """For each quantity, as its weight may hide it."""
    seen, names, notes = fit.observations, [*fit.problem.equation.quantities], []
    for quantity in np.unique(seen.quantity):
        own = seen.where(rows := seen.quantity == quantity)
        misses = fit.evaluated[1][rows] * own.scales
        misfit = root_mean_square(misses / own.spreads)
        is_alike = autocorrelation(misses) > 0.5 and misfit > 0.02
        if (is_alike or misfit > 0.3) and not _is_noise(own, misses, is_alike=is_alike):
            notes.append(
                f"The fit still misses the observations of {names[quantity]} by {misfit:.1%} of "
                "their spread. Unless that is their noise, check the equation, the initial state "
                "and the starting values."
            )
    return notes


def _is_noise(seen: Observations, misses: np.ndarray, *, is_alike: bool) -> bool:
    """Whether the given noise, or a snapshot's, is about as large as the misses."""
    if root_mean_square(misses / seen.sigmas) < 1.3 and not is_alike:
        return True
    last = seen.snapshot(seen.component[-1], seen.sample[-1], seen.times[-1])
    level = 0.0 if last is None or is_alike else noise_level(last.values)
    return root_mean_square(misses) < 1.3 * level


def unused_noise(fit: Fit) -> list[str]:
    """A warning for each initial state that is taken as exact, but holds noise.

    What looks like noise, but is far larger than the misfit, is only detail.
    """
    notes = []
    for name, noises in noisy_starts(fit).items():
        size = root_mean_square(fit.problem.initial_fields()[name].abs().numpy()) or 1.0
        if (level := noises.max() / size) < 3 * fit.error():
            notes.append(
                f"data.initial.{name} holds about {level:.2%} noise, but is taken as exact. That "
                f"biases the fit beyond its standard errors. Add initial.{name} to data.learn."
            )
    return notes


def _judge_constants(now: Laplace, found: Diagnostics) -> None:
    fit, posterior, count = now.fit, now.posterior, len(now.residuals)
    if (spurious := fit.estimate.spurious) > SPURIOUS:
        found.warnings.append(
            "The learned initial state has taken up so much noise that the constants may be stuck "
            "near their starts. Their standard errors are widened, and only rough. Compare fits "
            "from other starts, or put a formula with constants in data.initial."
        )
    norms = np.sqrt(posterior.jacobian.diagonal + posterior.precision)
    variances, starts = now.normal.variances(), fit.problem.equation.unknowns
    shows_noise = count - now.effective > 0.5 or fit.observations.least_noise > 0
    covariance, places = now.covariance(len(posterior.constants)), {}
    for name, value in fit.constants.items():
        at = posterior.constants.index(name)
        size, error = max(abs(value), abs(starts[name])), np.inf
        has_effect = norms[at] * (size or 1.0) > _NO_EFFECT * np.sqrt(count)
        has_effect |= bool(posterior.precision[at])
        if has_effect and shows_noise and variances[at] * (norms[at] * _COLLINEAR) ** 2 < 1:
            error = float(np.sqrt(max(covariance[at, at], 0) / max(1 - 2 * spurious, 0.01)))
            places[name] = at
        found.standard_errors[name] = error if np.isfinite(error) else None
        more = "or observe more fields, places or times."
        if not has_effect:
            why = f"near {value:.3g} it changes none of them. Start it elsewhere in data.constants"
        elif np.isinf(error):
            why = "other values fit them as well. Take it out of data.learn"
        elif starts[name] and error > _VAGUE * size:
            why = f"it is {value:.3g} ± {error:.2g}. Take it out of data.learn"
        else:
            why = ""
        if why:
            found.warnings.append(f"The observations can't determine {name}: {why}, {more}")
        if name in fit.priors and value in fit.priors[name].bounds:
            found.warnings.append(
                f"{name} ended on its bound, {value:g}: the observations favour a value beyond it."
            )
    sizes = np.sqrt(covariance.diagonal().clip(1e-300))
    ratios = np.clip(covariance / sizes / sizes[:, None], -1, 1)
    np.fill_diagonal(ratios, 1)
    found.correlations = {
        name: {other: float(ratios[i, j]) for other, j in places.items()}
        for name, i in places.items()
    }


def _check_grid(now: Laplace, found: Diagnostics) -> None:
    """By how the residuals change on a finer grid, and the Gauss–Newton step that follows."""
    fit, change = now.fit, now.refinement
    points, size = " × ".join(map(str, now.finer.problem.points)), root_mean_square(change)
    if fit.problem.unknown_fields and size > max(root_mean_square(now.residuals), _BIASED):
        found.warnings.append(
            f"On {points} points the fit changes by {size:.1%}, more than it misses, so the "
            "learned fields make up for the grid's error too. Use more points."
        )
    for name, value in fit.constants.items():
        if (error := found.standard_errors[name]) is None:
            continue
        shift = float(now.shift(change)[now.posterior.constants.index(name)])
        found.grid_shifts[name] = shift
        if abs(shift) > max(_BIASED * abs(value), SMALL_SHIFT * error):
            found.warnings.append(
                f"The grid biases {name}: on {points} points it would move from {value:.5g} to "
                f"about {value + shift:.5g}. Use more points."
            )
