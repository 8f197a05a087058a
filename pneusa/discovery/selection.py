"""The terms that each equation lacks by the weak form, their runners-up, and any doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import sympy

from pneusa.discovery.candidates import Candidate, Library, candidates, spell
from pneusa.discovery.search import Search, Trial
from pneusa.discovery.snapshots import Snapshots, read_snapshots
from pneusa.discovery.terms import Piece, Term, Terms
from pneusa.discovery.weak_form import WeakForm
from pneusa.equations.operators import slope
from pneusa.errors import InputError
from pneusa.inverse.subsets import Subset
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
        errors: The weights' standard errors.
        constants: Those in `data.learn`, each with its standard error.
        misfit: χ² per weak equation, which is near 1 if only noise is left.
        is_explained: Whether noise can explain that misfit.
        price: The fall in χ² that its terms must bring.
        evidence: By how much its χ² is worse than the chosen formula's.
    """

    weights: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    constants: dict[str, tuple[float, float]] = field(default_factory=dict)
    misfit: float = 1.0
    is_explained: bool = True
    price: float = 0.0
    evidence: float = 0.0

    @property
    def text(self) -> str:
        return spell(self.weights)

    def rivals(self, chosen: "Formula") -> bool:
        """Whether the snapshots can't tell it from the chosen formula."""
        if self.weights.keys() > chosen.weights.keys():
            return -self.evidence > (self.price - chosen.price) / 2
        is_longer = len(self.weights) > len(chosen.weights)
        return self.evidence < (_CLOSE_IF_LONGER if is_longer else _CLOSE)


@dataclass(frozen=True)
class Selection:
    """By field, the chosen formula and then its runners-up; and the noise's standard deviation."""

    formulas: dict[str, list[Formula]]
    noise: dict[str, float]
    has_signal: bool = True

    @property
    def chosen(self) -> dict[str, Formula]:
        return {name: formulas[0] for name, formulas in self.formulas.items()}

    @property
    def warnings(self) -> list[str]:
        if not self.has_signal:
            return ["Nothing was found: data.observations hold only noise about a constant."]
        return [note for name, own in self.formulas.items() for note in _doubts(name, *own)]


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
        return Selection({name: [Formula()] for name in options}, noise, has_signal=False)
    found = {n: _select_for(terms, n, own, samples, library.order) for n, own in options.items()}
    return Selection(found, noise)


def _select_for(
    terms: Terms, name: str, options: list[Candidate], samples: Sequence[Snapshots], order: int
) -> list[Formula]:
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
        errors = search.standard_errors(trial)
        return Formula(
            weights={by_column[at].text: float(trial.weights[at]) for at in trial.subset},
            errors={by_column[at].text: errors[at] for at in trial.subset},
            constants={n: (v, errors[at]) for at, (n, v) in enumerate(constants(trial).items(), 1)},
            misfit=trial.chi_squared / form.equations,
            is_explained=trial.chi_squared <= search.explained,
            price=search.price(trial.subset),
            evidence=search.evidence(trial, best),
        )

    others = search.alternatives(best, _RUNNERS_UP)
    # The search for runners-up may turn up a better formula.
    if search.leader() is not best:
        best = search.leader()
        others = search.alternatives(best, _RUNNERS_UP)
    others += filter(None, [search.extension(best)])
    others.sort(key=lambda trial: search.evidence(trial, best) + search.price(trial.subset))
    return [formula(trial) for trial in (best, *others)]


def _doubts(name: str, best: Formula, *others: Formula) -> list[str]:
    notes = []
    if not best.weights:
        notes.append(f"Nothing was found for {name}: no term fits better than chance.")
    if rivals := [other for other in others if other.rivals(best)]:
        notes.append(
            f"The data can't tell {spell(best.weights, 3)} from {spell(rivals[0].weights, 3)} in "
            f"the equation of {name}. Add snapshots from another initial state, or with less noise."
        )
    if not best.is_explained:
        notes.append(
            f"The equation of {name} misses the snapshots by {np.sqrt(best.misfit):.3g} times "
            "their noise. They may be too coarse, their noise may not be white, or a term is not "
            "among the candidates: add it to model.discover.functions."
        )
    return notes


def _slope(term: Term, constant: str) -> Term:
    symbol = sympy.Symbol(constant, real=True)
    return tuple(Piece(part, orders, slope(f, symbol)) for part, orders, f in term if f.has(symbol))
