"""The cheap solve: fewer modes, smoother coefficients, or both."""

from dataclasses import replace
from time import perf_counter

import numpy as np
from scipy.fft import next_fast_len

from pneusa.equations.boundaries import keeps_parity
from pneusa.equations.operators import degree
from pneusa.numerics.axis import Axis
from pneusa.numerics.dense_output import interpolate, lagrange_stencils, strided
from pneusa.numerics.series import highest_mode
from pneusa.numerics.storage import allocate
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.problem.problem import Problem
from pneusa.solvers.evaluator import time_chunks
from pneusa.solvers.history import History, Interpolation
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import RightHandSide, System
from pneusa.solvers.time_grid import TimeGrid


def background_axes(problem: Problem) -> tuple[Axis, ...]:
    """The smallest grid that gives the same Galerkin solution as the full one."""
    equation = problem.equation
    calculus = equation.calculus
    power = max(1, *(degree(term, equation.state) for term in equation.explicit))
    if power == np.inf or any(term.has(*calculus.coefficients) for term in equation.explicit):
        return problem.axes
    axes = []
    for index, (axis, modes) in enumerate(zip(problem.axes, problem.background_modes, strict=True)):
        # On more than (power + 1) K points a period, no product aliases into the modes up to K.
        needed = int(power + 1) * highest_mode(axis, modes) + 1
        cells = next_fast_len(max(4, needed if axis.periodic else needed // 2 + 2), real=True)
        varies = any(term.has(calculus.coordinates[index]) for term in equation.explicit)
        exact = not varies and keeps_parity(equation, index)
        axes.append(axis.with_cells(cells) if exact and cells < axis.cells else axis)
    return tuple(axes)


def solve_background(
    discrete: Discretisation,
    time_grid: TimeGrid,
    interpolation: Interpolation,
    *,
    compiled: bool = False,
    stride: int = 1,
) -> History:
    """With a `stride`, the history's nodes are `strided(time_grid.nodes, stride)`."""
    started = perf_counter()
    problem, equation = discrete.problem, discrete.equation
    small = discrete.posing(replace(problem, axes=background_axes(problem)))
    explicit = tuple(map(equation.with_background_coefficients, equation.explicit))
    system = System(small, explicit, problem.background_modes)
    initial = discrete.grid.truncation(problem.background_modes)(discrete.initial_state())
    # The paper, too, integrates its background with a correct RK4.
    integrator = "etdrk4" if time_grid.integrator == "etdrk4" else "rk4"
    rollout = Rollout(system, integrator, compiled=compiled)
    nodes = strided(time_grid.nodes, stride)
    every_step = TimeGrid(integrator, nodes, np.arange(len(nodes)))
    states = rollout(discrete.grid.transfer(small.grid)(initial), every_step, label="background")
    rates = _rates(system, states, nodes) if interpolation == "hermite" else None
    return History(small.grid, nodes, states, rates, perf_counter() - started)


def background_states(
    discrete: Discretisation, background: History, time_grid: TimeGrid
) -> Trajectory:
    """The background on the full grid, at the scheme's outputs."""
    if len(background.nodes) < len(time_grid.nodes):
        states = interpolate(
            background.states, lagrange_stencils(background.nodes, time_grid.times)
        )
    else:
        states = background.states[:, time_grid.outputs.tolist()]
    grid = discrete.grid
    lift = background.grid.transfer(grid)
    if background.grid.axes == grid.axes or states.requires_grad:
        return lift(states)
    lifted = allocate((*states.shape[:3], *grid.shape), grid.dtype, grid.device)
    for chunk in time_chunks(states.shape[1], states.shape[2] * grid.size):
        lifted[:, chunk] = lift(states[:, chunk].contiguous())
    return lifted


def initial_perturbation(discrete: Discretisation, background: History) -> State:
    return discrete.initial_state() - background.grid.transfer(discrete.grid)(
        background.states[:, 0]
    )


def _rates(system: System, states: Trajectory, times: np.ndarray) -> Trajectory:
    rate = RightHandSide(system)
    rates = allocate(states.shape, states.dtype, states.device)
    samples = np.arange(states.shape[2])
    for chunk in time_chunks(len(times), states[0, 0].numel()):
        rates[:, chunk] = rate(states[:, chunk], rate.evaluator.drive(times[chunk, None], samples))
    return rates
