"""Solves a batch of initial states by every method, and keeps what scoring and figures need."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np
import torch

from pneusa.data.module import PDEData
from pneusa.data.scoring import Misfit, Reference, nearest
from pneusa.errors import BlowUpError
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.solvers.reference import Fields
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import TimeGrid

# A solution this many times larger than its reference has blown up.
_RUNAWAY = 1e6


@dataclass(frozen=True)
class Solved:
    """One method's states at the problem's times, and what they cost."""

    method: str
    states: Trajectory
    seconds: float
    # A value per sample.
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)


def timed(method: str, solve: Callable[[], Trajectory], *, after: float = 0.0) -> Solved:
    started = perf_counter()
    states = solve()
    finite = bool(states.sum().isfinite())  # This also waits for a GPU to finish.
    if not finite:
        raise BlowUpError(f"The {method} solution is not finite. Try a smaller --model.step.")
    return Solved(method, states, after + perf_counter() - started)


@dataclass
class Evaluation:
    """What a test run found. Callbacks turn it into `metrics`, figures and files."""

    # The method that is the model's own prediction.
    method: str
    time_grid: TimeGrid
    samples: list[int]
    # Each field at the output times, shaped (sample, time, *space).
    solution: dict[str, np.ndarray] = field(default_factory=dict)
    # Each method against the reference.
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

        return replace(
            batches[0],
            samples=[sample for batch in batches for sample in batch.samples],
            time_grid=min(
                (batch.time_grid for batch in batches), key=lambda time_grid: time_grid.steps.min()
            ),
            solution=join("solution", np.concatenate),
            misfits=join("misfits", Misfit.joining),
            checks=join("checks", Misfit.joining),
            seconds=join("seconds", sum),
            diagnostics=join("diagnostics", np.concatenate),
        )


def evaluate(
    data: PDEData, discrete: Discretisation, time_grid: TimeGrid, solves: Iterable[Solved], own: str
) -> Evaluation:
    """`solves` starts with the direct one, and is taken one at a time to spare memory."""
    result = Evaluation(own, time_grid, list(discrete.problem.samples))
    times = discrete.problem.times
    reference = None
    # The solves that the error estimate and the advice compare.
    compared: dict[str, Trajectory] = {}
    for solved in solves:
        # Only now, so that a blow-up does not wait for the reference solve.
        reference = reference or data.reference(discrete)
        predicted = _on(reference, discrete, solved.states)
        result.misfits[solved.method] = Misfit.between(predicted, reference.fields, reference.times)
        result.seconds[solved.method] = solved.seconds
        result.diagnostics |= solved.diagnostics
        if solved.method in (own, "direct", "structured") and data.estimate_error:
            compared[solved.method] = solved.states
        if solved.method == own:
            if data.series is None:
                _check_bounded(own, result.misfits[own])
            kept = discrete.fields(_at(solved.states, times, data.output_times))
            result.solution = {name: values.cpu().numpy() for name, values in kept.items()}
            name = data.score.fields[0]
            first = replace(reference, fields={name: reference.fields[name][:1].clone()})
            result.shown = first, predicted[name][0].cpu().numpy()
    if compared:
        result.checks = _checks(data, discrete, time_grid, compared)
    return result


def _check_bounded(method: str, misfit: Misfit) -> None:
    """An instability can stay within the range of double precision for a whole run."""
    size = misfit.reference.sum(axis=1).max(axis=1, keepdims=True)
    runaway = ((misfit.error.sum(axis=1) > _RUNAWAY**2 * size) & (size > 0)).any(axis=0)
    if runaway.any():
        raise BlowUpError(
            f"The {method} solution blew up by t = {misfit.times[runaway][0]:.4g}. Try a smaller "
            "--model.step, more --data.background_modes, or an earlier --data.t_end."
        )


def _checks(
    data: PDEData, discrete: Discretisation, time_grid: TimeGrid, solves: dict[str, Trajectory]
) -> dict[str, Misfit]:
    finer = data.finer(discrete)

    def scored(states: Trajectory) -> Fields:
        fields = _on(finer, discrete, states)
        return {name: fields[name].cpu() for name in finer.fields}

    def between(solve: Fields, better: Fields) -> Misfit:
        return Misfit.between(solve, better, finer.times)

    fields = {method: scored(states) for method, states in solves.items()}
    checks = {f"{method} vs finer": between(fields[method], finer.fields) for method in fields}
    if "structured" in fields:
        halved = TimeGrid.dividing(time_grid.integrator, time_grid.nodes, 2)
        rollout = Rollout(direct_system(discrete), time_grid.integrator)
        halved = replace(halved, outputs=2 * time_grid.outputs)
        half = scored(rollout(discrete.initial_state(), halved, label="half-step solve"))
        checks["structured vs direct"] = between(fields["structured"], fields["direct"])
        checks["direct vs half step"] = between(fields["direct"], half)
        checks["half step vs finer"] = between(half, finer.fields)
    return checks


def _at(states: Trajectory, times: np.ndarray, wanted: np.ndarray) -> Trajectory:
    if len(wanted) == len(times):
        return states
    return states.index_select(1, torch.tensor(nearest(times, wanted), device=states.device))


def _on(reference: Reference, discrete: Discretisation, states: Trajectory) -> Fields:
    return discrete.fields(
        _at(states, discrete.problem.times, reference.times), reference.coordinates
    )
