"""The results that are no part of the state, and follow from it at each time."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.operators import TIME, jets
from pneusa.equations.program import bound
from pneusa.machine.memory import chunks
from pneusa.spaces import constraints
from pneusa.spaces.grid import chain

if TYPE_CHECKING:
    from pneusa.problem.discretisation import Discretisation, Fields, Trajectory


def outputs(discrete: "Discretisation", states: "Trajectory", times: np.ndarray) -> "Fields":
    """The equation's `outputs`, on the coordinates that results are given on."""
    equation, grid, pressures = discrete.equation, discrete.grid, discrete.equation.pressures
    fields = (*equation.state, *(pressures.symbols if pressures else ()))
    shown = chain(a.resampling(grid.place(i), a.shown) for i, a in enumerate(grid.axes))

    def program(expressions: Sequence[Expr], given: Sequence[Expr]) -> Callable[..., Tensor]:
        inputs, compute = grid.jets(given, jets(expressions, given))
        run = bound(expressions, [TIME, *inputs], discrete)
        return lambda clock, values: torch.stack(
            torch.broadcast_tensors(*run(clock, *compute(values)), values[0])[:-1]
        )

    results = program([part for own in equation.outputs.values() for part in own], fields)
    sides = (*equation.rates, *equation.constraint_rates)
    forces, pieces = program(sides, equation.state) if pressures else None, []
    for chunk in chunks(len(times), states[0, 0].numel(), states.device):
        clock = grid.tensor(times[chunk].reshape(-1, 1, *[1] * len(grid.axes)))
        values = list(states[:, chunk].unbind())
        if forces:
            values += _pressures(discrete, *forces(clock, values).tensor_split([len(values)]))
        pieces.append(shown(results(clock, values)))
    found = iter(torch.cat(pieces, dim=1).transpose(1, 2))
    return {
        name: torch.complex(next(found), next(found)) if own[1:] else next(found)
        for name, own in equation.outputs.items()
    }


def _pressures(discrete: "Discretisation", forces: Tensor, targets: Tensor) -> list[Tensor]:
    """Their gradients are what the state's time derivative has beyond the other forces."""
    spaces, modes = discrete.spaces, discrete.problem.modes
    own = discrete.equation.pressures
    assert own
    rates = spaces.solution(modes, range(len(forces)))(forces, targets.unbind())
    forces = spaces.series_truncation(modes)(forces)
    gradients = {at: spaces.left_side(at)(rates[at]) - forces[at] for at in own.components}
    return constraints.pressures(spaces, gradients)
