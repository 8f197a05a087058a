"""Solves that other solves are measured against, in double precision."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import warn
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scheme import Scheme, steps_for
from pneusa.solvers.space import Space
from pneusa.solvers.step_control import choose_integrator, march, stable_step
from pneusa.solvers.system import direct_system

# Field to values, shaped (sample, time, *space).
Fields = dict[str, Tensor]


def same_grid_reference(space: Space, coordinates: Sequence[np.ndarray], *, step: float) -> Fields:
    """RK4 with a small step: it leaves the grid's own error unseen."""
    times, initial = space.problem.times, space.initial_state()
    step = min(step, stable_step(space, initial, 0.0, "rk4"))
    scheme = Scheme.dividing("rk4", times, steps_for(np.diff(times), step))
    states = Rollout(direct_system(space), "rk4")(initial, scheme, label="reference")
    return space.fields(states, coordinates)


def finer_reference(space: Space, coordinates: Sequence[np.ndarray]) -> Fields:
    """A solve that is finer in space and in time, evaluated on `coordinates`."""
    factor, tolerance = (2.0, 1e-9) if len(coordinates) == 1 else (1.5, 1e-6)
    fine = space.posing(space.problem.refined(factor))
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
    return space.assemble(torch.stack(states, dim=1), coordinates)
