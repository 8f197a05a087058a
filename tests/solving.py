"""Poses and solves small problems without a trainer."""

import numpy as np
import torch

from pneusa import Simulator
from pneusa.problem.case import Case
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.background import background_states
from pneusa.solvers.closure import FeatureMap
from pneusa.solvers.methods import DirectMethod, PerturbativeMethod
from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.solvers.time_grid import Stepping


def axis(boundary="periodic", points=32, span=None, **more):
    """By default sin(x) or cos(x) is the first mode."""
    span = span or [0, "2*pi" if boundary == "periodic" else "pi"]
    return {"range": span, "points": points, "boundary": boundary, **more}


def pose(equations, initial, x=None, *, t_end=1.0, outputs=3, dtype=torch.float64, **settings):
    """A lone expression is that of the field u."""
    equations, initial = (v if isinstance(v, dict) else {"u": v} for v in (equations, initial))
    settings.setdefault("axes", {"x": x or axis()})
    data = Case(equations=equations, initial=initial, t_end=t_end, outputs=outputs, **settings)
    return Discretisation(data.problem, dtype)


def mesh(discrete):
    """The output times and the coordinates, shaped to broadcast against (time, *space)."""
    return np.ix_(discrete.problem.times, *(a.coordinates for a in discrete.grid.axes))


def first_sample(discrete, states):
    return {name: values[0].numpy() for name, values in discrete.fields(states).items()}


def simulator(discrete, method=None, closure=None, **stepping):
    return Simulator.of(discrete.problem, method or DirectMethod(), Stepping(**stepping), closure)


def time_grid_for(discrete, **stepping):
    return simulator(discrete, **stepping).time_grid(discrete)


def solve(discrete, **stepping):
    states, _ = simulator(discrete, **stepping).solve(discrete, discrete.initial_state())
    return first_sample(discrete, states)


class GivenTheRemainder(PerturbativeMethod):
    def feature_map(self, problem):
        remainder = {str(i): term for i, term in enumerate(problem.equation.remainder)}
        return FeatureMap(problem.equation, remainder, {}, tuple(range(len(remainder))))


class PassesOn(torch.nn.Module):
    def forward(self, features):
        return features.stacked()


def solve_perturbatively(discrete, *, closed=False, interpolation="hermite", **stepping):
    """The background, and its sum with the perturbation. `closed` adds the exact remainder."""
    sim = simulator(
        discrete, GivenTheRemainder(interpolation), PassesOn() if closed else None, **stepping
    )
    states, time_grid = sim.solve(discrete, initial := discrete.initial_state())
    background = sim.pose(discrete, initial, time_grid)[0].background
    coarse = background_states(discrete, background, time_grid)
    return first_sample(discrete, coarse), first_sample(discrete, states)


def initial_rate(discrete, t=0.0):
    """The right-hand side at the initial state, shaped (component, *space)."""
    rate = RightHandSide(direct_system(discrete))
    return rate(discrete.initial_state(), rate.evaluator.drive_at(t))[:, 0].numpy()


def error(found, wanted):
    wanted = np.broadcast_to(wanted, found.shape)
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def orders(errors):
    """Of convergence, for errors at halving steps or spacings."""
    return np.log2(np.divide(errors[:-1], errors[1:]))
