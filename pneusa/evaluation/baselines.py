"""What a model that learned from data is shown beside."""

from collections.abc import Iterator, Mapping
from typing import Any

from pneusa.errors import warn
from pneusa.evaluation.evaluate import Solved, timed
from pneusa.inverse.formula import with_terms
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.solvers.closure import ClosureTerm, FeatureMap
from pneusa.solvers.rollout import until_blow_up
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import TimeGrid


def baselines(
    discrete: Discretisation,
    given: Problem,
    time_grid: TimeGrid,
    feature_map: FeatureMap | None,
    formula: Mapping[str, Any] | None,
) -> Iterator[Solved]:
    """The equation as given, without its closure, and with the formula instead of the closure."""
    problem = discrete.problem
    if given.has_unknowns or given.equation is not problem.equation:
        yield surviving("given", discrete.posing(given), time_grid)
    if feature_map:
        yield surviving("direct", discrete, time_grid)
    if feature_map and formula:
        extended = with_terms(problem, feature_map, formula["terms"], formula["weights"])
        yield surviving(
            "formula", discrete.posing(extended.with_constants(formula["constants"])), time_grid
        )


def surviving(
    method: str, discrete: Discretisation, time_grid: TimeGrid, closure: ClosureTerm | None = None
) -> Solved:
    """A solve that may blow up without ending the run."""
    system, times = direct_system(discrete).closed_by(closure), time_grid.times
    solved = timed(method, lambda: until_blow_up(system, discrete.initial_state(), time_grid))
    if (reached := solved.states.shape[1]) == len(times):
        return solved
    warn(
        f"The '{method}' solve blew up after t = {times[reached - 1]:.4g}. "
        "From then on it counts as zero, which is an error of 1."
    )
    states = solved.states.new_zeros(len(solved.states), len(times), *solved.states.shape[2:])
    states[:, :reached] = solved.states
    return Solved(method, states, solved.seconds)
