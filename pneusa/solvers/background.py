"""The cheap solve ∂t b = F_bg(b), the paper's Eq. 3: fewer modes, smoother coefficients or both."""

from dataclasses import replace
from functools import lru_cache
from typing import Literal

import numpy as np
import torch

from pneusa.equations.equation import Equation
from pneusa.equations.operators import Nonlocal, degree
from pneusa.equations.parity import keeps_parity
from pneusa.machine.clock import clock
from pneusa.machine.memory import check_memory, chunks, gather
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.problem.problem import Problem
from pneusa.solvers.cache import Arrays, cached
from pneusa.solvers.evaluator import History
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import RightHandSide, System
from pneusa.solvers.time_grid import TimeGrid
from pneusa.spaces.bases import Basis
from pneusa.spaces.grid import Grid
from pneusa.stepping.dense_output import interpolate, lagrange_stencils

Interpolation = Literal["hermite", "linear"]


def background_axes(problem: Problem) -> tuple[Basis, ...]:
    """The smallest grid that gives the same Galerkin solution as the full one."""
    return _smallest_axes(problem.equation, problem.axes, problem.background_modes)


@lru_cache(maxsize=32)
def _smallest_axes(
    equation: Equation, full: tuple[Basis, ...], background_modes: tuple[int, ...]
) -> tuple[Basis, ...]:
    calculus = equation.calculus
    power = max(1, *(degree(term, equation.state) for term in equation.explicit))
    if power == np.inf or any(
        term.has(Nonlocal, *calculus.coefficients) for term in equation.explicit
    ):
        return full
    axes = []
    for index, (axis, modes) in enumerate(zip(full, background_modes, strict=True)):
        varies = any(term.has(calculus.coordinates[index]) for term in equation.explicit)
        exact = not varies and keeps_parity(equation, index)
        axes.append(axis.unaliased(modes, int(power)) if exact else axis)
    return tuple(axes)


def solve_background(
    discrete: Discretisation, initial: State, time_grid: TimeGrid, interpolation: Interpolation
) -> History:
    """The history has only the nodes that steps end on."""
    started = clock(initial.device)
    system, start = _posed(discrete, initial)
    nodes, grid = time_grid.ends, system.discrete.grid
    size = 3 * len(nodes) * start.numel() * start.itemsize
    check_memory(size, f"A background of {len(nodes)} steps", grid.device)
    stepping = replace(time_grid.stepping, integrator=time_grid.integrator.reliable.name, stride=1)
    states = Rollout(system, stepping)(
        start,
        TimeGrid(stepping, nodes, np.arange(len(nodes))),
        label="background",
    )
    rates = _rates(system, states, nodes) if interpolation == "hermite" else None
    return History(grid, nodes, states, rates, clock(initial.device) - started)


def cached_background(
    discrete: Discretisation, initial: State, time_grid: TimeGrid, interpolation: Interpolation
) -> History:
    """Of the problem's own initial states, from the disk if it has been solved before."""
    problem, nodes = discrete.problem, time_grid.ends
    grid = Grid(background_axes(problem), discrete.grid.dtype, discrete.grid.device)

    def compute() -> Arrays:
        history = solve_background(discrete, initial, time_grid, interpolation)
        parts = {"states": history.states, "rates": history.rates}
        arrays = {name: part.cpu().numpy() for name, part in parts.items() if part is not None}
        return {**arrays, "seconds": np.array(history.seconds)}

    key = problem.fingerprint(background=True), time_grid.integrator.name, nodes, interpolation
    found = cached("background", (*key, grid.dtype, grid.device.type), compute)
    states = torch.from_numpy(found["states"]).to(grid.device)
    rates = torch.from_numpy(found["rates"]).to(grid.device) if "rates" in found else None
    return History(grid, nodes, states, rates, float(found["seconds"]))


def background_at(discrete: Discretisation, state: State) -> History:
    """A state's background and its rate, as a history that is valid at the first time alone."""
    system, start = _posed(discrete, state)
    times = discrete.problem.times[:1]
    both = [start[:, None], _rates(system, start[:, None], times)]
    states, rates = (torch.cat([part, part], dim=1) for part in both)
    return History(system.discrete.grid, np.append(times, times + 1), states, rates, 0.0)


def _posed(discrete: Discretisation, state: State) -> tuple[System, State]:
    """The background's system on its smallest grid, and a state's part in it."""
    problem, equation = discrete.problem, discrete.equation
    small = discrete.posing(replace(problem, axes=background_axes(problem)))
    explicit = tuple(map(equation.with_background_coefficients, equation.explicit))
    start = discrete.projection(problem.background_modes)(state)
    system = System(small, explicit, problem.background_modes, is_whole=True)
    return system, discrete.grid.transfer(small.grid)(start)


def background_states(
    discrete: Discretisation, background: History, time_grid: TimeGrid
) -> Trajectory:
    """The background on the full grid, at the outputs."""
    if len(background.nodes) < len(time_grid.nodes):
        stencils = lagrange_stencils(background.nodes, time_grid.times)
        states = interpolate(background.states, stencils)
    else:
        states = background.states[:, time_grid.outputs.tolist()]
    grid = discrete.grid
    lift = background.grid.transfer(grid)
    if background.grid.axes == grid.axes:
        return states
    size = chunks(1, states.shape[2] * grid.size, grid.device)[0].stop
    return gather((lift(few.contiguous()) for few in states.split(size, dim=1)), states.shape[1])


def _rates(system: System, states: Trajectory, times: np.ndarray) -> Trajectory:
    rate = RightHandSide(system)
    driver = rate.evaluator.driver(times[:, None], np.arange(states.shape[2]))
    batches = chunks(len(times), states[0, 0].numel(), states.device)
    pieces = states.split(batches[0].stop, dim=1)
    return gather(map(rate, pieces, map(driver, batches)), len(times))
