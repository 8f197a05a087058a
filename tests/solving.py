"""Poses and solves small problems without a trainer."""

import numpy as np
import torch

from pneusa.data import Custom
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.background import background_states, initial_perturbation, solve_background
from pneusa.solvers.closure import ClosureTerm, FeatureMap
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.step_control import choose_time_grid
from pneusa.solvers.system import RightHandSide, direct_system, perturbation_system
from pneusa.solvers.time_grid import Stepping


def axis(boundary="periodic", points=32, span=None, **more):
    """By default sin(x) or cos(x) is the first mode."""
    span = span or [0, "2*pi" if boundary == "periodic" else "pi"]
    return {"range": span, "points": points, "boundary": boundary, **more}


def pose(equations, initial, x=None, *, t_end=1.0, outputs=3, dtype=torch.float64, **settings):
    """A lone expression is that of the field u."""
    equations, initial = (v if isinstance(v, dict) else {"u": v} for v in (equations, initial))
    settings.setdefault("axes", {"x": x or axis()})
    data = Custom(equations=equations, initial=initial, t_end=t_end, outputs=outputs, **settings)
    return Discretisation(data.problem, dtype)


def mesh(discrete):
    """The output times and the coordinates, shaped to broadcast against (time, *space)."""
    return np.ix_(discrete.problem.times, *(a.coordinates for a in discrete.grid.axes))


def first_sample(discrete, states):
    return {name: values[0].numpy() for name, values in discrete.fields(states).items()}


def time_grid_for(discrete, **stepping):
    return choose_time_grid(Discretisation(discrete.problem), Stepping(**stepping))


def solve(discrete, **stepping):
    time_grid = time_grid_for(discrete, **stepping)
    states = Rollout(direct_system(discrete), time_grid.integrator)(
        discrete.initial_state(), time_grid
    )
    return first_sample(discrete, states)


def solve_perturbatively(discrete, *, closed=False, interpolation="hermite", **stepping):
    """The background, and its sum with the perturbation. `closed` adds the exact remainder."""
    time_grid = time_grid_for(discrete, **stepping)
    background = solve_background(discrete, time_grid, interpolation)
    system = perturbation_system(discrete, background)
    if closed:
        remainder = {str(i): term for i, term in enumerate(discrete.equation.remainder)}
        feature_map = FeatureMap(discrete.equation, remainder, {}, tuple(range(len(remainder))))
        system = system.closed_by(
            ClosureTerm(feature_map, lambda features: features.stacked(), 1.0)
        )
    coarse = background_states(discrete, background, time_grid)
    fine = Rollout(system, time_grid.integrator)(
        initial_perturbation(discrete, background), time_grid
    )
    return first_sample(discrete, coarse), first_sample(discrete, coarse + fine)


def initial_rate(discrete, t=0.0):
    """The right-hand side at the initial state, shaped (component, *space)."""
    rate = RightHandSide(direct_system(discrete))
    drive = rate.evaluator.drive(np.array([[t]]), np.zeros(1, int))
    return rate(discrete.initial_state(), tuple(part[0] for part in drive))[:, 0].numpy()


def error(found, wanted):
    wanted = np.broadcast_to(wanted, found.shape)
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def orders(errors):
    """Of convergence, for errors at halving steps or spacings."""
    return np.log2(np.divide(errors[:-1], errors[1:]))
