"""Solves that other solves are measured against."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np
import torch

from pneusa.errors import warn
from pneusa.problem.discretisation import Discretisation, Fields
from pneusa.problem.problem import Problem, nearest
from pneusa.solvers.adaptive import AdaptiveSolver
from pneusa.solvers.cache import Arrays, cached
from pneusa.solvers.finite_difference import leapfrog
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scales import Forcing, spectra_of
from pneusa.solvers.stability import stable_step
from pneusa.solvers.step_control import choose_time_grid, with_integrator
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, steps_for
from pneusa.spaces.bases import Basis

Coordinates = Sequence[np.ndarray]

FINER_TOLERANCE = 2.5e-7

_PAPER_STEP, _SAME_GRID_TOLERANCE = 0.001, 1e-6
# A spectral error falls fast, so on several axes a third more points show most of it.
_REFINEMENTS = {False: 1.3, True: 1.5}
_SAMPLES_PER_CELL = 25


def same_grid(discrete: Discretisation, coordinates: Coordinates) -> Fields:
    """The paper's: RK4 with a small step. It leaves the grid's own error unseen."""
    initial, system = discrete.initial_state(), direct_system(discrete)
    stepping = Stepping("rk4", min(_PAPER_STEP, stable_step(discrete, initial, "rk4")))
    time_grid = choose_time_grid(system, initial, stepping, check=False)
    states = Rollout(system, stepping)(initial, time_grid, label="reference")
    return discrete.fields(states, coordinates)


@torch.no_grad()
def same_grid_to_tolerance(discrete: Discretisation, coordinates: Coordinates) -> Fields:
    """The same, with steps that are chosen for a tolerance and end on every output."""
    stepping = Stepping("rk4", tolerance=_SAME_GRID_TOLERANCE)
    solver = AdaptiveSolver(
        direct_system(discrete), discrete.initial_state(), stepping, label="reference"
    )
    return discrete.fields(solver.solve(), coordinates)


@dataclass(frozen=True)
class Finer:
    """How a finer solve is made.

    Attributes:
        axes: The user's; by default ours, refined.
        tolerance: Of its steps. In one dimension it takes a 25th of that.
        work: The steps times grid points beyond which it gives up.
        converged: Whether it was asked for by name, as a reference that is beyond doubt.
        given: For an equation with noise, the steps that it takes instead.
    """

    axes: Sequence[Basis] | None = None
    tolerance: float = FINER_TOLERANCE
    dtype: torch.dtype = torch.float64
    work: float = np.inf
    converged: bool = False
    given: Stepping | None = None

    def pose(self, problem: Problem) -> Problem:
        if self.axes:
            return replace(problem, axes=tuple(self.axes))
        if problem.axes[1:]:
            return problem.refined(_REFINEMENTS[self.converged])
        # Between walls the cost grows as the third or fourth power of the points.
        return problem.refined(1.5 if problem.axes[0].takes_conditions else 2)


@torch.no_grad()
def finer(discrete: Discretisation, coordinates: Coordinates, how: Finer | None = None) -> Fields:
    """A solve on other points and other steps, both finer."""
    how, problem = how or Finer(), discrete.problem
    axes, fine = how.axes, Discretisation(how.pose(problem), how.dtype, discrete.grid.device)
    tolerance, fewest = how.tolerance, 2 if axes else 1
    if len(coordinates) == 1 and not axes:
        # The errors of a forcing's many periods mostly cancel, which step control can't count on.
        cells = len(Forcing.of(fine).cuts)
        tolerance, fewest = min(max(tolerance / 25, 1e-10 * cells), 1e-7), 2
    initial, onto = fine.initial_state(), fine.grid.interpolation(coordinates)
    if how.given:
        time_grid = choose_time_grid(direct_system(fine), initial, how.given, check=False)
        rollout = Rollout(direct_system(fine), time_grid.stepping)
        return fine.fields(rollout(initial, time_grid, label="finer solve"), coordinates)
    stepping = with_integrator(fine, initial, Stepping(tolerance=tolerance))
    spectra = spectra_of(fine, until=problem.times[1])
    solver = AdaptiveSolver(
        direct_system(fine),
        initial,
        stepping,
        label="finer solve",
        dense=fewest == 1,
        multistep=True,
        fewest=fewest,
        most=how.work / prod(initial.shape[1:]),
        watch=spectra.see,
    )
    states = [onto(solver.decode(encoded)).clone() for encoded in solver]
    if (tail := spectra.shares().max()) > (1e-3 if axes else 1e-2):
        warn(
            f"Even a grid of {' × '.join(map(str, fine.grid.shape))} points leaves {tail:.1%} of "
            "the solution in its top modes, so the errors here may be too low. "
            + ("Raise data.fine_points." if axes else "Use more points.")
        )
    fields = fine.assemble(torch.stack(states, dim=1), coordinates)
    return fine.with_given_start(fields, coordinates, problem.times)


def wave_differences(
    discrete: Discretisation, coordinates: Coordinates, *, converged: bool
) -> Fields:
    """u_tt = c2(y) Δu from rest, by finite differences: the paper's, or converged ones.

    The converged ones are finer across the layers, where they average 1/c² over each cell.
    """
    widths, step = ((0.02, 0.005), 0.002) if converged else ((0.01, 0.01), _PAPER_STEP)
    x, y = (
        axis.with_cells(axis.cells * int(steps_for(axis.spacing, width)))
        for axis, width in zip(discrete.grid.axes, widths, strict=True)
    )
    samples = _SAMPLES_PER_CELL if converged else 1
    problem = replace(discrete.problem, axes=(x, y))
    given = problem.coefficients["c2"]
    unprojected = getattr(given, "profile", given)
    exact = unprojected(problem.bindings().on((x, y.with_cells(y.cells * samples))))[0].numpy()
    slowness = np.pad(1 / exact, samples // 2, mode="edge").reshape(-1, samples).mean(axis=1)
    kept = np.ix_(nearest(x.coordinates, coordinates[0]), nearest(y.coordinates, coordinates[1]))
    trajectories = []
    for initial in problem.initial_values()[:, 0]:
        frames = leapfrog(
            initial,
            1 / slowness,
            (x.spacing, y.spacing),
            problem.times,
            step=min(step, 0.4 * y.spacing, 0.25 * x.spacing),
            fourth_order=converged,
        )
        trajectories.append([frame[kept] for frame in frames])
    return {"u": torch.from_numpy(np.array(trajectories))}


# By the names that `Case.reference_solver` takes, beside "finer".
_SOLVERS: dict[str, Callable[..., Fields]] = {
    "same grid": same_grid,
    "same grid to tolerance": same_grid_to_tolerance,
    "differences": partial(wave_differences, converged=False),
    "converged differences": partial(wave_differences, converged=True),
}


def cached_solve(
    solver: str,
    discrete: Discretisation,
    coordinates: Coordinates,
    names: Sequence[str],
    how: Finer | None = None,
) -> Fields:
    """Some fields of a reference solve, on the CPU. `how` is for the finer solve."""
    problem, how = discrete.problem, how or Finer()

    def compute() -> Arrays:
        solve = partial(finer, how=how) if solver == "finer" else _SOLVERS[solver]
        fields = solve(discrete.exact, coordinates)
        return {f"field {name}": fields[name].cpu().numpy() for name in names}

    # A finer grid sees more of an initial state or a coefficient than ours does.
    posed = problem.fingerprint(), how.pose(problem).fingerprint(), problem.t_train
    key = (*posed, names, bool(how.axes), how.tolerance, how.dtype, how.given)
    found = cached(solver.replace(" ", "-"), (*key, *coordinates), compute)
    return {name: torch.from_numpy(found[f"field {name}"]) for name in names}
