"""The size of each observation's noise, as it is given or as the residuals show it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from pneusa.errors import InputError
from pneusa.inverse.derivatives import pushed
from pneusa.inverse.estimate import Constants, Theta
from pneusa.inverse.fit import Fit
from pneusa.problem.noise_model import NoiseModel
from pneusa.problem.observations import Observations
from pneusa.problem.unknowns import Prior

# As a share of a quantity's spread, a smaller misfit may be the solver's own.
_LEAST = 1e-4
_ITERATIONS, _HALVINGS = 50, 30


class Sizes(NamedTuple):
    """Standard deviations by value.

    Attributes:
        given: By a file or by the noise model; NaN where neither has one.
        found: The same, unless the residuals are larger beyond chance, or else the quantity's.
        constants: The noise model's, at their greatest likelihood, with their `errors`.
    """

    given: np.ndarray
    found: np.ndarray
    constants: Constants
    errors: dict[str, float | None]


def noise_sizes(
    fit: Fit, seen: Observations, misses: np.ndarray, taken: np.ndarray, model: NoiseModel
) -> Sizes:
    """`misses` are the model less the values, and `taken` the share of each that the fit took."""
    given, constants, errors = seen.sigmas, Constants(), dict[str, float | None]()
    if model.sigmas:
        modelled, constants, errors = _modelled(fit, seen, misses, 1 - taken.mean(), model)
        given = np.where(np.isin(seen.quantity, [*model.sigmas]), modelled, given)
    is_given = np.isfinite(given)
    found, groups = np.where(is_given, given, seen.spreads), 2 * seen.quantity + is_given
    pooled = np.sum((misses / seen.scales) ** 2) / max(np.sum(1 - taken), 0.5)
    for group in np.unique(groups):
        own = groups == group
        squares, freedom = np.sum((misses[own] / found[own]) ** 2), np.sum(1 - taken[own])
        if freedom < 1:
            found[own] = (
                found[own]
                if group % 2
                else np.sqrt(pooled) * seen.scales[own] + _LEAST * found[own]
            )
        elif not group % 2 or squares > freedom + 3 * np.sqrt(2 * freedom):
            found[own] *= np.sqrt(squares / freedom)
    return Sizes(given, found.clip(1e-150), constants, errors)


def weighted(seen: Observations, sizes: Sizes) -> Observations:
    least = np.where(np.isfinite(sizes.given), 0, _LEAST * seen.spreads)
    return replace(seen, sigmas=sizes.given).weighted(np.maximum(sizes.found, least))


def _modelled(
    fit: Fit, seen: Observations, misses: np.ndarray, freedom: float, model: NoiseModel
) -> tuple[np.ndarray, Constants, dict[str, float | None]]:
    """By Fisher's scoring: each step regresses ((miss/σ)² − 1)/2 on the slopes of log σ."""
    is_own, predicted = np.isin(seen.quantity, [*model.sigmas]), seen.observed + misses
    own, squares = seen.where(is_own), misses[is_own] ** 2 / max(freedom, 0.1)
    names = [name for name in fit.estimate.constants if name in fit.held]
    problem, point = (
        fit.estimate.applied(fit.problem),
        np.array([float(fit.theta[n]) for n in names]),
    )
    bounds = np.reshape([fit.priors.get(name, Prior()).bounds for name in names], (-1, 2)).T

    def sigmas(theta: Theta) -> torch.Tensor:
        return model(problem.with_constants(theta), own, predicted[is_own])

    def theta_at(point: np.ndarray) -> Theta:
        return dict(zip(names, torch.tensor(point), strict=True))

    def cost(point: np.ndarray) -> float:
        found = sigmas(theta_at(point)).numpy()
        is_valid = (found > 0).all() and np.isfinite(found).all()
        return float(np.sum(2 * np.log(found) + squares / found**2)) if is_valid else np.inf

    if cost(point) == np.inf:
        values = sigmas(theta_at(point)).numpy()
        at = int(np.argmin(np.nan_to_num(values, nan=-1.0, posinf=-1.0)))
        name = [*problem.equation.quantities][own.quantity[at]]
        raise InputError(
            f"data.noise_model.{name}.sigma is {values[at]:g} at t = {own.times[at]:g}, where "
            f"{name} = {predicted[is_own][at]:g}. Keep it positive, as in a + b*abs({name})."
        )
    errors = np.zeros(0)
    for _ in range(_ITERATIONS if names else 0):
        now, units = sigmas(theta_at(point)).numpy(), theta_at(np.eye(len(names)))
        slopes = pushed(sigmas, theta_at(point), units).numpy() / now
        norms = np.linalg.norm(slopes, axis=1).clip(1e-150)
        inverse = np.linalg.pinv(slopes.T / norms, 1e-7) / norms[:, None]
        errors, step = (
            np.linalg.norm(inverse, axis=1) / 2**0.5,
            inverse @ (squares / now**2 - 1) / 2,
        )
        trials, before = (
            ((point + step / 2**n).clip(*bounds) for n in range(_HALVINGS)),
            cost(point),
        )
        point = next((trial for trial in trials if cost(trial) < before), point)
        if before - cost(point) < 1e-4:
            break
    found = np.full(len(seen), np.nan)
    found[is_own] = sigmas(theta_at(point)).numpy()
    by_name = {name: float(error) or None for name, error in zip(names, errors, strict=True)}
    return found, dict(zip(names, point.tolist(), strict=True)), by_name
