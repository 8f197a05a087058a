"""Finishes a fit by least squares, and reports what was learned in plain values."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.learning.fitting import MOST_WORK, Constants, Fit
from pneusa.learning.formula import Term, sparse_fit, spell, with_terms
from pneusa.learning.readout import Readout
from pneusa.learning.uncertainty import assess
from pneusa.networks.local import linear_readout
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.rollout import Rollout

_SAMPLED_POINTS = 20_000
_JACOBIAN_ENTRIES = 2**23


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


def state_hashes(problem: Problem) -> list[str]:
    return [hashlib.sha256(state.tobytes()).hexdigest() for state in problem.initial_values()]


def solved(fit: Fit, *, complete: bool, is_near: bool = False) -> Fit:
    """After least squares on the constants, and on the closure's readout if that is not too large.

    `complete` says that the observations are fine solves of the equation itself.
    """
    if fit.closure and (linear := linear_readout(fit.closure.function)):
        readout = Readout(linear)
        prior = readout.prior(fit.closure.feature_map, simplest=not complete)
        joint = replace(fit, readout=readout, readout_prior=prior)
        if fit.window is None:
            # The Jacobian has a row for each value and a column for each weight.
            joint.observations = fit.observations.thinned(_JACOBIAN_ENTRIES // len(joint.point))
        if fit.readout or joint.segments().work * len(joint.point) <= MOST_WORK:
            fit = joint
    if len(start := fit.point):
        before = fit.misfit() if fit.window else np.inf
        fit.run(is_near=is_near)
        # What helps over a short window may still harm a whole trajectory.
        if fit.window and fit.misfit() > before:
            fit.move(start)
    return fit


def report(fit: Fit, observations: Observations, *, complete: bool) -> FitReport:
    """On a fit that is `solved`, perhaps on a sample of the `observations`."""
    notes = []
    if fit.closure and linear_readout(fit.closure.function) and not fit.readout:
        notes.append(
            "The closure is too large to be finished by least squares, so it rests on the "
            "training steps alone. Give it fewer model.inputs or model.targets."
        )
    if fit.closure and fit.constants:
        notes.append("The closure can mimic a constant's term: trust data.learn less beside it.")
    trust = assess(fit, grid=not complete)
    fit = replace(fit, observations=observations)
    plain, starts = replace(fit, closure=None, readout=None), fit.problem.equation.unknowns
    errors = {"given": replace(plain, constants=dict(starts)).misfit()} if starts else {}
    errors |= {"direct": plain.misfit()} | ({"closure": fit.misfit()} if fit.closure else {})
    if errors.get("closure", 0) > 1.01 * errors["direct"]:
        notes.append(
            f"The closure fits its training data worse than none: {errors['closure']:.3g} against "
            f"{errors['direct']:.3g}. Train longer, lower the learning rate, or leave it out."
        )
    formula = None
    if fit.closure and not complete and np.isfinite(errors["closure"]):
        formula, errors["formula"] = _formula(fit)
    return FitReport(
        constants=fit.constants,
        standard_errors=trust.standard_errors,
        grid_shifts=trust.grid_shifts,
        fit={method: error for method, error in errors.items() if np.isfinite(error)},
        values=len(fit.observations),
        formula=formula,
        states=state_hashes(fit.problem),
        warnings=notes + trust.warnings,
    )


@torch.no_grad()
def closure_samples(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The closure's inputs and outputs, one row each, along its own training trajectories."""
    assert fit.closure is not None
    system, segments = fit.system(), replace(fit, window=None).segments()
    time_grid = segments.time_grid.keeping(64)
    states = Rollout(system, time_grid.stepping)(segments.initial, time_grid)
    feature_map = fit.closure.feature_map
    features = feature_map.features(
        Evaluator(system.discrete, feature_map.expressions).at(states, time_grid.times)
    )
    inputs, outputs = features.stacked().flatten(1), fit.closure.function(features).flatten(1)
    chosen = np.random.default_rng(0).permutation(inputs.shape[1])[:_SAMPLED_POINTS]
    return inputs.numpy()[:, chosen], outputs.numpy()[:, chosen]


def formula_values(terms: list[Term], weights: list[float], inputs: np.ndarray, target: int) -> Any:
    products = (inputs[list(factors)].prod(axis=0) * (to == target) for to, factors in terms)
    return sum(map(np.multiply, weights, products), np.zeros(inputs.shape[1]))


def _formula(fit: Fit) -> tuple[dict[str, Any], float]:
    """The closure suggests the terms, and their weights are then fitted through the solver."""
    assert fit.closure is not None
    feature_map, (inputs, outputs) = fit.closure.feature_map, closure_samples(fit)
    found = {
        (target, factors): weight
        for target, output in zip(feature_map.targets, outputs, strict=True)
        for factors, weight in sparse_fit(inputs, output).items()
    }
    while True:
        terms = list(found)
        problem = with_terms(fit.problem, feature_map, terms, list(found.values()))
        unknowns = {**problem.equation.unknowns, **fit.constants}
        names = list(unknowns)[len(fit.constants) :]
        trial = Fit(problem, fit.observations, fit.stepping, unknowns, window=fit.window)
        if not terms:
            break
        try:
            trial.run()
            errors = assess(trial, grid=False).standard_errors
        except BlowUpError:
            break
        found = {term: unknowns[name] for term, name in zip(terms, names, strict=True)}
        # A closure fitted to noise suggests terms that the observations can't tell from zero.
        evidence = [abs(unknowns[name]) / (errors[name] or np.inf) for name in names]
        if min(evidence) > 4:
            break
        del found[terms[int(np.argmin(evidence))]]
    weights = [unknowns[name] for name in names]
    values = np.stack([formula_values(terms, weights, inputs, t) for t in feature_map.targets])
    formula = {
        "text": spell(feature_map, terms, weights),
        "terms": terms,
        "weights": weights,
        "constants": {name: unknowns[name] for name in fit.constants},
        "misfit": float(np.linalg.norm(values - outputs) / (np.linalg.norm(outputs) + 1e-300)),
    }
    return formula, trial.misfit()
