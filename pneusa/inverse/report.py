"""Finishes a fit by least squares, and reports what was learned in plain values."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.inverse.estimate import READOUT, Constants, Estimate
from pneusa.inverse.findings import changes, learned, spread
from pneusa.inverse.fit import Fit, Residual
from pneusa.inverse.formula import Term, sparse_fit, spell, with_terms
from pneusa.inverse.functions import with_functions
from pneusa.inverse.goodness import Sources, sizes_at, statistics, table, understated
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.outliers import listed
from pneusa.inverse.readout import readout_prior
from pneusa.inverse.stages import continued, invert, joined
from pneusa.inverse.uncertainty import assess, unused_noise
from pneusa.networks.local import linear_readout
from pneusa.problem.extension import extended
from pneusa.problem.learned import LearnedFields, with_learned
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.rollout import Rollout

_SAMPLED_POINTS = 20_000
# In the Jacobian of a closure's readout: its entries, and weights × grid values × steps.
_JACOBIAN_ENTRIES, _MOST_WORK = 2**23, 2e8


@dataclass
class FitReport:
    """What a fit to observations found."""

    constants: Constants
    standard_errors: dict[str, float | None] = field(default_factory=dict)
    grid_shifts: Constants = field(default_factory=dict)
    # Each method's relative error on the fitted values, of which there are `values`.
    fit: dict[str, float] = field(default_factory=dict)
    values: int = 0
    # The `text` for each field, its `terms`, their `weights`, and its `misfit` to the closure.
    formula: dict[str, Any] | None = None
    # The training states, by which a score is told from a fit.
    states: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # As `LearnedFields`.
    fields: dict[str, dict[str, Any]] = field(default_factory=dict)
    # How many segments multiple shooting took, and whether the fit took gradients alone.
    segments: int = 1
    by_gradients: bool = False
    # Whether what was learned `helps`, the `reason`, and the `learned` and `given` errors.
    guard: dict[str, Any] | None = None
    # What is `added` to each field's equation, and the rest of `formula` in the metrics.
    discovery: dict[str, Any] | None = None
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    # What `statistics` adds to `fit` in the metrics, and what `table` makes for fit.csv.
    statistics: dict[str, Any] = field(default_factory=dict)
    table: dict[str, Any] | None = None
    # By unknown, a stack of changes whose outer products sum to the covariance of all.
    spread: dict[str, torch.Tensor] = field(default_factory=dict)
    # By axis, the points that the fit has refined its grid to.
    points: dict[str, int] = field(default_factory=dict)


def as_learned(problem: Problem, found: FitReport | None) -> Problem:
    if found is None:
        return problem
    problem = extended(problem, found.discovery["added"]) if found.discovery else problem
    return with_learned(problem.with_constants(found.constants), found.fields)


def state_hashes(problem: Problem) -> list[str]:
    return [hashlib.sha256(state.tobytes()).hexdigest() for state in problem.initial_values()]


def solved(fit: Fit, *, complete: bool, is_near: bool = False) -> Fit:
    """After least squares on the unknowns, and on the closure's readout if that is not too large.

    `complete` says that the observations are fine solves of the equation itself.
    """
    fit = fit if is_near else with_functions(fit)
    if fit.closure and (network := linear_readout(fit.closure.function)):
        is_new, readout = READOUT not in fit.theta, network.current_readout().detach()
        joint = fit.at(fit.estimate.at({READOUT: readout.clone()})) if is_new else fit
        prior = readout_prior(network, fit.closure.feature_map, simplest=not complete)
        joint, unknowns = replace(joint, readout_prior=prior), len(fit.constants) + readout.numel()
        if fit.window is None:
            # The Jacobian has a row for each value and a column for each weight.
            seen = fit.observations.thinned(_JACOBIAN_ENTRIES // unknowns)
            joint = replace(joint, observations=seen)
        if not is_new or Residual(joint).work * unknowns <= _MOST_WORK:
            fit = joint
    if not (fit.parameters or fit.fields):
        return fit
    found = invert(fit, is_near=is_near)
    # What helps over a short window may still harm a whole trajectory.
    return fit if fit.window and found.misfit() > fit.misfit() else found


def report(
    now: Laplace, observations: Observations, given: float, sources: Sources | None
) -> FitReport:
    """On a fit that is `solved`, perhaps on a sample of the `observations`.

    `given` is their error with nothing learned. Fine solves of the equation have no `sources`.
    """
    fit, complete = now.fit, sources is None
    notes = listed(sources.outliers, fit.problem) if sources else []
    if fit.closure and linear_readout(fit.closure.function) and READOUT not in fit.theta:
        notes.append(
            "The closure is too large to be finished by least squares, so it rests on the "
            "training steps alone. Give it fewer model.inputs or model.targets."
        )
    if fit.closure and fit.constants:
        notes.append("The closure can mimic a constant's term: trust data.learn less beside it.")
    diagnostics, segments = assess(now, grid=not complete), len(fit.estimate.starts)
    fit = fit.observing(observations)
    found, moves = FitReport(fit.estimate.constants, diagnostics.standard_errors), {}
    if fit.problem.has_unknowns:
        moves = changes(now)
        found.spread = spread(fit, moves) if sources and sources.has_bands else {}
    if sources and np.isfinite(fit.misfit()):
        sizes = sizes_at(now, fit, sources.model)
        found.constants |= sizes.constants
        found.standard_errors |= sizes.errors
        found.statistics = statistics(now, fit, sizes) | {"outliers": len(sources.outliers)}
        found.table = table(now, fit, sizes, sources)
        notes += understated(fit, sizes)
    own = "closure" if fit.closure else "direct"
    errors = {"given": given} if fit.problem.has_unknowns else {}
    if segments > 1:
        errors["segments"] = fit.error()
        fit = joined(fit)
    if fit.closure:
        errors["direct"] = fit.without_closure().error() if fit.problem.has_unknowns else given
    errors[own] = fit.error()
    if errors[own] > 2 * errors.get("segments", np.inf):
        notes.append(
            f"The fit follows the observations to {errors['segments']:.2%} in {segments} segments, "
            "each from a state of its own. The solution is one trajectory, which strays from them, "
            "as in chaos."
        )
    formula, fields = None, learned(now, fit, moves)
    if fit.closure and not complete and np.isfinite(errors["closure"]):
        formula, errors["formula"] = _formula(fit, fields)
    return replace(
        found,
        correlations=diagnostics.correlations,
        grid_shifts=diagnostics.grid_shifts,
        fit={method: error for method, error in errors.items() if np.isfinite(error)},
        values=len(fit.observations),
        formula=formula,
        states=state_hashes(fit.problem),
        warnings=unused_noise(fit) + notes + diagnostics.warnings,
        fields=fields,
        segments=segments,
        by_gradients=fit.estimate.is_large,
    )


@torch.no_grad()
def closure_samples(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The closure's inputs and outputs, one row each, along its own training trajectories."""
    system = fit.system(fit.theta)
    assert system.closure is not None
    segments = fit.experiment().whole()
    time_grid = segments.time_grid.keeping(64)
    states = Rollout(system, time_grid.stepping)(segments.initial, time_grid)
    feature_map = system.closure.feature_map
    features = feature_map.features(
        Evaluator(system.discrete, feature_map.expressions).at(states, time_grid.times)
    )
    inputs, outputs = features.stacked().flatten(1), system.closure.function(features).flatten(1)
    chosen = np.random.default_rng(0).permutation(inputs.shape[1])[:_SAMPLED_POINTS]
    return inputs.numpy()[:, chosen], outputs.numpy()[:, chosen]


