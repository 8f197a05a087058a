"""Solves that other solves are measured against, in double precision."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import warn
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.step_control import choose_integrator, march, stable_step
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import TimeGrid, steps_for

# Field to values, shaped (sample, time, *space).
Fields = dict[str, Tensor]


def same_grid_reference(
    discrete: Discretisation, coordinates: Sequence[np.ndarray], *, step: float
) -> Fields:
    """RK4 with a small step: it leaves the grid's own error unseen."""
    times, initial = discrete.problem.times, discrete.initial_state()
    step = min(step, stable_step(discrete, initial, 0.0, "rk4"))
    time_grid = TimeGrid.dividing("rk4", times, steps_for(np.diff(times), step))
    states = Rollout(direct_system(discrete), "rk4")(initial, time_grid, label="reference")
    return discrete.fields(states, coordinates)


def finer_reference(discrete: Discretisation, coordinates: Sequence[np.ndarray]) -> Fields:
    """A solve that is finer in space and in time, evaluated on `coordinates`."""
    factor, tolerance = (2.0, 1e-9) if len(coordinates) == 1 else (1.5, 1e-6)
    fine = discrete.posing(discrete.problem.refined(factor))
    onto = fine.grid.interpolation(coordinates)
    state = fine.initial_state()
    states = [onto(state)]
    for _, state in march(fine, choose_integrator(fine), tolerance, "finer solve", halved=True):
        states.append(onto(state))
    if (tail := fine.grid.tail_fraction(state)) > 1e-2:
        warn(
            f"Even a grid of {fine.grid.shape} points leaves {tail:.0%} of the solution in its top "
            "modes, so the errors here may be too low. Use more points."
        )
    return discrete.assemble(torch.stack(states, dim=1), coordinates)
