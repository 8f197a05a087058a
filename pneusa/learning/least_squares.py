"""Levenberg–Marquardt with a Gaussian prior, for noise of unknown size."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.numerics.normal_equations import solve_normal

# Misses that come from a model's error are correlated, and outweigh a prior less than their count.
_INDEPENDENT_VALUES = 2000
_DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0)


@dataclass(frozen=True)
class Prior:
    """Independent Gaussians."""

    centre: np.ndarray
    # Infinite for a parameter that the data alone decide.
    width: np.ndarray

    def precision(self, misses: np.ndarray) -> np.ndarray:
        """What is added to the diagonal of JᵀJ."""
        return misses @ misses / min(len(misses), _INDEPENDENT_VALUES) / self.width**2

    def cost(self, point: np.ndarray, misses: np.ndarray) -> float:
        """Minus twice the log posterior, per independent value."""
        penalty = np.sum(((point - self.centre) / self.width) ** 2)
        independent = min(len(misses), _INDEPENDENT_VALUES)
        return float(np.log(np.mean(misses**2) + 1e-30) + penalty / independent)


def solve(gram: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    return solve_normal(torch.tensor(gram), torch.tensor(right), ridge).numpy()


def minimise(
    misses_at: Callable[[np.ndarray], np.ndarray],
    jacobian_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    point: np.ndarray,
    prior: Prior,
    *,
    enough: float,
    floor: float,
    iterations: int,
    on_step: Callable[[np.ndarray], None] = lambda misses: None,
) -> np.ndarray:
    """Stops at misses of the size `floor`, or once a step gains less than the share `enough`."""
    misses, level = misses_at(point), 0
    for _ in range(iterations):
        if np.mean(misses**2) < floor**2:
            break
        try:
            jacobian = jacobian_at(point, misses)
        except BlowUpError:
            break
        cost, precision = prior.cost(point, misses), prior.precision(misses)
        normal = jacobian.T @ jacobian + np.diag(precision)
        slope = jacobian.T @ misses + precision * (point - prior.centre)
        gained = 0.0
        for level in range(max(0, level - 2), len(_DAMPINGS)):  # noqa: B020
            step = solve(normal, -slope[:, None], _DAMPINGS[level])[:, 0]
            if not -slope @ step > 1e-3 * enough * (misses @ misses):
                break
            try:
                trial = misses_at(point + step)
            except BlowUpError:
                continue
            if (gained := cost - prior.cost(point + step, trial)) > 0:
                point, misses = point + step, trial
                on_step(misses)
                break
        if not gained > enough:
            break
    return point
