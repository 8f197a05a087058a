"""How uncertain a fitted θ is, by the sandwich formula for the linearised problem.

For the Jacobian J, the prior's precision P, H = JᵀJ + P and the noise's covariance C, the error
of θ has the covariance H⁻¹ (JᵀCJ + s²P) H⁻¹. s² is the variance that P was weighed against.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from pneusa.inverse.covariance import Covariance
from pneusa.inverse.derivatives import jacobian
from pneusa.inverse.estimate import Posterior
from pneusa.inverse.fit import Fit, Residual
from pneusa.inverse.layout import Layout
from pneusa.inverse.normal_equations import Normal

# With more unknowns than the first, the second many draws stand for the covariance, or for the
# hat matrix the third. The fourth is how many values are held at once.
_MOST_EXACT, _DRAWS, _HAT_DRAWS, _VALUES = 256, 256, 32, 2**23
# How many times as accurate a finer solve's steps are.
_STRICTER = 8.0


class Laplace:
    """Each part is computed once it is wanted."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def residuals(self) -> np.ndarray:
        return self.fit.evaluated[1]

    @property
    def exists(self) -> bool:
        """Whether anything was fitted by least squares."""
        return bool(self.fit.parameters or self.fit.estimate.posterior)

    @cached_property
    @torch.no_grad()
    def posterior(self) -> Posterior:
        if self.fit.estimate.posterior:
            return self.fit.estimate.posterior()
        (residual, residuals), fit = self.fit.evaluated, self.fit.holding_fields()
        prior = (layout := Layout(fit)).prior(fit, residuals)
        weights = prior.precision(residuals), prior.noise(residuals)
        return Posterior(tuple(fit.constants), jacobian(residual, fit), *weights, layout)

    @property
    def layout(self) -> Layout | None:
        return self.posterior.layout

    @cached_property
    def normal(self) -> Normal:
        return self.posterior.jacobian.normal(self.posterior.precision)

    @cached_property
    def effective(self) -> float:
        """The numbers that the fit took from the data: one for each unknown that no prior holds."""
        shares = 1 - self.normal.variances() * self.posterior.precision
        return float(np.sum(shares * (self.posterior.jacobian.diagonal > 0)))

    @cached_property
    def absorbed(self) -> np.ndarray:
        """Rows whose outer products sum to the hat matrix J H⁻¹ Jᵀ."""
        count, linear = len(self.posterior.precision), self.posterior.jacobian
        if count <= 2 * _HAT_DRAWS:
            return linear.times(self._root_of(self.normal.solve(np.eye(count))))
        return linear.times(self._draws(_HAT_DRAWS, self._white, 1.0))

    @property
    def leverages(self) -> np.ndarray:
        """The hat matrix's diagonal."""
        return np.sum(self.absorbed**2, axis=0).clip(max=1)

    @cached_property
    def noise(self) -> Covariance:
        seen = None if self.fit.window else self.fit.observations
        return Covariance(seen, self.residuals, self.absorbed)

    def covariance(self, count: int) -> np.ndarray:
        """Of the first so many unknowns."""
        linear, own = self.posterior.jacobian, self.posterior
        rows = self.normal.solve(np.eye(count, len(own.precision)))
        noisy = [
            linear.transposed(self.noise.times(linear.times(part))) for part in self._few(rows)
        ]
        found = (np.concatenate(noisy) + own.noise * own.precision * rows) @ rows.T
        return (found + found.T) / 2

    @cached_property
    def root(self) -> np.ndarray:
        """Steps in θ whose outer products sum to its covariance."""
        if (count := len(self.posterior.precision)) <= _MOST_EXACT:
            return self._root_of(self.covariance(count))
        return self._draws(_DRAWS, self.noise.draw, self.posterior.noise)

    def shift(self, change: np.ndarray) -> np.ndarray:
        """The Gauss–Newton step that follows a change of the residuals."""
        return -self.normal.solve(self.posterior.jacobian.transposed(change))

    @cached_property
    def finer(self) -> Fit:
        fit = self.fit
        problem = fit.problem.refined(2.0 if len(fit.problem.axes) == 1 else 1.5)
        return replace(fit, problem=problem, strictness=_STRICTER * fit.strictness)

    @cached_property
    @torch.no_grad()
    def refinement(self) -> np.ndarray:
        """How the residuals change with more points and steps. It may blow up."""
        fit, (residual, residuals) = self.fit, self.fit.evaluated
        model, stepping = residual.fit, residual.fit.stepping
        if not fit.constants and fit.is_costly:
            model, rows = model.first_part()
            residuals = residuals[rows]
        elif stepping.tolerance:
            stepping = fit.stepping.loosened(stepping.tolerance / _STRICTER)
        finer = replace(model, problem=self.finer.problem, stepping=stepping)
        return Residual(finer).values(fit.theta) - residuals

    def _root_of(self, covariance: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(covariance.diagonal().clip(0)) + 1e-300
        values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
        return np.ascontiguousarray((vectors * np.sqrt(values.clip(0))).T * sizes)

    def _white(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((count, len(self.residuals)))

    def _draws(
        self, count: int, noise: Callable[[int, np.random.Generator], np.ndarray], variance: float
    ) -> np.ndarray:
        own, rng = self.posterior, np.random.default_rng(0)
        pulls = np.sqrt(variance * own.precision) * rng.standard_normal((count, len(own.precision)))
        parts = [part + own.jacobian.transposed(noise(len(part), rng)) for part in self._few(pulls)]
        return self.normal.solve(np.concatenate(parts)) / np.sqrt(count)

    def _few(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, min(len(rows), 1 + len(rows) * len(self.residuals) // _VALUES))
