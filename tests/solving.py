"""Poses and solves small problems without a trainer."""

import numpy as np
import torch

from pneusa.data import Custom
from pneusa.solvers.background import background_states, initial_perturbation, solve_background
from pneusa.solvers.closure import ClosureTerm, Wiring
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scheme import Stepping
from pneusa.solvers.space import Space
from pneusa.solvers.step_control import choose_scheme
from pneusa.solvers.system import RightHandSide, direct_system, perturbation_system


def axis(boundary="periodic", points=32, span=None, **more):
    """By default sin(x) or cos(x) is the first mode."""
    span = span or [0, "2*pi" if boundary == "periodic" else "pi"]
    return {"range": span, "points": points, "boundary": boundary, **more}


def pose(equations, initial, x=None, *, t_end=1.0, outputs=3, dtype=torch.float64, **settings):
    """A lone expression is that of the field u."""
    equations, initial = (v if isinstance(v, dict) else {"u": v} for v in (equations, initial))
    settings.setdefault("axes", {"x": x or axis()})
    data = Custom(equations=equations, initial=initial, t_end=t_end, outputs=outputs, **settings)
    return Space(data.problem, dtype)


def mesh(space):
    """The output times and the coordinates, shaped to broadcast against (time, *space)."""
    return np.ix_(space.problem.times, *(a.coordinates for a in space.grid.axes))


def first_sample(space, states):
    return {name: values[0].numpy() for name, values in space.fields(states).items()}


def scheme_for(space, **stepping):
    return choose_scheme(Space(space.problem), Stepping(**stepping))


def solve(space, **stepping):
    scheme = scheme_for(space, **stepping)
    states = Rollout(direct_system(space), scheme.integrator)(space.initial_state(), scheme)
    return first_sample(space, states)


def solve_perturbatively(space, *, closed=False, interpolation="hermite", **stepping):
    """The background, and its sum with the perturbation. `closed` adds the exact remainder."""
    scheme = scheme_for(space, **stepping)
    background = solve_background(space, scheme, interpolation)
    system = perturbation_system(space, background)
    if closed:
        remainder = {str(i): term for i, term in enumerate(space.equation.remainder)}
        wiring = Wiring(space.equation, remainder, {}, tuple(range(len(remainder))))
        system = system.closed_by(ClosureTerm(wiring, lambda features: features.stacked(), 1.0))
    coarse = background_states(space, background, scheme)
    fine = Rollout(system, scheme.integrator)(initial_perturbation(space, background), scheme)
    return first_sample(space, coarse), first_sample(space, coarse + fine)


def initial_rate(space, t=0.0):
    """The right-hand side at the initial state, shaped (component, *space)."""
    rate = RightHandSide(direct_system(space))
    drive = rate.evaluator.drive(np.array([[t]]), np.zeros(1, int))
    return rate(space.initial_state(), tuple(part[0] for part in drive))[:, 0].numpy()


def error(found, wanted):
    wanted = np.broadcast_to(wanted, found.shape)
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def orders(errors):
    """Of convergence, for errors at halving steps or spacings."""
    return np.log2(np.divide(errors[:-1], errors[1:]))
