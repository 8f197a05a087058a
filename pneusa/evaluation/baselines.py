"""What a learned model is shown beside, and what is left to evaluate when there is no truth."""

from collections.abc import Iterable, Iterator

import torch

from pneusa.data.module import PDEData
from pneusa.data.scoring import nearest
from pneusa.errors import warn
from pneusa.evaluation.evaluate import Evaluation, Solved, timed
from pneusa.learning.fitting import bound
from pneusa.learning.formula import with_terms
from pneusa.learning.full_state import until_blow_up
from pneusa.learning.report import FitReport
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.closure import FeatureMap
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import TimeGrid


def baselines(
    discrete: Discretisation,
    time_grid: TimeGrid,
    feature_map: FeatureMap | None,
    fit_report: FitReport | None,
) -> Iterator[Solved]:
    """The equation as given, without its closure, and with the formula instead of the closure."""
    if discrete.equation.unknowns:
        yield _solve("given", bound(discrete, {}), time_grid)
    if feature_map:
        yield _solve("direct", discrete, time_grid)
    if feature_map and fit_report and (formula := fit_report.formula):
        problem = with_terms(discrete.problem, feature_map, formula["terms"], formula["weights"])
        yield _solve("formula", bound(discrete.posing(problem), formula["constants"]), time_grid)


def _solve(method: str, discrete: Discretisation, time_grid: TimeGrid) -> Solved:
    rollout = Rollout(direct_system(discrete), time_grid.integrator)
    solved = timed(method, lambda: until_blow_up(rollout, discrete.initial_state(), time_grid))
    if (reached := solved.states.shape[1]) == len(time_grid.times):
        return solved
    warn(
        f"The '{method}' solve blew up after t = {time_grid.times[reached - 1]:.4g}. "
        "From then on it counts as zero, which is an error of 1."
    )
    states = solved.states.new_zeros(
        len(solved.states), len(time_grid.times), *solved.states.shape[2:]
    )
    states[:, :reached] = solved.states
    return Solved(method, states, solved.seconds)


def unscored(
    data: PDEData, discrete: Discretisation, time_grid: TimeGrid, solves: Iterable[Solved], own: str
) -> Evaluation:
    """The model's own solution and its cost."""
    [solved] = solves
    kept = torch.tensor(
        nearest(discrete.problem.times, data.output_times), device=discrete.grid.device
    )
    fields = discrete.fields(solved.states.index_select(1, kept))
    solution = {name: values.cpu().numpy() for name, values in fields.items()}
    return Evaluation(
        own, time_grid, list(discrete.problem.samples), solution, seconds={own: solved.seconds}
    )
