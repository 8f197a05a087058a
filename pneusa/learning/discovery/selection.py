"""The terms that each equation lacks by the weak form, their runners-up, and any doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import sympy

from pneusa.equations.operators import slope
from pneusa.errors import InputError
from pneusa.learning.discovery.candidates import Candidate, Library, candidates, spell
from pneusa.learning.discovery.search import Search, Trial
from pneusa.learning.discovery.snapshots import Snapshots, read_snapshots
from pneusa.learning.discovery.subsets import Subset
from pneusa.learning.discovery.terms import Piece, Term, Terms
from pneusa.learning.discovery.weak_form import WeakForm
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem

_RUNNERS_UP = 3
# A runner-up whose χ² is worse by less than this fits as well; one with more terms must be closer.
_CLOSE, _CLOSE_IF_LONGER = 9.0, 4.0
_RELINEARISATIONS = 4


@dataclass(frozen=True)
class Formula:
    """Terms to add to one equation, and the constants that go with them.

    Attributes:
        weights: By the text of each term.
        misfit: χ² per weak equation, which is near 1 if only noise is left.
        evidence: By how much its χ² is worse than the chosen formula's.
        is_rival: Whether the snapshots can't tell it from the chosen formula.
    """

    weights: dict[str, float]
    constants: dict[str, float]
    misfit: float
    evidence: float = 0.0
    is_rival: bool = False

    @property
    def text(self) -> str:
        return spell(self.weights)


@dataclass
class Selection:
    """By field, the chosen formula and then its runners-up; and the noise's standard deviation."""

    formulas: dict[str, list[Formula]]
    noise: dict[str, float]
    warnings: list[str] = field(default_factory=list)


def select(problem: Problem, observations: Observations, library: Library) -> Selection:
    terms = Terms.of(problem, np.unique(observations.component).tolist())
    options = {name: candidates(terms, library, name) for name in terms.targets}
    samples = read_snapshots(observations, problem)
    variances = dict(
        zip(terms.observed, np.mean([s.noise**2 for s in samples], axis=0), strict=True)
    )
    components = problem.equation.components
    noise = {n: float(np.sqrt(sum(variances[c] for c in components[n]))) for n in terms.fields}
    if not any(snapshots.has_signal for snapshots in samples):
        note = "Nothing was found: data.observations hold only noise about a constant."
        return Selection({name: [Formula({}, {}, 1.0)] for name in options}, noise, [note])
    result = Selection({}, noise)
    for name, own in options.items():
        result.formulas[name], notes = _select_for(terms, name, own, samples, library.order)
        result.warnings += notes
    return result


def _select_for(
    terms: Terms, name: str, options: list[Candidate], samples: Sequence[Snapshots], order: int
) -> tuple[list[Formula], list[str]]:
    given, damping = terms.residual(name), terms.damping(name, max(order // 2, 1))
    slopes = {n: own for n in terms.problem.equation.unknowns if (own := _slope(given, n))}
    columns = [given, *slopes.values(), *(option.term for option in options), *damping]
    forced = tuple(range(1, 1 + len(slopes)))
    by_column = dict(enumerate(options, 1 + len(slopes)))
    is_linear = not any(_slope(own, n) for own in slopes.values() for n in slopes)

    expanded = cache(lambda column: terms.expanded(columns[column]))

    @cache
    def rank(subset: Subset) -> int:
        own = [expanded(column) for column in subset]
        products = set().union(*own)
        if len(products) == sum(map(len, own)):
            return len(subset)
        return int(np.linalg.matrix_rank([[term.get(p, 0) for term in own] for p in products]))

    def constants(trial: Trial) -> dict[str, float]:
        starts = terms.problem.constants
        return {n: float(starts[n] + trial.weights[at]) for at, n in enumerate(slopes, 1)}

    # A constant that enters nonlinearly needs its slope at a value near its own.
    for left in reversed(range(1 if is_linear else _RELINEARISATIONS)):
        form = WeakForm(terms, columns, samples)
        if not form.is_finite[: 1 + len(slopes)].all():
            raise InputError(
                f"data.equations.{name} is not finite on the smoothed observations. Keep the "
                "arguments of its roots and logarithms positive, as in max(u, 1e-6)."
            )
        search = Search(
            form, forced, {at: option.complexity for at, option in by_column.items()}, rank
        )
        best = search.best(list(range(len(columns) - len(damping), len(columns))))
        if left:
            terms = replace(terms, problem=terms.problem.with_constants(constants(best)))

    def formula(trial: Trial) -> Formula:
        evidence, is_longer = search.evidence(trial, best), len(trial.subset) > len(best.subset)
        return Formula(
            weights={by_column[at].text: float(trial.weights[at]) for at in trial.subset},
            constants=constants(trial),
            misfit=trial.chi_squared / form.equations,
            evidence=evidence,
            is_rival=trial is not best and evidence < (_CLOSE_IF_LONGER if is_longer else _CLOSE),
        )

    others = search.alternatives(best, _RUNNERS_UP)
    # The search for runners-up may turn up a better formula.
    if search.leader() is not best:
        best = search.leader()
        others = search.alternatives(best, _RUNNERS_UP)
    others += filter(None, [search.extension(best)])
    others.sort(key=lambda trial: search.evidence(trial, best) + search.price(trial.subset))
    formulas = [formula(trial) for trial in (best, *others)]
    return formulas, _doubts(name, formulas, is_explained=best.chi_squared <= search.explained)


def _doubts(name: str, formulas: list[Formula], *, is_explained: bool) -> list[str]:
    best, notes = formulas[0], []
    if not best.weights:
        notes.append(f"Nothing was found for {name}: no term fits better than chance.")
    if rivals := [formula for formula in formulas if formula.is_rival]:
        notes.append(
            f"The data can't tell {spell(best.weights, 3)} from {spell(rivals[0].weights, 3)} in "
            f"the equation of {name}. Add snapshots from another initial state, or with less noise."
        )
    if not is_explained:
        notes.append(
            f"The equation of {name} misses the snapshots by {np.sqrt(best.misfit):.3g} times "
            "their noise. They may be too coarse, their noise may not be white, or a term is not "
            "among the candidates: add it to model.discover.functions."
        )
    return notes


def _slope(term: Term, constant: str) -> Term:
    symbol = sympy.Symbol(constant, real=True)
    return tuple(Piece(part, orders, slope(f, symbol)) for part, orders, f in term if f.has(symbol))
