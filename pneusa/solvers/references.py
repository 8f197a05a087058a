"""Solves that other solves are measured against, in double precision."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from pneusa.errors import warn
from pneusa.numerics.bases import Basis
from pneusa.problem.discretisation import Discretisation, Fields
from pneusa.problem.problem import nearest
from pneusa.solvers.cache import Arrays, cached
from pneusa.solvers.finite_difference import leapfrog
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scales import Forcing, unresolved_share
from pneusa.solvers.step_control import March, choose_time_grid, stable_step, with_integrator
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, steps_for

Coordinates = Sequence[np.ndarray]

_PAPER_STEP = 0.001
_SAMPLES_PER_CELL = 25


def same_grid(discrete: Discretisation, coordinates: Coordinates) -> Fields:
    """The paper's: RK4 with a small step. It leaves the grid's own error unseen."""
    initial, system = discrete.initial_state(), direct_system(discrete)
    stepping = Stepping("rk4", min(_PAPER_STEP, stable_step(discrete, initial, "rk4")))
    time_grid = choose_time_grid(system, initial, stepping, check=False)
    states = Rollout(system, stepping)(initial, time_grid, label="reference")
    return discrete.fields(states, coordinates)


@torch.no_grad()
def finer(
    discrete: Discretisation, coordinates: Coordinates, axes: Sequence[Basis] | None = None
) -> Fields:
    """A solve on other points and other steps, both finer; on the user's `axes`, if given."""
    problem = discrete.problem
    factor, tolerance, fewest = (2.0, 1e-9, 3) if len(coordinates) == 1 else (1.5, 1e-6, 2)
    if axes:
        fine, tolerance, fewest = discrete.posing(replace(problem, axes=tuple(axes))), 1e-6, 2
    else:
        fine = discrete.posing(problem.refined(factor))
    # The errors of a forcing's many periods mostly cancel, which step control doesn't count on.
    tolerance = max(tolerance, min(1e-7, 1e-9 * len(Forcing.of(fine).cuts) / 10))
    initial, onto = fine.initial_state(), fine.grid.interpolation(coordinates)
    stepping = with_integrator(fine, initial, Stepping(tolerance=tolerance))
    states = []
    for state in March(direct_system(fine), initial, stepping, label="finer solve", fewest=fewest):
        states.append(onto(state).clone())
    if (tail := unresolved_share(fine, state, problem.times[-1])) > (1e-3 if axes else 1e-2):
        warn(
            f"Even a grid of {' × '.join(map(str, fine.grid.shape))} points leaves {tail:.1%} of "
            "the solution in its top modes, so the errors here may be too low. "
            + ("Raise data.fine_points." if axes else "Use more points.")
        )
    return discrete.assemble(torch.stack(states, dim=1), coordinates)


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
    problem, tensor = replace(discrete.problem, axes=(x, y)), discrete.grid.tensor
    given = problem.coefficients["c2"]
    unprojected = getattr(given, "profile", given)
    exact = unprojected(problem.bindings().on((x, y.with_cells(y.cells * samples))))[0].numpy()
    slowness = np.pad(1 / exact, samples // 2, mode="edge").reshape(-1, samples).mean(axis=1)
    rows, columns = (
        torch.tensor(nearest(axis.coordinates, wanted), device=discrete.grid.device)
        for axis, wanted in zip((x, y), coordinates, strict=True)
    )
    trajectories = []
    for initial in problem.initial_values()[:, 0]:
        frames = leapfrog(
            tensor(initial),
            tensor(1 / slowness),
            (x.spacing, y.spacing),
            problem.times,
            step=min(step, 0.4 * y.spacing, 0.25 * x.spacing),
            fourth_order=converged,
        )
        trajectories.append(torch.stack([frame[rows[:, None], columns] for frame in frames]))
    return {"u": torch.stack(trajectories)}


# By the names that `Case.reference_solver` takes, beside "finer".
_SOLVERS: dict[str, Callable[..., Fields]] = {
    "same grid": same_grid,
    "differences": partial(wave_differences, converged=False),
    "converged differences": partial(wave_differences, converged=True),
}


def cached_solve(
    solver: str,
    discrete: Discretisation,
    coordinates: Coordinates,
    names: Sequence[str],
    axes: Sequence[Basis] | None = None,
) -> Fields:
    """Some fields of a reference solve, on the CPU. `axes` are for the finer solve."""
    problem = discrete.problem

    def compute() -> Arrays:
        solve = partial(finer, axes=axes) if solver == "finer" else _SOLVERS[solver]
        fields = solve(discrete.exact, coordinates)
        return {f"field {name}": fields[name].cpu().numpy() for name in names}

    # A finer grid sees more of an initial state or a coefficient than ours does.
    fine = replace(problem, axes=tuple(axes)) if axes else problem.refined(1.5)
    key = (problem.fingerprint(), fine.fingerprint(), bool(axes), problem.t_train, names)
    found = cached(solver.replace(" ", "-"), (*key, *coordinates), compute)
    return {name: torch.from_numpy(found[f"field {name}"]) for name in names}
