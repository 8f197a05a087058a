"""What a learned model is shown beside, and what is left to evaluate when there is no truth."""

from collections.abc import Iterable, Iterator

import torch

from pneusa.data.module import PDEData
from pneusa.data.scoring import nearest
from pneusa.errors import warn
from pneusa.models.evaluation import Evaluation, Solved, timed
from pneusa.models.findings import Findings
from pneusa.models.fitting import bound
from pneusa.models.formula import with_terms
from pneusa.models.full_state import until_blow_up
from pneusa.solvers.closure import Wiring
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scheme import Scheme
from pneusa.solvers.space import Space
from pneusa.solvers.system import direct_system


def rivals(
    space: Space, scheme: Scheme, wiring: Wiring | None, findings: Findings | None
) -> Iterator[Solved]:
    """The equation as given, without its closure, and with the formula instead of the closure."""
    if space.equation.unknowns:
        yield _solve("given", bound(space, {}), scheme)
    if wiring:
        yield _solve("direct", space, scheme)
    if wiring and findings and (formula := findings.formula):
        problem = with_terms(space.problem, wiring, formula["terms"], formula["weights"])
        yield _solve("formula", bound(space.posing(problem), formula["constants"]), scheme)


def _solve(method: str, space: Space, scheme: Scheme) -> Solved:
    rollout = Rollout(direct_system(space), scheme.integrator)
    solved = timed(method, lambda: until_blow_up(rollout, space.initial_state(), scheme))
    if (reached := solved.states.shape[1]) == len(scheme.times):
        return solved
    warn(
        f"The '{method}' solve blew up after t = {scheme.times[reached - 1]:.4g}. "
        "From then on it counts as zero, which is an error of 1."
    )
    states = solved.states.new_zeros(
        len(solved.states), len(scheme.times), *solved.states.shape[2:]
    )
    states[:, :reached] = solved.states
    return Solved(method, states, solved.seconds)


def unscored(
    data: PDEData, space: Space, scheme: Scheme, solves: Iterable[Solved], own: str
) -> Evaluation:
    """The model's own solution and its cost."""
    [solved] = solves
    kept = torch.tensor(nearest(space.problem.times, data.output_times), device=space.grid.device)
    fields = space.fields(solved.states.index_select(1, kept))
    solution = {name: values.cpu().numpy() for name, values in fields.items()}
    return Evaluation(
        own, scheme, list(space.problem.samples), solution, seconds={own: solved.seconds}
    )