def formula_values(terms: list[Term], weights: list[float], inputs: np.ndarray, target: int) -> Any:
    products = (inputs[list(factors)].prod(axis=0) * (to == target) for to, factors in terms)
    return sum(map(np.multiply, weights, products), np.zeros(inputs.shape[1]))


def _formula(fit: Fit, fields: LearnedFields) -> tuple[dict[str, Any], float]:
    """The closure suggests the terms, and their weights are then fitted through the solver."""
    assert fit.closure is not None
    feature_map, (inputs, outputs) = fit.closure.feature_map, closure_samples(fit)
    found = {
        (target, factors): weight
        for target, output in zip(feature_map.targets, outputs, strict=True)
        for factors, weight in sparse_fit(inputs, output).items()
    }
    given = with_learned(replace(fit.problem, unknown_fields=()), fields)
    while True:
        terms = list(found)
        problem = with_terms(given, feature_map, terms, list(found.values()))
        starts = {**problem.equation.unknowns, **fit.constants}
        names = list(starts)[len(fit.estimate.constants) :]
        start = Estimate({}).with_constants(starts)
        trial = Fit(
            problem, fit.observations, fit.stepping, start, fit.priors, fit.held, window=fit.window
        )
        if not terms:
            break
        try:
            trial = trial.at(continued(trial))
            errors = assess(Laplace(trial), grid=False).standard_errors
        except BlowUpError:
            break
        found = {term: trial.constants[name] for term, name in zip(terms, names, strict=True)}
        # A closure fitted to noise suggests terms that the observations can't tell from zero.
        evidence = [abs(trial.constants[name]) / (errors[name] or np.inf) for name in names]
        if min(evidence) > 4:
            break
        del found[terms[int(np.argmin(evidence))]]
    unknowns = trial.constants
    weights = [unknowns[name] for name in names]
    values = np.stack([formula_values(terms, weights, inputs, t) for t in feature_map.targets])
    formula = {
        "text": spell(feature_map, terms, weights),
        "terms": terms,
        "weights": weights,
        "constants": {name: unknowns[name] for name in fit.constants},
        "misfit": float(np.linalg.norm(values - outputs) / (np.linalg.norm(outputs) + 1e-300)),
    }
    return formula, trial.error()
