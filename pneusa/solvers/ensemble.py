"""Solves a batch of states so that none loses the others, nor holds them back.

A batch shares the steps of its hardest state. When a few need far shorter ones than the rest, as
on the way to a blow-up, the batch is split at its last output, and each part goes on by itself.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.problem.spectra import Spectra
from pneusa.solvers.rollout import LARGEST_GROWTH, Rollout
from pneusa.solvers.scales import spectra_of
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.solution_check import some_outputs
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import TimeGrid
from pneusa.stepping.controller import Controller
from pneusa.stepping.estimators import ORDER

# A state is easy if its steps could be this many times longer.
_SPARE = 3
# A split costs as much as this many steps times values, and a step as much as so many values.
_SPLIT_WORK, _STEP_VALUES = 2**20, 2**10


@dataclass
class Ensemble:
    """The solve of a batch.

    Attributes:
        states: NaN for a state that failed.
        failures: What ended each of those, by its position in the batch.
        tails: The largest share of a field in the top modes, by axis and state.
        steps: How many each state took.
        time_grid: The steps of the part that took most.
    """

    states: Trajectory
    tails: np.ndarray
    steps: np.ndarray
    failures: dict[int, str] = field(default_factory=dict)
    time_grid: TimeGrid | None = None


class _Straggling(Exception):
    """Ends the solve of a part."""


@torch.no_grad()
def solve_ensemble(simulator: Simulator, discrete: Discretisation) -> Ensemble:
    """From the problem's initial states, by the direct method."""
    initial, problem = discrete.initial_state(), discrete.problem
    count, times = initial.shape[1], problem.times
    states = initial.new_empty(len(initial), len(times), *initial.shape[1:])
    states[:, 0] = initial
    found = Ensemble(states, np.zeros((len(problem.axes), count)), np.zeros(count, int))
    parts = [(np.arange(count), 0)]
    while parts:
        members, first = parts.pop()
        part = problem.select([problem.samples[at] for at in members])
        part = replace(part, times=times[first:], t_train=times[first] + times[-1] - times[0])
        spectra = spectra_of(discrete.posing(part), until=times[1] if problem.chosen else -np.inf)
        solve = _adaptively if simulator.is_adaptive else _on_given_steps
        start = states[:, first, members.tolist()]
        parts += solve(simulator, spectra, start, found, members, first)
    states[:, :, list(found.failures)] = torch.nan
    return found


Parts = list[tuple[np.ndarray, int]]


def _adaptively(
    simulator: Simulator,
    spectra: Spectra,
    start: State,
    found: Ensemble,
    members: np.ndarray,
    first: int,
) -> Parts:
    """Fills in the outputs that it reaches. Returns the parts that go on, each from its output."""

    def hard() -> np.ndarray:
        return solver.ratios >= solver.ratios.max() / _SPARE**ORDER

    def sets_the_step() -> bool:
        return bool(solver.ratios.max() > Controller.target / _SPARE)

    def watch(times: np.ndarray, states: Trajectory) -> None:
        spectra.see(times, states)
        is_long = solver.steps_left * max(start.numel(), _STEP_VALUES) > _SPLIT_WORK
        if is_long and sets_the_step() and hard().mean() <= 1 / 2:
            raise _Straggling

    whole = len(members) == found.states.shape[2]
    solver = simulator.adaptive(spectra.discrete, start, "solve" if whole else None, watch)
    rows, reached, split = slice(None) if whole else members.tolist(), first, None
    try:
        for reached, encoded in enumerate(solver, first):
            found.states[:, reached, rows] = solver.decode(encoded)
    except _Straggling:
        split = hard()
    except BlowUpError as error:
        if len(members) == 1 or (sets_the_step() and hard().all()):
            found.failures |= dict.fromkeys(members.tolist(), str(error))
            return []
        split = hard() if sets_the_step() else np.arange(len(members)) % 2 == 0
    _note(found, members, spectra, solver.time_grid() if split is None else None)
    found.steps[members] += solver.steps_taken
    return [] if split is None else [(members[split], reached), (members[~split], reached)]


def _on_given_steps(
    simulator: Simulator,
    spectra: Spectra,
    start: State,
    found: Ensemble,
    members: np.ndarray,
    first: int,
) -> Parts:
    discrete = spectra.discrete
    try:
        time_grid = simulator.plan(discrete, start)
        system = direct_system(discrete).closed_by(simulator.closure_term(discrete))
        rollout, is_alone = Rollout(system, time_grid.stepping), len(members) == 1
        spectra.see(discrete.problem.times[:1], start[:, None])
        states = rollout(start, time_grid, label="solve", watch=spectra.see, checked=is_alone)
    except BlowUpError as error:
        if len(members) > 1:
            return [(half, first) for half in np.array_split(members, 2)]
        found.failures[int(members[0])] = str(error)
        return []
    found.states[:, :, members.tolist()] = states
    sizes, before = (
        part.abs().movedim(2, 0).flatten(1).amax(dim=1) for part in (states, states[:, :1])
    )
    is_lost = ~(sizes.double() < LARGEST_GROWTH * (1 + before.double())).cpu().numpy()
    spectra.see(*some_outputs(discrete.problem.times, states))
    _note(found, members, spectra, time_grid)
    found.steps[members] = len(time_grid.ends) - 1
    reason = "It blew up on the given steps. Try a smaller --model.step, or leave it out."
    found.failures |= dict.fromkeys(members[is_lost].tolist(), reason)
    return []


def _note(found: Ensemble, members: np.ndarray, spectra: Spectra, steps: TimeGrid | None) -> None:
    found.tails[:, members] = np.fmax(found.tails[:, members], spectra.shares().max(axis=1))
    if steps and (not found.time_grid or len(steps.nodes) > len(found.time_grid.nodes)):
        found.time_grid = steps
