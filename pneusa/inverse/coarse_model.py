"""A cheaper model for a fit's derivatives: a coarser grid, longer steps and fewer digits.

The residuals themselves always come from the user's own model, so a coarse model changes how fast
a fit converges, and hardly where to.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pneusa.errors import BlowUpError, InputError
from pneusa.inverse.fit import ROUGH, Fit, Residual
from pneusa.inverse.noise import root_mean_square

_FEWEST_CELLS, _FEWEST_STEPS = 12, 16
_COARSENINGS = (1 / 16, 1 / 8, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 5 / 6)
# A coarse model has to save this share of the work.
_SAVING = 0.2
# The search costs about as much as a Jacobian of so many modes × grid values × steps.
_SEARCH_WORK = 1e7


def coarse_model(fit: Fit, own: Residual, residuals: np.ndarray, tolerance: float) -> Residual:
    """The cheapest whose residuals at the fit's θ are within `tolerance`; perhaps its `own`."""
    # A closure belongs to its grid and its step, and a switch needs a step to end on it.
    if fit.closure or own.time_grid.has_jumps:
        return own
    modes = sum(len(field.active) for field in fit.fields)
    if not fit.estimate.is_large and modes * own.work < _SEARCH_WORK:
        return own
    part, rows = replace(fit, device=own.fit.device, fewest_steps=_FEWEST_STEPS).first_part()
    part = part.in_single_precision() if root_mean_square(residuals) > ROUGH else part
    most = (1 - _SAVING) * own.work * own.parts[0][1].work / sum(s.work for _, s in own.parts)

    def tried(model: Fit, accuracy: float | None, most: float) -> Residual | None:
        stepping = replace(fit.stepping, step=None, substeps=None, stride=1, tolerance=accuracy)
        with suppress(BlowUpError, InputError):
            found = Residual(replace(model, stepping=stepping))
            if found.work <= most:
                error = root_mean_square(found.values(fit.theta) - residuals[rows])
                return found if error <= tolerance else None
        return None

    for model in _grids(part):
        # Steps that stability alone limits are the fewest, and the quickest to choose.
        if found := tried(model, None, most) or tried(model, tolerance / 2, most):
            return (
                found if rows.all() else Residual(replace(found.fit, observations=fit.observations))
            )
    return own


def _grids(fit: Fit) -> Iterator[Fit]:
    """From the coarsest. For a dense Jacobian, each resolves the fields' active modes."""
    given, grids = fit.problem.axes, []
    for factor in _COARSENINGS:
        pairs = zip(fit.problem.refined(factor).axes, given, strict=True)
        cells = ((own, max(_FEWEST_CELLS, coarse.cells)) for coarse, own in pairs)
        grids.append(tuple(own.with_cells(n) if n < own.cells else own for own, n in cells))
    for grid in dict.fromkeys([*grids, given]):
        problem = replace(fit.problem, axes=grid)
        modes = zip(grid, problem.modes, strict=True)
        kept = [axis.with_cells(axis.cells * n // axis.points) for axis, n in modes]
        is_held = all(field.held_by(kept)[field.active].all() for field in fit.fields)
        if is_held or fit.estimate.is_large or grid == given:
            yield replace(fit, problem=problem)
