"""Scores each method's solution of a batch of initial states, and keeps what callbacks need."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from pneusa.errors import BlowUpError, TooCostlyError, warn
from pneusa.evaluation.scores import Misfit, Reference, at_times, reference_of, solved_reference
from pneusa.numerics.clock import clock
from pneusa.problem.case import Case
from pneusa.problem.discretisation import Discretisation, Fields, Trajectory
from pneusa.solvers.references import FINER_TOLERANCE, Finer
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scales import couplings, unresolved_share
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import TimeGrid

# A solution this many times larger than its reference has blown up.
_RUNAWAY = 1e6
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


def timed(method: str, solve: Callable[[], Trajectory], *, after: float = 0.0) -> Solved:
    started = clock()
    states = solve()
    seconds = clock(states.device) - started
    if not states.sum().isfinite():
        raise BlowUpError(f"The {method} solution is not finite. Try a smaller --model.step.")
    return Solved(method, states, after + seconds)


def solve_directly(
    discrete: Discretisation, time_grid: TimeGrid, label: str = "direct solve"
) -> Trajectory:
    rollout = Rollout(direct_system(discrete), time_grid.stepping)
    return rollout(discrete.initial_state(), time_grid, label=label)


@dataclass
class Evaluation:
    """What a test run found. Callbacks turn it into `metrics`, figures and files."""

    # The method that is the model's own prediction.
    method: str
    time_grid: TimeGrid
    samples: list[int]
    # Each field at the output times, shaped (sample, time, *space).
    solution: dict[str, np.ndarray] = field(default_factory=dict)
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
            misfits=join("misfits", Misfit.joining),
            checks={
                n: Misfit.joining([b.checks[n] for b in batches if n in b.checks]) for n in names
            },
            seconds=join("seconds", sum),
            diagnostics=join("diagnostics", np.concatenate),
        )


def evaluate(
    case: Case,
    discrete: Discretisation,
    time_grid: TimeGrid,
    solves: Iterable[Solved],
    own: str,
    *,
    score: bool,
    estimate: bool,
) -> Evaluation:
    """`solves` are taken one at a time, to spare memory. `own` names the model's prediction."""
    result = Evaluation(own, time_grid, list(discrete.problem.samples))
    reference = natural = None
    work = len(time_grid.ends) * len(result.samples) * discrete.grid.size
    most = np.inf if case.fine_axes else max(_MOST_SOLVES * work, _AFFORDABLE)
    how = Finer(case.fine_axes, work=most)
    # The solves that the error estimate and the advice compare.
    compared: dict[str, Trajectory] = {}
    for solved in solves:
        result.seconds[solved.method] = solved.seconds
        result.diagnostics |= solved.diagnostics
        natural = _natural_sizes(case, discrete, solved.states) if natural is None else natural
        if estimate and solved.method in (own, "direct", "structured"):
            compared[solved.method] = solved.states
        if solved.method == own:
            kept = at_times(solved.states, discrete.problem.times, case.output_times)
            result.solution = {n: v.cpu().numpy() for n, v in discrete.fields(kept).items()}
        if not score:
            continue
        # Only now, so that a blow-up does not wait for the reference solve.
        try:
            reference = reference or reference_of(case, discrete, how)
        except TooCostlyError as error:
            _warn_of_giving_up(error)
            score = estimate = False
            continue
        predicted = reference.read(discrete, solved.states)
        result.misfits[solved.method] = reference.misfit(predicted, natural)
        if solved.method == own and isinstance(reference, Reference):
            if case.truth is None:
                _check_bounded(own, result.misfits[own])
            name = case.score.fields[0]
            first = replace(reference, fields={name: reference.fields[name][:1].clone()})
            result.shown = first, predicted[name][0].numpy()
    if compared and estimate:
        try:
            result.checks = _checks(case, discrete, time_grid, compared, natural, how)
        except TooCostlyError as error:
            _warn_of_giving_up(error)
    return result


def _warn_of_giving_up(error: TooCostlyError) -> None:
    warn(
        f"The error is unknown: the finer solve gave up, as {error}, far more than this run. "
        "If you gave the step, it may be too long. To insist, set --data.fine_points."
    )


def _natural_sizes(case: Case, discrete: Discretisation, states: Trajectory) -> np.ndarray:
    """`Misfit.natural` for the scored fields."""
    times, names = discrete.problem.times, list(discrete.equation.components)
    found = [couplings(discrete, states[:, i], times[i]) for i in (0, len(times) // 2, -1)]
    sizes = (np.max(found, axis=0) * times[-1]) ** 2 / discrete.grid.size
    return sizes[[names.index(name) for name in case.score.fields]].T[..., None]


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
    stepping = time_grid.stepping
    if len(discrete.grid.axes) > 1 and (case.truth or case.reference_solver != "finer"):
        # An estimate needs less accuracy than a reference does.
        loose = 1e-4 if stepping.is_given else min(stepping.tolerance or 1e-4, 1e-4)
        how = replace(how, tolerance=max(loose / 4, FINER_TOLERANCE), dtype=discrete.grid.dtype)

    def between(solve: Fields, better: Fields) -> Misfit:
        return replace(finer, fields=better).misfit(solve, natural)

    def size(name: str) -> float:
        return float(checks[name].by_field().max())

    for tolerance in dict.fromkeys([how.tolerance, FINER_TOLERANCE]):
        finer = solved_reference(case, discrete, "finer", replace(how, tolerance=tolerance))
        fields = {method: finer.read(discrete, states) for method, states in solves.items()}
        checks = {f"{method} vs finer": between(fields[method], finer.fields) for method in fields}
        if (error := size("direct vs finer")) > 2 * tolerance:
            break
    direct = fields.pop("direct")
    checks |= {f"{method} vs direct": between(fields[method], direct) for method in fields}
    if "structured" not in fields and error < _WORTH_EXPLAINING:
        return checks
    half = finer.read(discrete, solve_directly(discrete, time_grid.halved(), "half-step solve"))
    checks["direct vs half step"] = between(direct, half)
    # Rounding shows as a difference between these two, or as an error on a grid with room to spare.
    tail = unresolved_share(discrete, solves["direct"][:, -1], discrete.problem.times[-1])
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
    checks["half step vs finer"] = between(half, finer.fields)
    return checks
