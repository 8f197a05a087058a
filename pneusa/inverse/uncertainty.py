"""How far a fit can be trusted: standard errors, and the bias from the grid and the time step."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError
from pneusa.inverse.derivatives import jacobian
from pneusa.inverse.estimate import READOUT, Constants, Posterior
from pneusa.inverse.fit import Fit, Residual
from pneusa.inverse.layout import Layout
from pneusa.inverse.noise import autocorrelation, root_mean_square
from pneusa.inverse.series import corrected
from pneusa.inverse.stages import SPURIOUS
from pneusa.problem.denoising import noise_level
from pneusa.problem.profiles import FileProfile
from pneusa.problem.unknowns import INITIAL

# A constant is undetermined if the others can mimic all but this share of its effect, ...
_COLLINEAR = 1e-4
# ... if doubling it would change the observed values by less than this, ...
_NO_EFFECT = 1e-7
# ... or if its standard error is more than this share of both it and its start.
_VAGUE = 0.25
_BIASED = 2e-3


@dataclass
class Diagnostics:
    # None for a constant about which the observations say nothing.
    standard_errors: dict[str, float | None] = field(default_factory=dict)
    # How far each constant would move on a finer grid.
    grid_shifts: Constants = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@torch.no_grad()
def assess(fit: Fit, *, grid: bool) -> Diagnostics:
    """The standard errors and, with `grid`, the bias from the grid and from a closure's step."""
    found, (residual, residuals) = Diagnostics(), fit.evaluated
    misfit = root_mean_square(residuals)
    posterior = _posterior(fit) if fit.constants else None
    if posterior:
        _judge_constants(fit, found, residuals, posterior)
    if grid and (fit.constants or fit.fields):
        try:
            if fit.window:
                whole = replace(fit.holding(READOUT), window=None)
                _check_grid(whole, found, _posterior(whole))
            else:
                _check_grid(fit, found, posterior)
        except BlowUpError:
            found.warnings.append("The grid's bias is unknown: the solve on a finer one blew up.")
    is_alike = autocorrelation(residuals) > 0.5 and misfit > 0.02
    if fit.window is None and grid and (is_alike or (misfit > 0.3 and not _is_noise(fit, misfit))):
        found.warnings.append(
            f"The fit still misses the observations by {misfit:.1%}. Unless that is their noise, "
            "check the equation, the initial state, the grid and the starting values."
        )
    if fit.closure and grid:
        rows, segments = residual.parts[0]
        halved = Residual(residual.fit, replace(segments, time_grid=segments.time_grid.halved()))
        change_in_time = root_mean_square(halved.values(fit.theta) - residuals[rows])
        if change_in_time > max(misfit, 1e-3):
            found.warnings.append(
                f"Half the time step changes the fit by {change_in_time:.1%}, so the closure has "
                "learned the step's error too. Lower --model.step."
            )
    return found


def _posterior(fit: Fit) -> Posterior:
    if fit.estimate.posterior:
        return fit.estimate.posterior()
    (residual, residuals), fit = fit.evaluated, fit.holding_fields()
    precision = Layout(fit).prior(fit, residuals).precision(residuals)
    return Posterior(tuple(fit.constants), jacobian(residual, fit), precision)


def _is_noise(fit: Fit, misfit: float) -> bool:
    """Whether a snapshot shows noise that is about as large as the misfit."""
    seen = fit.observations
    last = seen.snapshot(seen.component[-1], seen.sample[-1], seen.times[-1])
    return last is not None and misfit < 1.3 * noise_level(last.values) / seen.scales[-1]


def noisy_starts(fit: Fit, misfit: float = np.inf) -> list[str]:
    """A warning for each initial state that is taken as exact, but holds noise.

    What looks like noise, but is far larger than the `misfit`, is only detail.
    """
    problem, notes = fit.problem, []
    for name, profile in problem.initial.items():
        if INITIAL + name in problem.unknown_fields or not isinstance(profile, FileProfile):
            continue
        values = profile.field.values
        if 0 < (level := noise_level(values) / (root_mean_square(values.real) or 1)) < 3 * misfit:
            notes.append(
                f"data.initial.{name} holds about {level:.2%} noise, "
                "but is taken as exact. That biases the fit beyond its standard errors. Add "
                f"initial.{name} to data.learn."
            )
    return notes


