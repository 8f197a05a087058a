"""Chooses the fields' priors: those under which the observations are most probable."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pneusa.inverse.fields import Field
from pneusa.inverse.series import Smoothness

# For the fields' priors as they stand: minus twice the log evidence, and for each field its
# slope along the logarithm of every mode's variance.
Evidence = Callable[[], tuple[float, list[np.ndarray]]]

# 1/ν, from nearly a Gaussian covariance to an exponential one.
_ROUGHNESS = (0.02, 2.0)
_EVALUATIONS = 15


def choose_priors(
    members: Sequence[Field], evidence: Evidence, *, keeps_order: bool = False
) -> None:
    """Changes whatever the user left open, each by a factor of e at most."""
    from scipy.optimize import approx_fprime, minimize

    def adopt(logs: np.ndarray) -> None:
        for member, own in zip(members, np.split(logs, len(members)), strict=True):
            member.smoothness = Smoothness.of_logs(own)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        adopt(logs)
        value, by_mode = evidence()
        slopes = [
            approx_fprime(member.smoothness.logs, partial(_tangent, member, slope), 1e-6)
            for member, slope in zip(members, by_mode, strict=True)
        ]
        return value + sum(m.smoothness.doubt(m.series) for m in members), np.concatenate(slopes)

    start = np.concatenate([member.smoothness.logs for member in members])
    limits = np.concatenate([_limits(member, keeps_order=keeps_order) for member in members])
    options = {"maxfun": _EVALUATIONS, "gtol": 0.1, "ftol": 0}
    adopt(minimize(cost, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x)


def _tangent(member: Field, slope: np.ndarray, logs: np.ndarray) -> float:
    smoothness = Smoothness.of_logs(logs)
    return slope @ np.log(smoothness.variances(member.series)) + smoothness.doubt(member.series)


def _limits(member: Field, *, keeps_order: bool) -> np.ndarray:
    axes, belief, now = member.series.axes, member.belief, member.smoothness.logs[:, None]
    low = np.log([1e-300, *(axis.spacing for axis in axes), _ROUGHNESS[0]])
    high = np.log([member.limit, *(axis.length for axis in axes), _ROUGHNESS[1]])
    is_given = [bool(belief.strength), *[bool(belief.lengths)] * len(axes), keeps_order]
    limits = np.clip(now + np.array([-1, 1]), low[:, None], high[:, None])
    return np.where(np.array(is_given)[:, None], now, limits)
