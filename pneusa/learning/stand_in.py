"""A cheaper model for a fit's derivatives: a coarser grid, and longer steps.

The misses themselves always come from the user's own model, so a stand-in changes how fast a fit
converges, and hardly where to.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import ceil

import numpy as np
from scipy.fft import next_fast_len

from pneusa.errors import BlowUpError, InputError
from pneusa.learning.fitting import Fit, root_mean_square
from pneusa.learning.segments import Segments
from pneusa.solvers.stability import stable_step
from pneusa.solvers.step_control import with_integrator

_FEWEST_CELLS, _FEWEST_STEPS = 12, 16
_COARSENINGS = (1 / 16, 1 / 8, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 5 / 6, 1.0)


def stand_in(
    fit: Fit, segments: Segments, misses: np.ndarray, tolerance: float, *, holds_modes: bool
) -> tuple[Fit, Segments, np.ndarray]:
    """The cheapest one whose misses are within `tolerance` of the fit's, with its own of both.

    With `holds_modes`, its grid resolves the fields' active modes.
    """
    time_grid = segments.time_grid
    # A closure belongs to its grid and its step, and a switch needs a step to end on it.
    if fit.closure is None and len(time_grid.steps) == len(time_grid.nodes) - 1:
        for grid in _coarser(fit, holds_modes=holds_modes):
            found = _longest_step(grid, segments, misses, tolerance)
            if found and found[1].work < segments.work:
                return found
    return fit, segments, misses


def _coarser(fit: Fit, *, holds_modes: bool) -> Iterator[Fit]:
    grids = []
    for factor in _COARSENINGS:
        axes = []
        for axis in fit.problem.axes:
            cells = max(_FEWEST_CELLS, ceil(factor * axis.cells))
            cells = (
                cells
                if axis.prefers_matrix and not axis.periodic
                else next_fast_len(cells, real=True)
            )
            axes.append(axis.with_cells(cells) if cells < axis.cells else axis)
        grids.append(tuple(axes))
    for grid in dict.fromkeys(grids):
        problem = replace(fit.problem, axes=grid)
        kept = [
            a.with_cells(a.cells * n // a.points) for a, n in zip(grid, problem.modes, strict=True)
        ]
        is_held = all(m.series.held_by(kept)[m.active].all() for m in fit.fields.members)
        if is_held or not holds_modes or grid == fit.problem.axes:
            yield replace(fit, problem=problem)


def at_stable_step(fit: Fit, segments: Segments) -> Fit:
    """With the longest even step that the unknowns allow as they stand."""
    discrete, initial = fit.system().discrete, fit.first_states()[:, : len(fit.problem.samples)]
    stepping = with_integrator(discrete, initial, replace(fit.stepping, step=None, substeps=None))
    stable = stable_step(discrete, initial, str(stepping.integrator))
    step = min(stable, segments.time_grid.nodes[-1] / _FEWEST_STEPS, fit.step or np.inf)
    return replace(fit, stepping=stepping, step=float(step))


def _longest_step(
    fit: Fit, segments: Segments, misses: np.ndarray, tolerance: float
) -> tuple[Fit, Segments, np.ndarray] | None:
    """Halves the step until the misses agree, or until that has stopped helping."""
    try:
        fit = at_stable_step(fit, segments)
    except (BlowUpError, InputError):
        return None
    before, shortest = np.inf, 0.7 * float(np.mean(segments.time_grid.steps))
    assert fit.step is not None
    step = fit.step
    while True:
        fit, error = replace(fit, step=step), np.inf
        with suppress(BlowUpError):
            found = fit.misses(own := fit.segments())
            if (error := root_mean_square(found - misses)) <= tolerance:
                return fit, own, found
        if step / 2 < shortest or 0.7 * before < error < 0.5:
            return None
        before, step = error, step / 2
