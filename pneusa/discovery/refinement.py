"""Selected terms in the solver: their weights refitted to the snapshots, and rivals compared."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pneusa.discovery.search import evidence
from pneusa.discovery.selection import Formula, Selection
from pneusa.errors import BlowUpError, InputError, muted
from pneusa.inverse.fit import Fit
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.noise import effective_size, root_mean_square
from pneusa.inverse.stages import SPURIOUS, invert, polish
from pneusa.inverse.uncertainty import assess
from pneusa.problem.conditions import check_conditions
from pneusa.problem.extension import extended
from pneusa.problem.problem import Problem

# In the weak form's standard errors: the most that the solver's may be, and its weights may move.
_AS_PRECISE, _AGREEING = 1.3, 2.5


@dataclass(frozen=True)
class Hypothesis:
    """A formula for each field, as a `Fit` whose last constants are the formulas' weights."""

    formulas: Mapping[str, Formula]
    fit: Fit

    @classmethod
    def of(cls, given: Fit, formulas: Mapping[str, Formula]) -> "Hypothesis":
        """At the weak form's weights and constants, and with the `given` fields."""
        names = _names(formulas)
        terms = {
            field: " + ".join(f"{names[field, text]}*{text}" for text in formula.weights) or "0"
            for field, formula in formulas.items()
        }
        weights = {name: formulas[field].weights[text] for (field, text), name in names.items()}
        problem = extended(given.problem, terms, weights)
        constants = given.constants | {n: value for n, (value, _) in _pooled(formulas).items()}
        check_conditions(problem.with_constants(constants))
        estimate = given.estimate.with_constants(constants | weights)
        return cls(formulas, replace(given, problem=problem, estimate=estimate))

    @property
    def weak_errors(self) -> dict[str, float]:
        """The weak form's standard errors, by the fit's constants."""
        own = {n: self.formulas[f].errors[text] for (f, text), n in _names(self.formulas).items()}
        return {name: error for name, (_, error) in _pooled(self.formulas).items()} | own

    def held(self) -> Fit:
        """With only those unknowns that the weak form has not fitted."""
        return self.fit.holding(*self.weak_errors)

    def with_values(self, errors: Mapping[str, float]) -> dict[str, Formula]:
        """The formulas with the fit's weights and constants, and with these standard errors."""
        names, values = _names(self.formulas), self.fit.constants
        return {
            field: replace(
                formula,
                weights={text: values[names[field, text]] for text in formula.weights},
                errors={text: errors[names[field, text]] for text in formula.weights},
                constants={name: (values[name], errors[name]) for name in formula.constants},
            )
            for field, formula in self.formulas.items()
        }


@dataclass(frozen=True)
class Refined:
    """A model at its best weights.

    Attributes:
        errors: The solver's standard errors; None if the weak form's weights are kept.
        trial: The fit through the solver, if that could move the weights.
    """

    model: Hypothesis
    errors: dict[str, float] | None = None
    trial: Fit | None = None


def suiting_walls(problem: Problem, selection: Selection) -> Selection:
    """The walls' conditions decide between rivals: one mode of a beam fits both u and u_xxxx.

    A formula that they refuse stays first if it has no rival, so that the refusal is reported.
    """
    if all(axis.periodic for axis in problem.axes):
        return selection
    formulas = dict(selection.formulas)

    def suits(field: str, formula: Formula) -> bool:
        terms = {name: own[0].text for name, own in formulas.items()} | {field: formula.text}
        with suppress(InputError), muted():
            check_conditions(extended(problem, terms))
            return True
        return False

    for field, (first, *others) in selection.formulas.items():
        suited = [formula for formula in (first, *others) if suits(field, formula)]
        best = next((own for own in suited if own is first or own.rivals(first)), first)
        rest = [replace(o, evidence=o.evidence - best.evidence) for o in suited if o is not best]
        formulas[field] = [replace(best, evidence=0.0), *rest]
    return replace(selection, formulas=formulas)


def refine(given: Fit, selection: Selection) -> tuple[Refined, Selection]:
    """The best model, and the selection as the solver has reordered it."""
    best = _refined(Hypothesis.of(given, selection.chosen), selection, is_near=False)
    formulas = dict(selection.formulas)
    for field, (first, *others) in selection.formulas.items():
        rival = next((other for other in others if other.rivals(first)), None)
        if rival is None or best.trial is None:
            continue
        # A rival may not suit another field's rival, which has won already.
        if not selection.is_well_posed(changed := {**best.model.formulas, field: rival}):
            continue
        with suppress(InputError):
            start = given.at(best.trial.estimate.with_constants(given.constants))
            other = _refined(Hypothesis.of(start, changed), selection, is_near=True)
            if other.trial is None:
                continue
            lead = _lead(best.trial, other.trial)
            others.remove(rival)
            if lead < first.price - rival.price:
                best, first, rival, lead = other, rival, first, -lead
                others = [replace(o, evidence=o.evidence - first.evidence) for o in others]
            formulas[field] = [first, replace(rival, evidence=lead), *others]
    return best, replace(selection, formulas=formulas)


def _refined(model: Hypothesis, selection: Selection, *, is_near: bool) -> Refined:
    fit, weak = model.fit, model.weak_errors
    try:
        trial = invert(fit, is_near=True) if is_near and fit.fields else polish(fit)
        unrefined = replace(model, fit=fit.at(trial.estimate.with_constants(fit.constants)))
        # A first snapshot can't be freed of smooth noise, which then biases the solver's weights.
        if not weak or not selection.is_white or trial.estimate.spurious > SPURIOUS:
            return Refined(unrefined)
        diagnostics = assess(Laplace(trial), grid=True)
    except BlowUpError:
        return Refined(model)
    errors = {name: error or np.inf for name, error in diagnostics.standard_errors.items()}
    is_better = all(
        np.hypot(errors[name], diagnostics.grid_shifts.get(name, 0)) < _AS_PRECISE * error
        and abs(trial.constants[name] - fit.constants[name]) < _AGREEING * error
        for name, error in weak.items()
    )
    formulas = (moved := replace(model, fit=trial)).with_values(errors)
    is_better &= all(formula.is_significant for formula in formulas.values())
    if is_better and selection.is_well_posed(formulas):
        return Refined(moved, errors, trial)
    return Refined(unrefined, None, trial)


def _lead(fit: Fit, other: Fit) -> float:
    """By how much the other's χ² is worse."""
    first, second = (f.evaluated[1] for f in (fit, other))
    variance = min(map(root_mean_square, (first, second))) ** 2
    variance *= len(first) / effective_size(first)
    rise, distance = second @ second - first @ first, np.sum((first - second) ** 2)
    return evidence(rise / variance, distance / variance)


def _names(formulas: Mapping[str, Formula]) -> dict[tuple[str, str], str]:
    pairs = [(field, text) for field, formula in formulas.items() for text in formula.weights]
    return {pair: f"found_weight_{number}" for number, pair in enumerate(pairs, 1)}


def _pooled(formulas: Mapping[str, Formula]) -> dict[str, tuple[float, float]]:
    """Each learned constant with its standard error, from all the equations that hold it."""
    pooled = {}
    for name in dict.fromkeys(name for formula in formulas.values() for name in formula.constants):
        pairs = [
            formula.constants[name] for formula in formulas.values() if name in formula.constants
        ]
        values, errors = np.transpose(pairs)
        pooled[name] = (
            float(np.average(values, weights=errors**-2)),
            float(np.sum(errors**-2) ** -0.5),
        )
    return pooled
