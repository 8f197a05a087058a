"""pneusa's four methods. A run builds its solvers too, as a user's run does."""

from fractions import Fraction
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.tasks import Setting, Task, Trial, scored_by_series
from pneusa.networks import LocalClosure
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.solvers.background import background_states, initial_perturbation, solve_background
from pneusa.solvers.closure import ClosureTerm, wire
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system, perturbation_system
from pneusa.solvers.time_grid import TimeGrid


def prepare(
    task: Task, method: str, setting: Setting, dtype: torch.dtype, weights: Path | None = None
) -> Trial:
    problem = task.on(setting.points)
    closure = _trained(problem, dtype, weights) if weights else None
    return Trial(
        lambda: solve(problem, method, setting, dtype, closure),
        lambda states: scored_by_series(task, problem, states),
    )


@torch.no_grad()
def solve(
    problem: Problem,
    method: str,
    setting: Setting,
    dtype: torch.dtype,
    closure: ClosureTerm | None = None,
) -> Tensor:
    """`method` is direct, background, structured or closure."""
    discrete, integrator, interval = (
        Discretisation(problem, dtype),
        setting.integrator,
        problem.times[1],
    )
    stride, substeps = Fraction(setting.step / interval).limit_denominator(999).as_integer_ratio()
    time_grid = TimeGrid.dividing(integrator, problem.times, substeps)
    if method == "direct":
        rollout = Rollout(direct_system(discrete), integrator, stride=stride)
        return rollout(discrete.initial_state(), time_grid)
    history = solve_background(discrete, time_grid, "hermite", stride=stride)
    background = background_states(discrete, history, time_grid)
    if method == "background":
        return background
    system = perturbation_system(discrete, history).closed_by(closure)
    rollout = Rollout(system, integrator, stride=stride)
    return background.add_(rollout(initial_perturbation(discrete, history), time_grid))


def _trained(problem: Problem, dtype: torch.dtype, weights: Path) -> ClosureTerm:
    feature_map = wire(problem.equation, problem.equation.parts_with_remainder, background=True)
    network = LocalClosure()
    network.build(feature_map.layout(problem.axes))
    network.to(dtype).load_state_dict(torch.load(weights, weights_only=True))
    return ClosureTerm(feature_map, network, 1.0)
