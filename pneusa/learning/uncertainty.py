"""How far a fit can be trusted: standard errors, and the bias from the grid and the time step."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.learning.fitting import Constants, Fit
from pneusa.learning.least_squares import solve

# A constant is undetermined if the others can mimic all but this share of its effect, ...
_COLLINEAR = 1e-4
# ... if doubling it would change the observed values by less than this, ...
_NO_EFFECT = 1e-7
# ... or if its standard error is more than this share of it.
_VAGUE = 0.25
_BIASED = 2e-3


@dataclass
class Trust:
    # None for a constant about which the observations say nothing.
    standard_errors: dict[str, float | None] = field(default_factory=dict)
    # How far each constant would move on a finer grid.
    grid_shifts: Constants = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@torch.no_grad()
def assess(fit: Fit, *, grid: bool) -> Trust:
    trust, segments = Trust(), fit.segments()
    misses = fit.misses(segments)
    if fit.constants:
        errors = _standard_errors(fit, misses, fit.jacobian(segments, misses))
        for (name, value), error in zip(fit.constants.items(), errors.tolist(), strict=True):
            trust.standard_errors[name] = error if np.isfinite(error) else None
            if not error < _VAGUE * abs(value):
                why = f"it is {value:.3g} ± {error:.2g}"
                why = why if np.isfinite(error) else "other values fit them as well"
                trust.warnings.append(
                    f"The observations can't determine {name}: {why}. Take it out of data.learn, "
                    "or observe more fields, places or times."
                )
    if fit.constants and grid:
        _check_grid(fit, trust)
    misfit = np.sqrt(np.mean(misses**2))
    # Neighbouring misses are alike if the model is wrong, and unrelated if they are noise.
    alike = misses[1:] @ misses[:-1] > 0.5 * (misses @ misses)
    if fit.window is None and grid and (misfit > 0.3 or (alike and misfit > 0.02)):
        trust.warnings.append(
            f"The fit still misses the observations by {misfit:.1%}. Unless that is their noise, "
            "check the equation, the initial state, the grid and the starting values."
        )
    if fit.closure and grid:
        halved = replace(segments, time_grid=segments.time_grid.halved())
        change = np.sqrt(np.mean((fit.misses(halved) - misses) ** 2))
        if change > max(misfit, 1e-3):
            trust.warnings.append(
                f"Half the time step changes the fit by {change:.1%}, so the closure has learned "
                "the step's error too. Lower --model.step."
            )
    return trust


def _standard_errors(fit: Fit, misses: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    count, freedom = len(fit.constants), len(misses) - len(fit.constants)
    precision = fit.prior().precision(misses)
    normal = jacobian.T @ jacobian + np.diag(precision)
    inverse = solve(normal, np.eye(len(normal), count), 1e-13).T
    # Each constant's variance, times its own information: how far the others can mimic it.
    norms = np.sqrt(normal.diagonal()[:count]) + 1e-150
    own = inverse.diagonal() * norms**2
    # The second estimate allows for noise whose size differs between fields or places.
    sandwich = len(misses) * (norms[:, None] * inverse @ jacobian.T) ** 2 @ misses**2
    variance = np.maximum(own * (misses @ misses), sandwich)
    effect = norms * fit.sizes / np.sqrt(len(misses))
    known = (effect > _NO_EFFECT) & (freedom > 0) & (own * _COLLINEAR**2 < 1)
    return np.where(known, np.sqrt(variance / max(freedom, 1)) / norms, np.inf)


def _check_grid(fit: Fit, trust: Trust) -> None:
    """By one Gauss–Newton step on a finer grid."""
    problem = fit.problem.refined(2.0 if len(fit.problem.axes) == 1 else 1.5)
    finer = replace(fit, problem=problem, readout=None, window=None)
    points = " × ".join(map(str, problem.points))
    try:
        segments = finer.segments()
        misses = finer.misses(segments)
        jacobian = finer.jacobian(segments, misses) * fit.sizes
    except BlowUpError:
        trust.warnings.append(f"The grid's bias is unknown: the solve blew up on {points} points.")
        return
    shifts = np.linalg.lstsq(jacobian, -misses, rcond=1e-6)[0] * fit.sizes
    for (name, value), shift in zip(fit.constants.items(), shifts.tolist(), strict=True):
        if (error := trust.standard_errors[name]) is None:
            continue
        trust.grid_shifts[name] = shift
        if abs(shift) > max(_BIASED * abs(value), error / 3):
            trust.warnings.append(
                f"The grid biases {name}: on {points} points it would move from {value:.5g} to "
                f"about {value + shift:.5g}. Use more points."
            )
