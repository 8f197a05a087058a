"""One stage of a fit: Gauss–Newton, or L-BFGS where a dense Jacobian would cost too much."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch

from pneusa.inverse.dense import LevenbergMarquardt, TooLargeError
from pneusa.inverse.estimate import Estimate, Posterior
from pneusa.inverse.fit import Fit
from pneusa.inverse.matrix_free import descend, sampled_posterior


@torch.no_grad()
def minimise(
    fit: Fit, *, final: bool = True, is_near: bool = False, give_up: float = np.inf
) -> Estimate:
    """The most probable θ near the fit's. Each iteration goes into the fit's history.

    Args:
        final: Otherwise it only has to come near.
        is_near: Whether it starts from a fit to most of the same observations.
        give_up: It ends after one step if more than this share of its information on the
            constants is spurious.
    """
    key, history = fit.digest(final, is_near, give_up), fit.history
    estimate, is_done = history.recall(key, fit.estimate)

    def on_step(reached: Estimate) -> None:
        history.record(key, reached, is_done=False)
        figures = {"misfit": reached.misfit, **fit.at(reached).constants}
        history.watch({f"least_squares/{name}": value for name, value in figures.items()})

    def is_large() -> bool:
        return estimate.is_large and bool(fit.fields)

    dense = LevenbergMarquardt(fit.at(estimate), fit.theta, final=final)
    if not (is_done or is_large()):
        try:
            estimate = dense.descend(on_step, give_up)
        except TooLargeError:
            estimate = replace(dense.fit.estimate, is_large=True)
    if is_large() and not is_done:
        estimate = descend(fit.at(estimate), on_step, final=final, is_near=is_near)
    history.record(key, estimate, is_done=True)

    @cache
    @torch.no_grad()
    def posterior() -> Posterior:
        return sampled_posterior(fit.at(estimate)) if is_large() else dense.posterior()

    return replace(estimate, posterior=posterior) if fit.fields else estimate
