"""A cheaper model for a fit's derivatives: a coarser grid, and longer steps.

The misses themselves always come from the user's own model, so a stand-in changes how fast a fit
converges, and hardly where to.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import ceil, prod

import numpy as np
from scipy.fft import next_fast_len

from pneusa.errors import BlowUpError, InputError
from pneusa.inverse.fit import Fit, root_mean_square
from pneusa.solvers.time_grid import TimeGrid

_FEWEST_CELLS = 12
_COARSENINGS = (1 / 16, 1 / 8, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 5 / 6, 1.0)
# A stand-in has to save this share of the work.
_SAVING = 0.2


def stand_in(
    fit: Fit, time_grid: TimeGrid, misses: np.ndarray, tolerance: float, *, holds_modes: bool
) -> Fit:
    """The cheapest one whose misses are within `tolerance` of the fit's; perhaps the fit itself.

    With `holds_modes`, its grid resolves the fields' active modes.
    """
    # A closure belongs to its grid and its step, and a switch needs a step to end on it.
    if fit.closure or len(time_grid.steps) < len(time_grid.nodes) - 1:
        return fit
    part, step = fit.first_part(), float(time_grid.steps.mean())
    wanted = misses[np.isin(fit.observations.sample, part.observations.sample)]
    for coarse in _coarser(part, holds_modes=holds_modes):
        share = prod(coarse.problem.points) / prod(fit.problem.points)
        shortest = step * max(0.7, share / (1 - _SAVING))
        if found := _longest_step(replace(coarse, step=None), wanted, tolerance, shortest):
            return replace(found, observations=fit.observations)
    return fit


def _coarser(fit: Fit, *, holds_modes: bool) -> Iterator[Fit]:
    grids = []
    for factor in _COARSENINGS:
        axes = []
        for axis in fit.problem.axes:
            cells = max(_FEWEST_CELLS, ceil(factor * axis.cells))
            if axis.boundary == "periodic" or not axis.prefers_matrix:
                cells = next_fast_len(cells, real=True)
            axes.append(axis.with_cells(cells) if cells < axis.cells else axis)
        grids.append(tuple(axes))
    for grid in dict.fromkeys(grids):
        problem = replace(fit.problem, axes=grid)
        pairs = zip(grid, problem.modes, strict=True)
        kept = [axis.with_cells(axis.cells * modes // axis.points) for axis, modes in pairs]
        is_held = all(m.series.held_by(kept)[m.active].all() for m in fit.fields.members)
        if is_held or not holds_modes or grid == fit.problem.axes:
            yield replace(fit, problem=problem)


def _longest_step(fit: Fit, misses: np.ndarray, tolerance: float, shortest: float) -> Fit | None:
    """Halves the step until the misses agree, or until that has stopped helping."""
    try:
        fit = fit.at_stable_step()
    except (BlowUpError, InputError):
        return None
    before, step = np.inf, fit.step or 0.0
    while step >= shortest:
        fit, error = replace(fit, step=step), np.inf
        with suppress(BlowUpError):
            error = root_mean_square(fit.all_misses() - misses)
        if error <= tolerance:
            return fit
        if 0.7 * before < error < 0.5:
            break
        before, step = error, step / 2
    return None
