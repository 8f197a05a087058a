"""The results that are no part of the state, and follow from it at each time."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from sympy import Expr, Tuple
from torch import Tensor

from pneusa.equations.operators import TIME, jets
from pneusa.equations.program import bound
from pneusa.machine.memory import chunks
from pneusa.spaces import constraints
from pneusa.spaces.bases import Map
from pneusa.spaces.grid import chain

if TYPE_CHECKING:
    from pneusa.problem.discretisation import Discretisation, Fields, Trajectory
    from pneusa.problem.problem import Problem


def outputs(discrete: "Discretisation", states: "Trajectory", times: np.ndarray) -> "Fields":
    """The equation's `outputs`, on those coordinates of the results that each varies along."""
    equation, grid, found = discrete.equation, discrete.grid, {}
    shown = chain(a.resampling(grid.place(i), a.shown) for i, a in enumerate(grid.axes))
    expressions = [part for name in equation.outputs for part in equation.derived[name]]
    parts = iter(along(discrete, expressions, states, times[:, None], shown).transpose(1, 2))
    for name in equation.outputs:
        is_complex, kept = equation.derived[name][1:], equation.axes_of(name)
        values = torch.complex(next(parts), next(parts)) if is_complex else next(parts)
        found[name] = values[
            :, :, *(slice(None) if i in kept else 0 for i in range(len(grid.axes)))
        ]
    return found


def along(
    discrete: "Discretisation",
    expressions: Sequence[Expr],
    states: "Trajectory",
    times: np.ndarray,
    finish: Map = lambda values: values,
) -> "Trajectory":
    """Expressions of the state and the pressures on the grid, at times shaped (time, sample)."""
    equation, grid, pressures = discrete.equation, discrete.grid, discrete.equation.pressures
    symbols = pressures.symbols if pressures and Tuple(*expressions).has(*pressures.symbols) else ()

    def program(expressions: Sequence[Expr], given: Sequence[Expr]) -> Callable[..., Tensor]:
        inputs, compute = grid.jets(given, jets(expressions, given))
        run = bound(expressions, [TIME, *inputs], discrete)
        return lambda clock, values: torch.stack(
            torch.broadcast_tensors(*run(clock, *compute(values)), values[0])[:-1]
        )

    results = program(expressions, (*equation.state, *symbols))
    sides = (*equation.rates, *equation.constraint_rates)
    forces, pieces = program(sides, equation.state) if symbols else None, []
    for chunk in chunks(len(times), states[0, 0].numel(), states.device):
        clock = grid.tensor(times[chunk][(..., *[None] * len(grid.axes))])
        values = list(states[:, chunk].unbind())
        if forces:
            values += _pressures(discrete, *forces(clock, values).tensor_split([len(values)]))
        pieces.append(finish(results(clock, values)))
    return torch.cat(pieces, dim=1)


def at_points(
    problem: "Problem",
    expressions: Sequence[Expr],
    samples: np.ndarray,
    times: np.ndarray,
    places: np.ndarray,
    given: Mapping[Expr, Tensor] | None = None,
) -> list[Tensor]:
    """Formulas at `places`, each of its own state and time, with the `given` symbols' values."""
    chosen = problem.select(samples.tolist()) if problem.equation.per_state else problem
    inputs = [*torch.tensor(np.vstack([times, places])), *(given or {}).values()]
    symbols = [TIME, *problem.equation.calculus.coordinates, *(given or ())]
    shaped = (part.reshape(-1, *[1] * len(problem.axes)) for part in inputs)
    found = bound(expressions, symbols, chosen.bindings())(*shaped)
    return [values.flatten().expand(len(times)) for values in found]


def _pressures(discrete: "Discretisation", forces: Tensor, targets: Tensor) -> list[Tensor]:
    """Their gradients are what the state's time derivative has beyond the other forces."""
    spaces, modes = discrete.spaces, discrete.problem.modes
    own = discrete.equation.pressures
    assert own
    rates = spaces.solution(modes, range(len(forces)))(forces, targets.unbind())
    forces = spaces.series_truncation(modes)(forces)
    gradients = {at: spaces.left_side(at)(rates[at]) - forces[at] for at in own.components}
    return constraints.pressures(spaces, gradients)
