"""The standard deviation of predictions: the tangent along each step of a fit's `spread`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError
from pneusa.inverse.dense import MOST_WORK
from pneusa.inverse.derivatives import at_once, pushed
from pneusa.inverse.estimate import Theta
from pneusa.inverse.fit import ROUGH
from pneusa.inverse.report import FitReport
from pneusa.problem.discretisation import Discretisation, Fields
from pneusa.problem.interpolation import GriddedField
from pneusa.problem.learned import FirstStates
from pneusa.problem.problem import Problem, nearest
from pneusa.problem.profiles import Bindings, Profile, TensorProfile
from pneusa.problem.unknowns import INITIAL
from pneusa.solvers.planning import make_plan
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping


@dataclass(frozen=True)
class _Moved:
    profile: Profile
    change: TensorProfile

    @property
    def states(self) -> float:
        return max(self.profile.states, self.change.states)

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        return self.profile(where, orders) + self.change(where, orders)


@torch.no_grad()
def bands(problem: Problem, stepping: Stepping, found: FitReport, times: np.ndarray) -> Fields:
    """For each result of the problem as learned, at some of its times.

    There are none if they would cost more than a dense Jacobian may, or if they grow without bound.
    """
    if not (directions := _directions(problem, found)):
        return {}
    discrete, count = Discretisation(problem), len(next(iter(directions.values())))
    initial, stepping = discrete.initial_state(), replace(stepping, compile=False).loosened(ROUGH)
    kept, total = torch.tensor(nearest(problem.times, times)), dict[str, Tensor]()

    def results(changes: Theta) -> Fields:
        moved = discrete.posing(_moved(problem, changes))
        fields = moved.problem.components_of(moved.problem.initial_fields())
        first = moved.state_of(moved.continued(fields, with_margin=True))
        states = Rollout(direct_system(moved), time_grid.stepping)(first, time_grid)
        return moved.results(states.index_select(1, kept), times)

    try:
        time_grid = make_plan(discrete, initial, stepping, check=False, dense=True)
        if count * initial.numel() * len(time_grid.ends) > MOST_WORK:
            return {}
        zeros = {name: torch.zeros_like(stack[0]) for name, stack in directions.items()}
        size = at_once(initial.numel(), initial.numel() * len(time_grid.nodes))
        for start in range(0, count, size):
            some = {name: stack[start : start + size] for name, stack in directions.items()}
            for name, slopes in pushed(results, zeros, some).items():
                total[name] = total.get(name, 0) + slopes.abs().square().sum(dim=0)
    except BlowUpError:
        return {}
    is_finite = all(squares.isfinite().all() for squares in total.values())
    return {name: squares.sqrt() for name, squares in total.items() if is_finite}


def _directions(problem: Problem, found: FitReport) -> dict[str, Tensor]:
    """On the problem's own grid. An initial state that has been replaced doesn't move."""
    directions = {}
    for name, stack in found.spread.items():
        own = problem.initial.get(name.removeprefix(INITIAL))
        if name in found.constants or name in problem.functions:
            directions[name] = stack
        elif name in problem.coefficients or isinstance(own, FirstStates):
            points = tuple(values.numpy() for values in found.fields[name]["coordinates"])
            values = GriddedField(stack.flatten(0, 1).numpy(), points).on(problem.axes)
            values = values.reshape(*stack.shape[:2], *problem.points)
            unfitted = max(problem.samples) + 1 - values.shape[1] if name.startswith(INITIAL) else 0
            widths = [(0, 0), (0, max(unfitted, 0)), *[(0, 0)] * len(points)]
            directions[name] = torch.tensor(np.pad(values, widths))
    return directions


def _moved(problem: Problem, changes: Mapping[str, Tensor]) -> Problem:
    coefficients, initial = dict(problem.coefficients), dict(problem.initial)
    functions, constants = dict(problem.functions), {}
    for name, change in changes.items():
        if name in functions:
            functions[name] = functions[name].with_tensors([functions[name].tensors[0] + change[0]])
        elif name in coefficients:
            coefficients[name] = _Moved(coefficients[name], TensorProfile(change))
        elif (own := name.removeprefix(INITIAL)) != name:
            initial[own] = _Moved(initial[own], TensorProfile(change))
        else:
            constants[name] = problem.constant(name) + change
    moved = replace(problem, coefficients=coefficients, initial=initial, functions=functions)
    return moved.with_constants(constants)
