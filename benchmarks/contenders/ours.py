"""pneusa's four methods. A run builds its solvers too, as a user's run does."""

from fractions import Fraction
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.tasks import Setting, Task, Trial, scored_by_series
from pneusa import Simulator
from pneusa.networks import LocalClosure
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.solvers.background import background_states
from pneusa.solvers.methods import DirectMethod, PerturbativeMethod
from pneusa.solvers.time_grid import Stepping, TimeGrid


def prepare(
    task: Task, method: str, setting: Setting, dtype: torch.dtype, weights: Path | None = None
) -> Trial:
    problem, closure = task.on(setting.points), None
    if weights:
        closure = LocalClosure()
        Simulator.of(problem, PerturbativeMethod(), Stepping(), closure)
        closure.to(dtype).load_state_dict(torch.load(weights, weights_only=True))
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
    closure: LocalClosure | None = None,
) -> Tensor:
    """`method` is direct, background, structured or closure."""
    ratio = Fraction(setting.step / problem.times[1]).limit_denominator(999)
    stepping = Stepping(setting.integrator, stride=ratio.numerator)
    time_grid = TimeGrid.dividing(stepping, problem.times, ratio.denominator)
    chosen = DirectMethod() if method == "direct" else PerturbativeMethod()
    simulator, discrete = (
        Simulator.of(problem, chosen, stepping, closure),
        Discretisation(problem, dtype),
    )
    if method != "background":
        return simulator.solve(discrete, discrete.initial_state(), time_grid)[0]
    history = simulator.pose(discrete, discrete.initial_state(), time_grid)[0].background
    assert history is not None
    return background_states(discrete, history, time_grid)
