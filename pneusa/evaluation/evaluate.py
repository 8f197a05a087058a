"""Scores each method's solution of a batch of initial states, and keeps what callbacks need."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from pneusa.errors import BlowUpError, DivergedError, TooCostlyError, warn
from pneusa.evaluation.advice import GRID_ERROR
from pneusa.evaluation.scores import (
    Misfit,
    Reference,
    ScatteredReference,
    at_times,
    reference_of,
    solved_reference,
)
from pneusa.machine.clock import clock
from pneusa.problem.case import Case
from pneusa.problem.discretisation import Discretisation, Fields, Trajectory
from pneusa.solvers.references import FINER_TOLERANCE, Finer
from pneusa.solvers.rollout import Rollout, magnitude
from pneusa.solvers.scales import couplings, spectra_of
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid

# A solution this many times larger than its reference has blown up. A method has diverged once it
# is the second figure times larger than the direct solution.
_RUNAWAY, _DIVERGED = 1e6, 10
# Below this error, no solve is spent on finding its cause.
_WORTH_EXPLAINING = 1e-5
# A finer solve gives up beyond this many times the solve's steps and points, and beyond this many
# in all, which take a CPU about a minute.
_MOST_SOLVES, _AFFORDABLE = 50, 3e8


@dataclass(frozen=True)
class Solved:
    """One method's states at the problem's times, and what they cost."""

    method: str
    states: Trajectory
    seconds: float
    # A value per sample.
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    # The standard deviation of each result at the output times, after a fit.
    bands: Fields = field(default_factory=dict)


def timed(method: str, solve: Callable[[], Trajectory], *, after: float = 0.0) -> Solved:
    started = clock()
    states = solve()
    seconds = clock(states.device) - started
    if not states.sum().isfinite():
        raise BlowUpError(f"The {method} solution is not finite. Try a smaller --model.step.")
    return Solved(method, states, after + seconds)


def timed_solve(
    method: str, simulator: Simulator, discrete: Discretisation, label: str
) -> tuple[Solved, TimeGrid]:
    """The time includes choosing the steps."""
    started = clock()
    states, time_grid = simulator.solve(discrete, discrete.initial_state(), label=label)
    return timed(method, lambda: states, after=clock() - started), time_grid


def solve_directly(
    discrete: Discretisation, time_grid: TimeGrid, label: str = "direct solve"
) -> Trajectory:
    rollout = Rollout(direct_system(discrete), time_grid.stepping)
    return rollout(discrete.initial_state(), time_grid, label=label)


def bounded(direct: Solved, solves: Iterable[Solved], own: str) -> Iterator[Solved]:
    """The solves, unless one blows up or the model's `own` diverges from the direct one.

    If the direct solution is the answer already, those that stay finite are kept.
    """
    size = float(magnitude(direct.states))
    try:
        for solved in solves:
            growth = float(magnitude(solved.states)) / size if size else 0.0
            if solved.method == own and growth > _DIVERGED:
                raise BlowUpError(f"It grows to {growth:.2g} times the direct solution.")
            if own != direct.method or growth < _RUNAWAY**2:
                yield solved
    except BlowUpError as error:
        if own != direct.method:
            raise DivergedError(str(error)) from None


@dataclass
class Evaluation:
    """What a test run found. Callbacks turn it into `metrics`, figures and files."""

    # The method that is the model's own prediction.
    method: str
    time_grid: TimeGrid
    samples: list[int]
    # Each result at the output times, shaped (sample, time, *space), and its standard deviation.
    solution: dict[str, np.ndarray] = field(default_factory=dict)
    bands: dict[str, np.ndarray] = field(default_factory=dict)
    # Each method against the reference; empty if there is none.
    misfits: dict[str, Misfit] = field(default_factory=dict)
    # Comparisons that need no reference, each named "solve vs better solve".
    checks: dict[str, Misfit] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    # The first sample's first scored field, for figures: the reference, and our prediction of it.
    shown: tuple[Reference, np.ndarray] | None = None
    metrics: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def joining(cls, batches: Sequence["Evaluation"]) -> "Evaluation":
        batches = sorted(batches, key=lambda batch: batch.samples)

        def join(attribute: str, combine: Callable[[list[Any]], Any]) -> dict[str, Any]:
            parts = [getattr(batch, attribute) for batch in batches]
            shared = [name for name in parts[0] if all(name in part for part in parts)]
            return {name: combine([part[name] for part in parts]) for name in shared}

        # A cause that only some batches looked into is that of the worst error.
        names = dict.fromkeys(name for batch in batches for name in batch.checks)
        return replace(
            batches[0],
            samples=[sample for batch in batches for sample in batch.samples],
            time_grid=min((b.time_grid for b in batches), key=lambda grid: grid.steps.min()),
            solution=join("solution", np.concatenate),
            bands=join("bands", np.concatenate),
            misfits=join("misfits", Misfit.joining),
            checks={
                n: Misfit.joining([b.checks[n] for b in batches if n in b.checks]) for n in names
            },
            seconds=join("seconds", sum),
            diagnostics=join("diagnostics", np.concatenate),
        )


class Wanted(NamedTuple):
    """What to do with the solves.

    Attributes:
        own: The method that is the model's prediction.
        on_solution: Is shown the prediction before a finer solve starts, which may take long.
    """

    own: str
    score: bool
    estimate: bool
    on_solution: Callable[[Evaluation], None]


def evaluate(
    case: Case,
    discrete: Discretisation,
    time_grid: TimeGrid,
    solves: Iterable[Solved],
    wanted: Wanted,
) -> Evaluation:
    """Where no finer solve waits for them, `solves` are taken one at a time, to spare memory."""
    result = Evaluation(wanted.own, time_grid, list(discrete.problem.samples))
    solves = _noting(solves, result, discrete, case.output_times)
    if wanted.estimate or (wanted.score and case.truth is None):
        solves = list(solves)
        wanted.on_solution(result)
    how, reference, natural = finer_than(discrete, time_grid, case), None, None
    try:
        for solved in solves:
            natural = (
                natural_sizes(case.score.fields, discrete, solved.states)
                if natural is None
                else natural
            )
            if wanted.score:
                reference = reference or reference_of(case, discrete, how)
                _score(case, discrete, reference, solved, natural, result)
        if wanted.estimate:
            names = (wanted.own, "direct", "structured")
            compared = {solved.method: solved.states for solved in solves if solved.method in names}
            result.checks = _checks(case, discrete, time_grid, compared, natural, how)
    except TooCostlyError as error:
        warn(
            f"The error is unknown: the finer solve gave up, as {error}, far more than this run. "
            "If you gave the step, it may be too long. To insist, set --data.fine_points."
        )
    return result


def finer_than(discrete: Discretisation, time_grid: TimeGrid, case: Case | None = None) -> Finer:
    work = len(time_grid.ends) * len(discrete.problem.samples) * discrete.grid.size
    converged = bool(case and case.converged and case.reference_solver == "finer")
    axes = case.fine_axes if case else None
    most = np.inf if axes or converged else max(_MOST_SOLVES * work, _AFFORDABLE)
    # Given or tight steps may be more accurate than the usual finer solve.
    stepping, tolerance = time_grid.stepping, FINER_TOLERANCE
    if discrete.grid.dtype == torch.float64 and len(discrete.grid.axes) == 1 and stepping.is_given:
        tolerance /= 10
    elif not stepping.is_given and stepping.tolerance:
        tolerance = float(np.clip(stepping.tolerance / 4, 1e-9, tolerance))
    given = None
    if discrete.equation.noise and stepping.step:
        # A power of two keeps the path.
        given = Stepping(
            step=stepping.step / 4, substeps=stepping.substeps and 4 * stepping.substeps
        )
    return Finer(axes, tolerance, work=most, converged=converged, given=given)


def _noting(
    solves: Iterable[Solved], result: Evaluation, discrete: Discretisation, times: np.ndarray
) -> Iterator[Solved]:
    for solved in solves:
        result.seconds[solved.method] = solved.seconds
        result.diagnostics |= solved.diagnostics
        if solved.method == result.method:
            kept = at_times(solved.states, discrete.problem.times, times)
            fields = discrete.own_results(kept, times)
            result.solution = {name: values.cpu().numpy() for name, values in fields.items()}
            result.bands = {name: values.numpy() for name, values in solved.bands.items()}
        yield solved


def _score(
    case: Case,
    discrete: Discretisation,
    reference: Reference | ScatteredReference,
    solved: Solved,
    natural: np.ndarray,
    result: Evaluation,
) -> None:
    predicted = reference.read(discrete, solved.states)
    result.misfits[solved.method] = misfit = reference.misfit(predicted, natural)
    if solved.method == result.method and isinstance(reference, Reference):
        if case.truth is None:
            _check_bounded(solved.method, misfit)
        name = case.score.fields[0]
        first = replace(reference, fields={name: reference.fields[name][:1].clone()})
        result.shown = first, predicted[name][0].numpy()


def natural_sizes(
    fields: Sequence[str], discrete: Discretisation, states: Trajectory
) -> np.ndarray:
    """`Misfit.natural` for these fields."""
    times, names = discrete.problem.times, list(discrete.equation.components)
    found = [couplings(discrete, states[:, i], times[i]) for i in (0, len(times) // 2, -1)]
    sizes = (np.max(found, axis=0) * times[-1]) ** 2 / discrete.grid.size
    return sizes[[names.index(name) for name in fields]].T[..., None]


def _check_bounded(method: str, misfit: Misfit) -> None:
    """An instability can stay within the range of double precision for a whole run."""
    size = np.maximum(misfit.reference.max(axis=2, keepdims=True), misfit.natural)
    runaway = ((misfit.error > _RUNAWAY**2 * size) & (size > 0)).any(axis=(0, 1))
    if runaway.any():
        raise BlowUpError(
            f"The {method} solution blew up by t = {misfit.times[runaway][0]:.4g}. Try a smaller "
            f"--model.step, {'more --data.background_modes, ' * (method != 'direct')}or an "
            "earlier --data.t_end."
        )


def _checks(
    case: Case,
    discrete: Discretisation,
    time_grid: TimeGrid,
    solves: dict[str, Trajectory],
    natural: np.ndarray | None,
    how: Finer,
) -> dict[str, Misfit]:
    """The error against a finer solve and, where it matters, the differences that explain it."""
    stepping, tolerances = time_grid.stepping, [how.tolerance]
    if len(discrete.grid.axes) > 1 and (case.truth or case.reference_solver != "finer"):
        # An estimate needs less accuracy than a reference does.
        loose = 1e-4 if stepping.is_given else min(stepping.tolerance or 1e-4, 1e-4)
        tolerances.insert(0, max(loose / 4, how.tolerance))
        how = replace(how, dtype=discrete.grid.dtype)

    def between(solve: Fields, better: Fields) -> Misfit:
        return replace(finer, fields=better).misfit(solve, natural)

    def size(name: str) -> float:
        return float(checks[name].by_field().max())

    for tolerance in dict.fromkeys(tolerances):
        finer = solved_reference(case, discrete, "finer", replace(how, tolerance=tolerance))
        fields = {method: finer.read(discrete, states) for method, states in solves.items()}
        checks = {f"{method} vs finer": between(fields[method], finer.fields) for method in fields}
        if (error := size("direct vs finer")) > 2 * tolerance:
            break
    direct = fields.pop("direct")
    checks |= {f"{method} vs direct": between(fields[method], direct) for method in fields}
    if "structured" not in fields and error < _WORTH_EXPLAINING:
        return checks
    spectra, every = spectra_of(discrete), len(time_grid.times) // 9 + 1
    spectra.see(discrete.problem.times[::every], solves["direct"][:, ::every])
    tail = spectra.shares().max()
    # Chosen steps are stable, so what fills the top modes is the solution.
    if error > 10 * (stepping.tolerance or 0) and tail > error / 2 and not stepping.is_given:
        return checks | {GRID_ERROR: checks["direct vs finer"]}
    half = finer.read(discrete, solve_directly(discrete, time_grid.halved(), "half-step solve"))
    checks["direct vs half step"] = between(direct, half)
    # Rounding shows as a difference between these two, or as an error on a grid with room to spare.
    may_be_rounding = size("direct vs half step") > error / 30 or tail < error / 30
    may_be_rounding &= error > _WORTH_EXPLAINING
    if may_be_rounding and discrete.grid.dtype != torch.float64:
        exact = discrete.exact
        double = finer.read(exact, solve_directly(exact, time_grid, "double-precision solve"))
        checks["direct vs double precision"] = between(direct, double)
        if size("direct vs double precision") > error / 30:
            # Rounding would pass for the step's error, and for the grid's.
            half = finer.read(exact, solve_directly(exact, time_grid.halved(), "half-step solve"))
            checks["direct vs half step"] = between(double, half)
    checks[GRID_ERROR] = between(half, finer.fields)
    return checks
