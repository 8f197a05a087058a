"""Empirical Bayes: the fields' priors are those under which the observations are most probable.

The evidence is that of the linearised problem; see MacKay, Bayesian Interpolation, 1992.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pneusa.inverse.fields import UnknownField
from pneusa.inverse.fit import Fit
from pneusa.inverse.layout import Layout
from pneusa.inverse.normal_equations import Diagonal, Jacobian
from pneusa.inverse.priors import Gaussians

_EVALUATIONS = 15
# The share of a Gauss–Newton step's promised gain that counts. With all of it, the priors could
# rule out the present θ for the sake of one that is never reached. The fixed point is the same.
_TRUST = 0.9


def with_fields(fit: Fit, fields: list[UnknownField]) -> Fit:
    changed = {field.key: field for field in fields}
    merged = tuple(changed.get(field.key, field) for field in fit.estimate.fields)
    return fit.at(replace(fit.estimate, fields=merged))


def choose_priors(
    fit: Fit, prior: Gaussians, curvature: Jacobian | Diagonal, gradient: np.ndarray, noise: float
) -> tuple[Fit, np.ndarray]:
    """The fit with its new priors, and the share of each unknown that the data determine.

    It changes whatever the user left open, each by a factor of e at most.

    Args:
        prior: The present one, of which the constants' and the readout's parts stay.
        curvature: JᵀJ, beside the `gradient` Jᵀr and the variance of the `noise`.
    """
    from scipy.optimize import approx_fprime, minimize

    layout, fields = Layout(fit), fit.fields
    offset, count = layout.gather(fit.theta) - prior.centre, layout.parameters
    shares = np.zeros(len(layout))

    def with_logs(logs: np.ndarray) -> list[UnknownField]:
        pairs = zip(fields, np.split(logs, len(fields)), strict=True)
        return [replace(field, prior=field.prior.of_logs(own)) for field, own in pairs]

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus twice the log evidence: the least cost, plus the log of the Occam factor."""
        trials = with_logs(logs)
        by_key = dict.fromkeys(layout.keys, 1.0) | {field.key: field.variances for field in trials}
        variances = np.append(prior.width[:count] ** 2, layout.gather(by_key)[count:])
        precision = noise / variances
        normal, pull = curvature.normal(precision), gradient + precision * offset
        step = normal.solve(pull)
        shares[count:] = (1 - normal.variances() * precision).clip(0, 1)[count:]
        value = (precision @ offset**2 - _TRUST * pull @ step) / noise + normal.log_determinant()
        value += np.log(variances[count:]).sum() + sum(f.prior.hyperprior(f.series) for f in trials)
        squares = _TRUST * (offset - step) ** 2 + (1 - _TRUST) * offset**2
        by_mode = layout.scatter(shares - squares / variances)
        slopes = [
            approx_fprime(f.prior.logs, partial(_linearised, f, by_mode[f.key].sum(axis=0)), 1e-6)
            for f in trials
        ]
        return value, np.concatenate(slopes)

    # Under a diagonal curvature, short waves converge last, and would pass for a smooth field.
    keeps_order = isinstance(curvature, Diagonal)
    start = np.concatenate([field.prior.logs for field in fields])
    limits = np.concatenate([_limits(field, keeps_order=keeps_order) for field in fields])
    options = {"maxfun": _EVALUATIONS, "gtol": 0.1, "ftol": 0}
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    return with_fields(fit, with_logs(best)), shares


def _linearised(field: UnknownField, slope: np.ndarray, logs: np.ndarray) -> float:
    """The cost, from its `slope` along the logarithm of each mode's variance."""
    prior = field.prior.of_logs(logs)
    return slope @ np.log(prior.variances(field.series)) + prior.hyperprior(field.series)


def _limits(field: UnknownField, *, keeps_order: bool) -> np.ndarray:
    axes, given, now = field.series.axes, field.given, field.prior.logs[:, None]
    low = np.log([1e-300, *(axis.spacing for axis in axes), field.prior.roughnesses[0]])
    high = np.log([field.limit, *(axis.length for axis in axes), field.prior.roughnesses[1]])
    is_given = [
        bool(given.strength),
        *[bool(given.lengths)] * len(axes),
        keeps_order or bool(given.noise),
    ]
    limits = np.clip(now + np.array([-1, 1]), low[:, None], high[:, None])
    return np.where(np.array(is_given)[:, None], now, limits)
