"""How far a fit can be trusted: standard errors, and the bias from the grid and the time step."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.inverse.fit import Constants, Fit, root_mean_square
from pneusa.inverse.least_squares import Jacobian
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
_MOST_ALIKE = 0.98
# Beyond this share of spurious information, a fit stays wherever it happens to be.
SPURIOUS = 0.25


@dataclass
class Trust:
    # None for a constant about which the observations say nothing.
    standard_errors: dict[str, float | None] = field(default_factory=dict)
    # How far each constant would move on a finer grid.
    grid_shifts: Constants = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def likeness(misses: np.ndarray) -> float:
    """The correlation of neighbouring misses: high if the model is wrong, and none for noise."""
    return float(np.clip(misses[1:] @ misses[:-1] / (misses @ misses + 1e-300), 0, 1))


def model_error(misses: np.ndarray) -> float:
    """The size of the misses without their white noise."""
    return root_mean_square(misses) * likeness(misses) ** 0.5


def independent_values(misses: np.ndarray) -> float:
    """How many the misses count for, as a first-order autoregression."""
    alike = min(likeness(misses), _MOST_ALIKE)
    return max(len(misses) * (1 - alike) / (1 + alike), min(len(misses), 10))


@torch.no_grad()
def assess(fit: Fit, *, grid: bool) -> Trust:
    fit.fields.find_uncertainties()
    trust, (fit, misses) = Trust(), fit.paced()
    misfit = root_mean_square(misses)
    if fit.constants:
        _judge_constants(fit, trust, misses, *(linearised := _linearised(fit, misses)))
    if grid and (fit.constants or fit.fields):
        try:
            if fit.window:
                whole = replace(fit, window=None, readout=None)
                _check_grid(whole, trust, own := whole.all_misses(), _linearised(whole, own))
            else:
                _check_grid(fit, trust, misses, linearised if fit.constants else None)
        except BlowUpError:
            trust.warnings.append("The grid's bias is unknown: the solve on a finer one blew up.")
    is_alike = likeness(misses) > 0.5 and misfit > 0.02
    if fit.window is None and grid and (is_alike or (misfit > 0.3 and not _is_noise(fit, misfit))):
        trust.warnings.append(
            f"The fit still misses the observations by {misfit:.1%}. Unless that is their noise, "
            "check the equation, the initial state, the grid and the starting values."
        )
    if fit.closure and grid:
        segments = fit.segments()
        halved = replace(segments, time_grid=segments.time_grid.halved())
        change_in_time = root_mean_square(fit.misses(halved) - misses)
        if change_in_time > max(misfit, 1e-3):
            trust.warnings.append(
                f"Half the time step changes the fit by {change_in_time:.1%}, so the closure has "
                "learned the step's error too. Lower --model.step."
            )
    return trust


def _linearised(fit: Fit, misses: np.ndarray) -> tuple[Jacobian, np.ndarray]:
    if fit.fields.linearised:
        return fit.fields.linearised
    return Jacobian(fit.columns(fit.segments(), misses)), fit.prior().precision(misses)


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
    fit: Fit,
    trust: Trust,
    misses: np.ndarray,
    jacobian: Jacobian,
    precision: np.ndarray,
) -> None:
    if fit.fields.spurious > SPURIOUS:
        trust.warnings.append(
            "The learned initial state has taken up so much noise that the constants may be stuck "
            "near their starts. Their standard errors are widened, and only rough. Compare fits "
            "from other starts, or put a formula with constants in data.initial."
        )
    norms, starts = np.sqrt(jacobian.diagonal + precision), fit.problem.equation.unknowns
    shared, own = (normal := jacobian.normal(precision)).covariances()
    # The numbers that the fit took from the data: one for each unknown that no prior holds.
    taken = np.sum(1 - np.append(shared.diagonal(), own.diagonal(0, 1, 2)) * precision)
    freedom = len(misses) - taken
    for at, (name, value) in enumerate(fit.constants.items()):
        size, error = max(abs(value), abs(starts[name])), np.inf
        has_effect = norms[at] * (size or 1.0) > _NO_EFFECT * np.sqrt(len(misses))
        if has_effect and freedom > 0.5 and shared[at, at] * (norms[at] * _COLLINEAR) ** 2 < 1:
            influence = jacobian.times(normal.solve(np.eye(1, len(norms), at)[0]))
            # The second estimate allows for noise whose size differs between fields or places.
            sandwich = len(misses) * influence**2 @ misses**2
            error = float(np.sqrt(max(shared[at, at] * (misses @ misses), sandwich) / freedom))
            error /= max(1 - 2 * fit.fields.spurious, 0.01) ** 0.5
        trust.standard_errors[name] = error if np.isfinite(error) else None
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
            trust.warnings.append(f"The observations can't determine {name}: {why}, {more}")
        if name in fit.beliefs and value in fit.beliefs[name].bounds:
            trust.warnings.append(
                f"{name} ended on its bound, {value:g}: the observations favour a value beyond it."
            )


def _check_grid(
    fit: Fit, trust: Trust, misses: np.ndarray, linearised: tuple[Jacobian, np.ndarray] | None
) -> None:
    """By how the misses change on a finer grid, and the Gauss–Newton step that follows from it."""
    if linearised is None:
        part = fit.first_part()
        fit, misses = part, misses[np.isin(fit.observations.sample, part.observations.sample)]
    finer = replace(fit, problem=fit.problem.refined(2.0 if len(fit.problem.axes) == 1 else 1.5))
    change = (finer.at_stable_step() if finer.step else finer).all_misses() - misses
    points, size = " × ".join(map(str, finer.problem.points)), root_mean_square(change)
    if fit.problem.unknown_fields and size > max(root_mean_square(misses), _BIASED):
        trust.warnings.append(
            f"On {points} points the fit changes by {size:.1%}, more than it misses, so the "
            "learned fields make up for the grid's error too. Use more points."
        )
    if linearised is None:
        return
    jacobian, precision = linearised
    shifts = -jacobian.normal(precision).solve(jacobian.transposed(change))
    for (name, value), shift in zip(fit.constants.items(), shifts.tolist(), strict=False):
        if (error := trust.standard_errors[name]) is None:
            continue
        trust.grid_shifts[name] = shift
        if abs(shift) > max(_BIASED * abs(value), error / 3):
            trust.warnings.append(
                f"The grid biases {name}: on {points} points it would move from {value:.5g} to "
                f"about {value + shift:.5g}. Use more points."
            )