def _judge_constants(
    fit: Fit, found: Diagnostics, residuals: np.ndarray, posterior: Posterior
) -> None:
    linear, precision, spurious = posterior.jacobian, posterior.precision, fit.estimate.spurious
    if spurious > SPURIOUS:
        found.warnings.append(
            "The learned initial state has taken up so much noise that the constants may be stuck "
            "near their starts. Their standard errors are widened, and only rough. Compare fits "
            "from other starts, or put a formula with constants in data.initial."
        )
    norms, starts = np.sqrt(linear.diagonal + precision), fit.problem.equation.unknowns
    variances = (normal := linear.normal(precision)).variances()
    # The numbers that the fit took from the data: one for each unknown that no prior holds.
    freedom = len(residuals) - np.sum(1 - variances * precision)
    for name, value in fit.constants.items():
        at = posterior.constants.index(name)
        size, error = max(abs(value), abs(starts[name])), np.inf
        has_effect = norms[at] * (size or 1.0) > _NO_EFFECT * np.sqrt(len(residuals))
        if has_effect and freedom > 0.5 and variances[at] * (norms[at] * _COLLINEAR) ** 2 < 1:
            influence = linear.times(normal.solve(np.eye(1, len(norms), at)[0]))
            # The second estimate allows for noise whose size differs between fields or places.
            sandwich = len(residuals) * influence**2 @ residuals**2
            error = float(np.sqrt(max(variances[at] * (residuals @ residuals), sandwich) / freedom))
            error /= max(1 - 2 * spurious, 0.01) ** 0.5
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


def _check_grid(fit: Fit, found: Diagnostics, posterior: Posterior | None) -> None:
    """By how the residuals change on a finer grid, and the Gauss–Newton step that follows."""
    residual, residuals = fit.evaluated
    model = residual.fit
    if posterior is None:
        model, rows = model.first_part()
        residuals = residuals[rows]
    finer = replace(model, problem=fit.problem.refined(2.0 if len(fit.problem.axes) == 1 else 1.5))
    change = Residual(finer).values(fit.theta) - residuals
    points, size = " × ".join(map(str, finer.problem.points)), root_mean_square(change)
    if fit.problem.unknown_fields and size > max(root_mean_square(residuals), _BIASED):
        found.warnings.append(
            f"On {points} points the fit changes by {size:.1%}, more than it misses, so the "
            "learned fields make up for the grid's error too. Use more points."
        )
    if posterior is None:
        return
    shifts = -posterior.jacobian.normal(posterior.precision).solve(
        posterior.jacobian.transposed(change)
    )
    for name, value in fit.constants.items():
        if (error := found.standard_errors[name]) is None:
            continue
        shift = float(shifts[posterior.constants.index(name)])
        found.grid_shifts[name] = shift
        if abs(shift) > max(_BIASED * abs(value), error / 3):
            found.warnings.append(
                f"The grid biases {name}: on {points} points it would move from {value:.5g} to "
                f"about {value + shift:.5g}. Use more points."
            )


@torch.no_grad()
def learned_fields(fit: Fit) -> dict[str, dict[str, Any]]:
    """As `LearnedFields`: each with its start, its standard error and its prior."""
    estimate = fit.estimate
    if not fit.problem.unknown_fields:
        return {}
    assert estimate.posterior
    posterior, problem = estimate.posterior(), fit.problem.with_constants(estimate.constants)
    discrete, count, axes = fit.system(fit.theta).discrete, len(problem.samples), problem.axes
    initial = discrete.assemble(fit.first_states(fit.theta)[:, None, :count])
    where, found = replace(problem.bindings(), held=True), {}
    for name in problem.unknown_fields:
        parts, own = [f for f in posterior.priors if f.name == name], name.removeprefix(INITIAL)
        if own == name:
            start = where.spread(problem.coefficients[name](where))[None]
            values = discrete.problem.coefficients[name](where)[None]
        else:
            start, values = problem.initial_fields()[own], initial[own][:, 0]
        prior = sum(f.series.values(torch.tensor(f.variances), axes, 2) for f in parts)
        left, first = sum(posterior.variances[f.key] for f in parts), parts[0]
        assert isinstance(left, Tensor)
        change = first.series.values(fit.theta[first.key][:count], axes)
        low, high = (
            corrected(start.real, change + side * left.sqrt(), first.given.bounds)
            for side in (-1, 1)
        )
        maps = {"values": values, "start": start, "std": (high - low) / 2}
        maps["determined"] = (1 - left / prior).nan_to_num(1.0).clamp(0, 1)
        within = (slice(None), *(axis.within for axis in axes))
        found[name] = {key: part[within].clone() for key, part in maps.items()} | {
            "coordinates": [torch.tensor(axis.coordinates[axis.within]) for axis in axes],
            "prior": {
                "strength": first.prior.strength,
                "length": {a.name: n for a, n in zip(axes, first.prior.lengths, strict=True)},
                "order": 1 / first.prior.roughness,
            },
        }
    return found
