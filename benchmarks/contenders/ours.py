"""pneusa's four methods. A run builds its solvers too, as a user's run does."""

from fractions import Fraction
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.tasks import Setting, Task, Trial, scored_by_series
from pneusa.networks import LocalClosure
from pneusa.solvers.background import background_states, initial_perturbation, solve_background
from pneusa.solvers.closure import ClosureTerm, wire
from pneusa.solvers.problem import Problem
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scheme import Scheme
from pneusa.solvers.space import Space
from pneusa.solvers.system import direct_system, perturbation_system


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
    space, integrator, interval = Space(problem, dtype), setting.integrator, problem.times[1]
    stride, substeps = Fraction(setting.step / interval).limit_denominator(999).as_integer_ratio()
    scheme = Scheme.dividing(integrator, problem.times, substeps)
    if method == "direct":
        rollout = Rollout(direct_system(space), integrator, stride=stride)
        return rollout(space.initial_state(), scheme)
    history = solve_background(space, scheme, "hermite", stride=stride)
    background = background_states(space, history, scheme)
    if method == "background":
        return background
    system = perturbation_system(space, history).closed_by(closure)
    rollout = Rollout(system, integrator, stride=stride)
    return background.add_(rollout(initial_perturbation(space, history), scheme))


def _trained(problem: Problem, dtype: torch.dtype, weights: Path) -> ClosureTerm:
    wiring = wire(problem.equation, problem.equation.parts_with_remainder, background=True)
    network = LocalClosure()
    network.build(wiring.layout(problem.axes))
    network.to(dtype).load_state_dict(torch.load(weights, weights_only=True))
    return ClosureTerm(wiring, network, 1.0)
