"""After least squares: revises what it took for granted, and fits again, until nothing changes.

That is a measured initial state, the weights, the outliers, the functions' ranges and the grid.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from pneusa.errors import BlowUpError, InputError
from pneusa.inverse.dense import MOST_WORK
from pneusa.inverse.fit import ROUGH, Fit
from pneusa.inverse.functions import with_functions
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.measured import with_measured_starts
from pneusa.inverse.noise import root_mean_square
from pneusa.inverse.outliers import gross
from pneusa.inverse.stages import invert
from pneusa.inverse.weights import noise_sizes, weighted
from pneusa.problem.grids import MOST_WALL_POINTS
from pneusa.problem.noise_model import NoiseModel
from pneusa.problem.observations import Observations

_ROUNDS, _REFINEMENTS = 6, 4
# Weights have settled once they change by less than this share.
_SETTLED = 0.01
# The standard errors that a grid may move an unknown by, and the tolerances in any case.
SMALL_SHIFT, _TOLERANCES = 1 / 3, 10
# A refinement must leave less than this share of the change that the last one did.
_CONVERGING = 0.8


@torch.no_grad()
def settle(fit: Fit, every: Observations, model: NoiseModel) -> Laplace:
    """`every` value may be fitted, those that were set aside so far included."""
    now = Laplace(fit)
    if fit.window or not (fit.parameters or fit.fields):
        return now
    if (
        not (fit.closure or fit.estimate.restarts)
        and (trial := with_measured_starts(fit)) is not fit
    ):
        with suppress(BlowUpError):
            if (trial := invert(trial, is_near=True)).misfit() < 1.1 * fit.misfit():
                now = Laplace(trial)
    before = np.inf
    for left in reversed(range(_REFINEMENTS + 1)):
        for _ in range(_ROUNDS):
            if (revised := with_functions(_reweighted(now, every, model))) is now.fit:
                break
            now = Laplace(invert(revised, is_near=True))
        try:
            # A closure may stand in for what its grid misses.
            if not left or fit.closure or not _can_refine(now) or not is_biased(now):
                break
            if (change := root_mean_square(now.refinement)) > _CONVERGING * before:
                break
            now, before = Laplace(invert(now.finer, is_near=True)), change
        except (BlowUpError, InputError):
            break
    return now


def _reweighted(now: Laplace, every: Observations, model: NoiseModel) -> Fit:
    """It is the fit itself if its weights and its outliers have settled."""
    fit, own = now.fit, now.fit.observations
    seen, misses = own, now.residuals * own.scales
    if len(aside := own.lending_scales(every.without(own))):
        seen = own.joining(aside)
        misses = np.append(misses, fit.on(aside).values(fit.theta)[:-1] * aside.scales)
    kept = np.arange(len(seen)) if model.keeps_outliers else np.flatnonzero(~gross(seen, misses))
    is_same = np.array_equal(kept, np.arange(len(own)))
    is_even = not (model.sigmas or np.ptp(seen.quantity) or np.isfinite(seen.sigmas).any())
    if is_same and is_even:
        return fit
    # In the order that they had at first.
    by_index = np.argsort(every.index)
    kept = kept[np.argsort(by_index[every.index[by_index].searchsorted(seen.index[kept])])]
    taken = np.append(now.leverages, np.zeros(len(aside)))[kept]
    seen = own if is_same else seen.where(kept).rescaled()
    sizes = noise_sizes(fit, seen, misses[kept], taken, model)
    new = weighted(seen, sizes)
    if is_same:
        changes = np.append(new.scales / own.scales, (new.sigmas / own.sigmas)[new.sigmas > 0])
        if root_mean_square(np.log(changes)) < _SETTLED:
            return fit
    estimate = fit.estimate.with_constants(fit.estimate.constants | sizes.constants)
    return replace(fit, observations=new, estimate=estimate)


def _can_refine(now: Laplace) -> bool:
    fit, finer = now.fit, now.finer.problem
    unknowns = len(fit.constants) + sum(len(own.active) for own in fit.fields)
    work = unknowns * fit.evaluated[0].work * (np.prod(finer.points) / np.prod(fit.problem.points))
    is_dense = any(a.takes_conditions and a.points > MOST_WALL_POINTS for a in finer.axes)
    return not (fit.estimate.is_large or is_dense or 2 * work > MOST_WORK)


def is_biased(now: Laplace) -> bool:
    """Beside the errors of independent noise, as a grid's error would widen any others."""
    fit, change, residuals = now.fit, now.refinement, now.residuals
    least = _TOLERANCES * (fit.stepping.tolerance or 1e-6)
    noise = max(float(np.mean(residuals**2)), fit.observations.least_noise)
    # No unknown can move by more than the change's length, in units of the noise.
    if root_mean_square(change) < least or change @ change < SMALL_SHIFT**2 * noise:
        return False
    if len(change) < len(residuals):
        return root_mean_square(change) > max(noise**0.5, ROUGH)
    shift, values = now.shift(change), np.array([*fit.constants.values()])
    errors = np.sqrt(noise * now.normal.variances())[: len(values)]
    if (np.abs(shift[: len(values)]) > np.maximum(SMALL_SHIFT * errors, least * abs(values))).any():
        return True
    moved = now.posterior.jacobian.times(shift)
    is_learned = any(own.name and not own.given.noise for own in fit.fields)
    is_notable = moved @ moved > SMALL_SHIFT**2 * noise * max(now.effective, 1)
    return is_learned and is_notable and root_mean_square(moved) > ROUGH
